"""A relay on a switch's control channel, for what Open vSwitch will not do: have few groups, or stall on cue."""

import contextlib
import socket
import socketserver
import struct
import threading

from forestcast.lab.controller import OPENFLOW_PORT
from forestcast.lab.switches import CONTROLLER_ADDRESS
from forestcast.lab.system import wait_for

FLOW_MOD, GROUP_MOD, MULTIPART_REPLY = 14, 15, 19
GROUP_FEATURES = 8
MAX_GROUPS_AT = 24
"""Where a group features reply has its four limits, one for each type of group."""


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, max_groups):
        super().__init__((str(CONTROLLER_ADDRESS), 0), _Channel)
        self.max_groups = max_groups
        self.armed = False
        self.talking = threading.Event()
        self.talking.set()

    def stall_at_next_write(self):
        """The switch will carry out the next change of rules, and then say nothing until `resume`."""
        self.armed = True

    def wait_until_stalled(self):
        wait_for(lambda: not self.talking.is_set(), "a write to the switch", every_s=0.005)

    def resume(self):
        self.armed = False
        self.talking.set()


class _Channel(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", OPENFLOW_PORT)) as controller:
            threading.Thread(target=_pump, args=(controller, self.request, self._to_switch), daemon=True).start()
            _pump(self.request, controller, self._to_controller)

    def _to_switch(self, message):
        if self.server.armed and message[1] in (FLOW_MOD, GROUP_MOD):
            self.server.talking.clear()

    def _to_controller(self, message):
        self.server.talking.wait()
        is_group_features = message[1] == MULTIPART_REPLY and int.from_bytes(message[8:10]) == GROUP_FEATURES
        if is_group_features and self.server.max_groups is not None:
            struct.pack_into("!4I", message, MAX_GROUPS_AT, *[self.server.max_groups] * 4)


def _pump(source, sink, inspect):
    with contextlib.suppress(OSError), source.makefile("rb") as messages:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while len(header := messages.read(8)) == 8:
            message = bytearray(header + messages.read(int.from_bytes(header[2:4]) - 8))
            inspect(message)
            sink.sendall(message)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def relayed(lab, name, max_groups=None):
    """Within the block, the switch reaches the controller through the relay that is yielded."""

    def connected():
        return any(switch["name"] == name and switch["connected"] for switch in lab.api.topology()["switches"])

    with Relay(max_groups) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        try:
            lab.switch(name).disconnect()
            wait_for(lambda: not connected(), f"{name} to disconnect", every_s=0.01)
            lab.switch(name).dial(relay.server_address[1])
            wait_for(connected, f"{name} to connect through the relay", every_s=0.01)
            yield relay
        finally:
            relay.resume()
            relay.shutdown()
            lab.switch(name).dial(OPENFLOW_PORT)
