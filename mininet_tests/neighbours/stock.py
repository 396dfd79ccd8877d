"""Ground for networks that the controller is told nothing about, on one Open vSwitch, as stock Mininet has it."""

import functools
import json

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from forestcast.lab.controller import OPENFLOW_PORT, ControllerOptions, ControllerProcess
from forestcast.lab.ground import Ground
from forestcast.lab.isolation import network_of
from forestcast.lab.ovs import OpenVSwitch, kernel_has_datapath
from forestcast.lab.system import run


class Stock(Ground):
    """A healthy controller, with no network until `start`."""

    network = None
    """What its network file holds, if it has one."""
    options = ControllerOptions()

    def _build(self):
        super()._build()
        file = self.network and self.folder / "network.json"
        if file:
            file.write_text(json.dumps(self.network))
        self.controller = ControllerProcess(self.options, self.folder / "state", self.logs / "controller.log", file)
        self.api = self.controller.api
        self._cleanup.callback(self.controller.end)
        self.controller.start()
        self._cleanup.callback(OpenVSwitch(self.folder, self.logs).stop)
        self.controller.wait_until_healthy()

    def new_net(self, topology=None):
        switch = functools.partial(OVSSwitch, datapath="kernel" if kernel_has_datapath() else "user")
        net = self.net = Mininet(topology, switch=switch, controller=None)
        self._cleanup.callback(lambda: [node.terminate() for node in net.values()])

    def start(self):
        """Returns as soon as `mn` would show its prompt. Switches in the fail mode `standalone` get no controller."""
        for host in self.net.hosts:
            for port in host.intfNames():
                self.run_on(host.name, f"ethtool -K {port} tx off")  # The userspace datapath fills in no checksums.
        for switch in self.net.switches:
            switch.start([RemoteController("c0", port=OPENFLOW_PORT)] if switch.failMode == "secure" else [])

    def host(self, name):
        return self.net[name]

    def run_on(self, name, command):
        with network_of(self.host(name).pid):
            return run(*command.split())
