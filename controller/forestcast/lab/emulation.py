"""A network file brought to life: Mininet, Open vSwitch, network functions, the controller, and traffic."""

import functools
import json
import socket
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import Host

from forestcast.errors import NotFound
from forestcast.lab.cables import Cable, kernel_has_netem
from forestcast.lab.client import Api
from forestcast.lab.controller import OPENFLOW_PORT, ControllerOptions, ControllerProcess
from forestcast.lab.delayline import DelayLine
from forestcast.lab.functions import Appliance, check_server
from forestcast.lab.ground import Ground
from forestcast.lab.isolation import network_of
from forestcast.lab.ovs import kernel_has_datapath
from forestcast.lab.switches import LabSwitch
from forestcast.lab.system import LabError, set_sysctls, wait_for
from forestcast.lab.traffic import Capture
from forestcast.lab.wiring import Wiring
from forestcast.network.load import network_to_dict
from forestcast.network.model import Network
from forestcast.network.names import quoted, suggest
from forestcast.network.numbering import numbered


class Lab(Ground):
    """`with Lab(network) as lab:` returns once the controller has found every link. Names are the network's own.

    With `run_controller=False` the switches keep dialling, and `lab.controller.start()` or any other program that
    listens on OpenFlow's port can take them. With `bfd_ms` they run BFD on the links between them, at that interval.
    """

    openflow_ports: tuple[int, ...] = (OPENFLOW_PORT,)

    def __init__(
        self,
        network: Network,
        options: ControllerOptions | None = None,
        *,
        logs: Path | None = None,
        run_controller: bool = True,
        bfd_ms: int | None = None,
    ) -> None:
        super().__init__(logs)
        for server in network.servers:
            check_server(server)
        self.network = numbered(network)
        self._options = options or ControllerOptions()
        self._run_controller = run_controller
        self.bfd_ms = bfd_ms

    def _build(self) -> None:
        super()._build()
        network_file = self.folder / "network.json"
        network_file.write_text(json.dumps(network_to_dict(self.network)))
        self._start_controllers(network_file)
        self.has_netem = kernel_has_netem()
        self.has_kernel_datapath = kernel_has_datapath()
        line = None if self.has_netem else DelayLine()
        if line:
            self._cleanup.callback(line.stop)
        switch = functools.partial(
            LabSwitch, folder=self.folder, logs=self.logs, bfd_ms=self.bfd_ms, openflow_ports=self.openflow_ports
        )
        self.net = Mininet(switch=switch, link=Cable, controller=None, build=False)
        self._cleanup.callback(self._end_shells)
        self._wiring = Wiring(self.net, self.network, line)
        self.net.built = True
        if self._run_controller:
            self.controller.wait_until_listening()  # A switch that is refused waits ever longer to dial again.
        self._on_every_switch(LabSwitch.start)
        self._appliances: dict[str, Appliance] = {}
        for server in self.network.servers:
            self._appliances[server.name] = Appliance(server, self.host(server.name))
            self._cleanup.callback(self._appliances[server.name].stop)
        self._cleanup.callback(self.controller.end)  # Again, so that its log does not end with every switch's going.
        if self._run_controller:
            self.wait_until_ready()

    def _start_controllers(self, network_file: Path) -> None:
        log = self.logs / "controller.log"
        self.controller = ControllerProcess(self._options, self.folder / "state", log, network_file)
        self._cleanup.callback(self.controller.end)
        if self._run_controller:
            self.controller.start()

    def _on_every_switch(self, action: Callable[[LabSwitch], None]) -> None:
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(action, self.net.switches))

    def _end_shells(self) -> None:
        """Devices go with their namespaces, which is much quicker than Mininet's deleting them one by one."""
        self._on_every_switch(LabSwitch.stop)
        for node in self.net.values():
            node.terminate()

    @property
    def api(self) -> Api:
        return self.controller.api

    def wait_until_ready(self, timeout_s: float = 60) -> None:
        """Wait until the controller is healthy, and knows every switch and link."""
        self.controller.wait_until_listening()

        def missing() -> list[str]:
            topology = self.api.topology()
            connected = {switch["name"] for switch in topology["switches"] if switch["connected"]}
            absent = [switch.name for switch in self.network.switches if switch.name not in connected]
            for name in absent:
                self.switch(name).wake()
            found = {(link[end], link[f"{end}_port"]) for link in topology["links"] for end in "ab"}
            return absent + [
                f"{link.a} - {link.b}" for link in self.network.links if (link.a, link.a_port) not in found
            ]

        try:
            wait_for(lambda: not missing(), "discovery", timeout_s, every_s=0.1)
        except LabError as error:
            faults = "".join(f". It logged: {fault}" for fault in self.controller.new_faults()[:1])
            raise LabError(f"{error}: the controller has not found {', '.join(missing())}{faults}") from None
        self.controller.wait_until_healthy()

    @property
    def nodes(self) -> dict[str, Any]:
        """Mininet's node for each name. Its own `name` is one that is safe for a device."""
        return self._wiring.nodes

    def switch(self, name: str) -> LabSwitch:
        return self._node(name, LabSwitch, "switch")

    def host(self, name: str) -> Host:
        """A host or a server."""
        return self._node(name, Host, "host")

    def server(self, name: str) -> Appliance:
        if name not in self._appliances:
            raise NotFound(f"the lab has no server {quoted(name)}{suggest(name, self._appliances)}")
        return self._appliances[name]

    def address(self, name: str, version: int = 4) -> str:
        return self._wiring.addresses[name][version == 6]

    def cables(self, a: str, b: str) -> list[Cable]:
        """Between two switches, or a host or server and its switch, in the network's order."""
        if cables := self.net.linksBetween(self._node(a, object, "node"), self._node(b, object, "node")):
            return cables
        raise NotFound(f"the lab has no link between {a} and {b}")

    def cable(self, a: str, b: str) -> Cable:
        """The first of `cables`."""
        return self.cables(a, b)[0]

    def send_frames(self, host: str, frames: Iterable[bytes]) -> None:
        """Put Ethernet frames on a host's wire, just as they are."""
        with network_of(self.host(host).pid), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
            sock.bind((self.host(host).defaultIntf().name, 0))
            for frame in frames:
                sock.send(frame)

    def rules(self) -> dict[str, set[str]]:
        """What each running switch holds."""
        return {s.name: self.switch(s.name).rules() for s in self.network.switches if self.switch(s.name).running}

    def force_igmp(self, host: str, version: int) -> None:
        """Make a host speak IGMP `version` 2, or with 0 the newest again."""
        with network_of(self.host(host).pid):
            set_sysctls({f"ipv4/conf/{self.host(host).defaultIntf()}/force_igmp_version": version})

    def capture(self, name: str, toward: str | Cable | None = None) -> Capture:
        """Record a host's port, or the port of a switch that leads `toward` a neighbour or into a cable."""
        if toward is None:
            return super().capture(name)
        cable = self.cable(name, toward) if isinstance(toward, str) else toward
        self._readers.append(capture := Capture(next(end for end in cable.ends if end.node is self.nodes[name])))
        return capture

    def _node(self, name: str, kind: type, word: str) -> Any:
        if name not in self.nodes or not isinstance(self.nodes[name], kind):
            others = (other for other, node in self.nodes.items() if isinstance(node, kind))
            raise NotFound(f"the lab has no {word} {quoted(name)}{suggest(name, others)}")
        return self.nodes[name]
