"""Mininet switches that are machines of their own: each has a network namespace and an Open vSwitch to itself.

One `ovs-vswitchd` for all would poll every port in the lab for each packet, and stall every switch when one changes.
"""

import ipaddress
from pathlib import Path
from typing import Any

from mininet.node import Switch

from forestcast.lab.controller import OPENFLOW_PORT
from forestcast.lab.isolation import network_of
from forestcast.lab.ovs import OpenVSwitch, kernel_has_datapath
from forestcast.lab.system import LabError, run, set_sysctls
from forestcast.rules.entries import COOKIE_PREFIX

CONTROLLER_ADDRESS = ipaddress.ip_address("198.18.0.1")
"""Where switches find the controller, each over a wire of its own that never leaves the lab."""
_RESTING = f"cookie={COOKIE_PREFIX:#x}0003"


class LabSwitch(Switch):
    def __init__(
        self,
        name: str,
        index: int,
        folder: Path,
        logs: Path,
        bfd_ms: int | None = None,
        openflow_ports: tuple[int, ...] = (OPENFLOW_PORT,),
        **params: Any,
    ) -> None:
        super().__init__(name, **{**params, "inNamespace": True})
        self._folder, self._logs, self._bfd_ms = folder, logs, bfd_ms
        self._openflow_ports = openflow_ports
        self._ovs: OpenVSwitch | None = None
        address, wire = CONTROLLER_ADDRESS + 1 + index, f"control-{index}"
        run("ip", "link", "add", "name", wire, "type", "veth", "peer", "name", "control-0", "netns", self.pid)
        _address(wire, CONTROLLER_ADDRESS, address)
        with network_of(self.pid):
            # Its ports must not speak for themselves.
            set_sysctls({"ipv6/conf/default/disable_ipv6": 1, "ipv4/conf/all/arp_ignore": 1})
            _address("control-0", address, CONTROLLER_ADDRESS)

    @property
    def running(self) -> bool:
        return self._ovs is not None

    def start(self, _mininets_controllers: object = None) -> None:
        """Boot with empty tables."""
        if self._ovs:
            return
        datapath = "system" if kernel_has_datapath() else "netdev"
        with network_of(self.pid):
            self._ovs = OpenVSwitch(self._folder, self._logs, f"switch-{self.name}")
        controllers = ",".join(f"@c{port}" for port in self._openflow_ports)
        steps = [
            *(
                f'--id=@c{port} create controller target="tcp:{CONTROLLER_ADDRESS}:{port}" max_backoff=1000'
                for port in self._openflow_ports
            ),
            f"add-br {self.name}",
            f"set bridge {self.name} controller={controllers} datapath_type={datapath} fail_mode=secure"
            f" other_config:datapath-id={self.dpid} other_config:disable-in-band=true",
        ]
        for port, number in self.ports.items():
            steps += [f"add-port {self.name} {port}", f"set interface {port} ofport_request={number}"]
            if self._bfd_ms and all(isinstance(end.node, Switch) for end in port.link.ends):
                steps[-1] += f" bfd:enable=true bfd:min_tx={self._bfd_ms} bfd:min_rx={self._bfd_ms}"
        self._ovs.vsctl(*" -- ".join(["", *steps]).split())
        for port in self.intfList():
            port.link.install_queue(port)

    def stop(self, deleteIntfs: bool = False) -> None:
        if self._ovs:
            if kernel_has_datapath():  # The kernel would go on forwarding from its cache.
                self._ovs.vsctl("del-br", self.name)
            self._ovs.stop()
            self._ovs = None

    def vsctl(self, *words: object) -> str:
        if not self._ovs:
            raise LabError(f"switch {self.name} is not running")
        return self._ovs.vsctl(*words)

    def ofctl(self, command: str, *arguments: str) -> str:
        return run("ovs-ofctl", "-O", "OpenFlow13", "--no-names", command, self.name, *arguments)

    def rules(self) -> set[str]:
        """Its flow entries, groups and meters: without counters, or the rules that pause a stream's sampling."""
        flows = self.ofctl("dump-flows", "--no-stats")
        meters = self.ofctl("dump-meters").replace("bands=\n", "bands=")
        lines = (line.strip() for dump in (flows, self.ofctl("dump-groups"), meters) for line in dump.splitlines())
        return {line for line in lines if line and not line.startswith(("OFPST_", _RESTING))}

    def dpctl(self, command: str, *arguments: str) -> str:
        """For Mininet's prompt."""
        return self.cmd("ovs-ofctl -O OpenFlow13", command, self.name, *arguments)

    def disconnect(self, silently: bool = False) -> None:
        """Take away the control channel: close it, or `silently` drop its packets. The rules stay."""
        if not silently:
            # To have no controller at all would make Open vSwitch flush its tables. Nothing listens on port 1.
            self.dial(1)
            return
        chains = [f"chain {way} {{ type filter hook {way} priority 0; policy drop; }};" for way in ("input", "output")]
        with network_of(self.pid):
            run("nft", f"table ip cut {{ {' '.join(chains)} }}")

    def reconnect(self) -> None:
        with network_of(self.pid):
            run("nft", "flush ruleset")
        self.dial(OPENFLOW_PORT)

    def is_connected_to(self, port: int) -> bool:
        with network_of(self.pid):
            return bool(run("ss", "-Htn", "state", "established", "dport", "=", f":{port}").strip())

    def wake(self) -> None:
        """An idle Open vSwitch attends to a control channel that it is opening only when something else wakes it."""
        if self.running:
            self.ofctl("dump-desc")

    def power_off(self) -> None:
        """Its rules are lost, and its neighbours see their ports go down."""
        self.stop()
        for port in self.intfList():
            port.link.down()

    def power_on(self) -> None:
        for port in self.intfList():
            port.link.up()
        self.start()

    def reboot(self) -> None:
        self.power_off()
        self.power_on()

    def dial(self, port: int, scheme: str = "tcp") -> None:
        if self.running:
            self.vsctl("set", "controller", self.name, f'target="{scheme}:{CONTROLLER_ADDRESS}:{port}"')


def _address(device: str, near: object, far: object) -> None:
    run("ip", "-batch", "-", stdin=f"address add {near} peer {far} dev {device}\nlink set dev {device} up\n")
