"""Mininet switches that can lose their control channel, or their power."""

import ipaddress
from typing import Any

from mininet.node import OVSSwitch

from forestcast.lab.controller import OPENFLOW_PORT
from forestcast.lab.system import run


class LabSwitch(OVSSwitch):
    """Each dials the controller at a loopback address of its own, so that one channel can be cut by itself."""

    def __init__(self, name: str, index: int, **params: Any) -> None:
        super().__init__(name, protocols="OpenFlow10,OpenFlow13", batch=True, **params)
        self.dials = str(ipaddress.ip_address("127.1.0.1") + index)

    def start(self, controllers: object = None) -> None:
        super().start([_Target(self.dials)])

    def ofctl(self, command: str, *arguments: str) -> str:
        return run("ovs-ofctl", "-O", "OpenFlow13", "--no-names", command, self.name, *arguments)

    def disconnect(self, silently: bool = False) -> None:
        """Take away the control channel: close it, or `silently` drop its packets. The rules stay."""
        if not silently:
            # To have no controller at all would make Open vSwitch flush its tables. Nothing listens on port 1.
            self._dial(1)
            return
        drops = f"ip daddr {self.dials} drop; ip saddr {self.dials} drop"
        run("nft", f"table ip cut_{self.name} {{ chain in {{ type filter hook input priority 0; {drops}; }}; }}")

    def reconnect(self) -> None:
        run("nft", f"add table ip cut_{self.name}; delete table ip cut_{self.name}")
        self._dial(OPENFLOW_PORT)

    def power_off(self) -> None:
        """Its rules are lost, and its neighbours see their ports go down."""
        for cable in self._cables():
            cable.down()
        run("ovs-vsctl", "--if-exists", "del-br", self.name)

    def power_on(self) -> None:
        self.start()
        for cable in self._cables():
            cable.up()
            cable.install_queues()

    def reboot(self) -> None:
        self.power_off()
        self.power_on()

    def _cables(self) -> list[Any]:
        return [port.link for port in self.intfList() if port.link]

    def _dial(self, port: int) -> None:
        run("ovs-vsctl", "set", "controller", self.name, f'target="tcp:{self.dials}:{port}"')


class _Target:
    """As much of a Mininet controller as `OVSSwitch.start` reads."""

    name, protocol, port = "-forestcast", "tcp", OPENFLOW_PORT

    def __init__(self, address: str) -> None:
        self._address = address

    def IP(self) -> str:
        return self._address
