"""The OpenFlow layer under os-ken's own handshake, with emulated switches on loopback, stepped by the test."""

import socket
from collections import deque

import eventlet
from eventlet.greenio import GreenSocket

from benchmarks.emulator.switch import HEADER, Switch, message
from forestcast.control.messages import ReadTables, TablesRead, WriteTables, Written
from forestcast.openflow import runtime
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.connections import ROUND_S, SwitchConnections

HELLO = message(0, 1)


class Peer:
    """The switch's end of one channel."""

    def __init__(self, switch, connection):
        self.switch, self.connection = switch, connection
        self.heard = []
        self.open = self.reading = self.answering = True
        self.tamper = lambda answer: answer
        self._received = self._unsent = b""

    def say(self, data):
        self._unsent += data

    def step(self):
        """Returns whether any byte moved."""
        moved = False
        try:
            if self.open and self._unsent:
                self._unsent, moved = self._unsent[self.connection.send(self._unsent) :], True
            if self.open and self.reading:
                data = self.connection.recv(1 << 20)
                self.open, moved = bool(data), True
                self._answer(data)
        except BlockingIOError:
            pass
        except ConnectionError:
            self.hang_up()
        return moved

    def hang_up(self):
        self.open = False
        self.connection.close()

    def _answer(self, data):
        self._received += data
        while len(self._received) >= 8 and len(self._received) >= (length := int.from_bytes(self._received[2:4])):
            request, self._received = self._received[:length], self._received[length:]
            self.heard.append(request)
            if self.answering:
                _, kind, _, xid = HEADER.unpack_from(request)
                self.say(self.tamper(self.switch.answer(kind, xid, request)))


class Rig:
    """Stands where the controller's loop does, and keeps the events that the core would get."""

    def __init__(self, **settings):
        self.switches = SwitchConnections(self, OpenFlowConfig(**settings))
        self.switches.take_over()
        self.events, self.frames = [], []
        self._work, self._peers, self._threads = deque(), [], []
        self._now = 0.0

    def post(self, work):
        self._work.append(work)

    def post_packet(self, packet):
        self.events.append(packet)

    def handle(self, event):
        self.events.append(event)

    def new_switch(self, dpid=1):
        return Switch(dpid, 4, lambda switch, port, frame: self.frames.append((switch.dpid, port, frame)))

    def connect(self, switch=None, greeting=HELLO, **behaviour):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            theirs = socket.create_connection(listener.getsockname())
            ours, address = listener.accept()
        theirs.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        theirs.setblocking(False)
        peer = Peer(switch or self.new_switch(), theirs)
        vars(peer).update(behaviour)
        peer.say(greeting)
        self._peers.append(peer)
        self._threads.append(eventlet.spawn(runtime.controller.datapath_connection_factory, GreenSocket(ours), address))
        self.settle()
        return peer

    def settle(self):
        quiet = 0
        while quiet < 4:
            self.switches.flush()
            moved = sum(peer.step() for peer in self._peers)
            eventlet.sleep(0)
            quiet = 0 if moved or self._work else quiet + 1
            while self._work:
                self._work.popleft()()

    def wait(self, seconds):
        for _ in range(seconds):
            for step_s in (ROUND_S / 16, ROUND_S * 15 / 16):
                self.switches.tick(self._now)
                self._now += ROUND_S - step_s
                self.settle()

    def take(self, kind=object):
        """The events of one kind since the last call."""
        self.settle()
        events, self.events = self.events, []
        return [event for event in events if isinstance(event, kind)]

    def write(self, *writes, dpid=1):
        """The switch's refusal, or None."""
        self.switches.ask(WriteTables(7, dpid, writes))
        (written,) = self.take(Written)
        return written.refusal

    def read(self, dpid=1):
        self.switches.ask(ReadTables(8, dpid))
        (answer,) = self.take(TablesRead)
        return answer.tables

    def close(self):
        """Raises whatever ended a channel's thread."""
        for peer in self._peers:
            peer.hang_up()
        self.settle()
        with eventlet.Timeout(5):
            for thread in self._threads:
                thread.wait()
