"""From a numbered network to Mininet's nodes and links."""

import ipaddress
import itertools
from collections.abc import Iterator

from mininet.net import Mininet
from mininet.node import Host, Node

from forestcast.errors import InvalidInput
from forestcast.lab.delayline import DelayLine
from forestcast.lab.isolation import network_of
from forestcast.lab.names import device_name, safe_names
from forestcast.lab.system import run, set_sysctls, succeeds
from forestcast.network.model import Network

MAX_PORT = 0xFEFF
"""The highest port number that Open vSwitch gives."""

QUIET_HOST = {
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/router_solicitations": 0,
}


class Wiring:
    """Adds a network to `net`. With a delay `line` its delays are made there, and without one by netem."""

    def __init__(self, net: Mininet, network: Network, line: DelayLine | None) -> None:
        self._net, self._line = net, line
        self._names = safe_names(
            node.name for kind in (network.switches, network.hosts, network.servers) for node in kind
        )
        self._indexes = {safe: index for index, safe in enumerate(self._names.values())}
        self.nodes: dict[str, Node] = {}
        """By the names that the network gives them."""
        self.addresses: dict[str, tuple[str, str]] = {}
        """The IPv4 and IPv6 address of each host and server."""
        self._host_names = {host.name for host in network.hosts}
        self._spare = _spare_addresses(network)

        for index, switch in enumerate(network.switches):
            self.nodes[switch.name] = net.addSwitch(self._names[switch.name], index=index, dpid=f"{switch.dpid:016x}")
        for link in network.links:
            self._cable((link.a, link.a_port), (link.b, link.b_port), link.delay_ms, link.capacity_mbps)
        for host in network.hosts:
            self._add_host(host.name, host.ip, host.ipv6)
            self._cable((host.name, 0), (host.switch, host.port), host.delay_ms)
        for server in network.servers:
            self._add_host(server.name, server.ip, server.ipv6)
            for index, port in enumerate(dict.fromkeys([server.port, server.return_port or server.port])):
                # The functions take next to no time, so the way there and the way back stand in for their delay.
                self._cable((server.name, index), (server.switch, port), server.delay_ms / 2)
        for name in self.addresses:
            self._configure(self.nodes[name], *self.addresses[name])

    def _add_host(self, name: str, ip: str | None, ipv6: str | None) -> None:
        spare, spare_v6 = next(self._spare)
        self.addresses[name] = ip or spare, ipv6 or spare_v6
        host = self.nodes[name] = self._net.addHost(self._names[name], ip=f"{ip or spare}/8")
        with network_of(host.pid):
            set_sysctls(QUIET_HOST)

    def _cable(
        self, a: tuple[str, int | None], b: tuple[str, int | None], delay_ms: float, capacity_mbps: float | None = None
    ) -> None:
        ends, devices = [], []
        for name, port in (a, b):
            if port is None or port > MAX_PORT:
                raise InvalidInput(f"Open vSwitch cannot give {name} port {port}: its highest is {MAX_PORT}")
            node = self.nodes[name]
            ends.append(node)
            devices.append(device_name(node.name, self._indexes[node.name], port))
        may_change = a[0] not in self._host_names
        line = self._line if delay_ms or may_change else None
        self._net.addLink(
            *ends,
            a[1],
            b[1],
            intfName1=devices[0],
            intfName2=devices[1],
            line=line,
            delay_ms=delay_ms,
            capacity_mbps=capacity_mbps,
            may_change=may_change,
        )

    def _configure(self, host: Host, ip: str, ipv6: str) -> None:
        port = host.intfList()[-1]
        host.setIP(ip, 8, port)
        with network_of(host.pid):
            set_sysctls({f"ipv6/conf/{port}/keep_addr_on_down": 1})
            run("ip", "link", "set", "dev", "lo", "up")
            run("ip", "route", "add", "default", "dev", port)
            succeeds("ip", "address", "add", f"{ipv6}/64", "dev", port, "nodad")  # Not on a kernel without IPv6.


def _spare_addresses(network: Network) -> Iterator[tuple[str, str]]:
    pairs = [*((host.ip, host.ipv6) for host in network.hosts), *((one.ip, one.ipv6) for one in network.servers)]
    taken = {ipaddress.ip_address(address) for pair in pairs for address in pair if address}
    for count in itertools.count(1):
        pair = ipaddress.ip_address("10.255.0.0") + count, ipaddress.ip_address("fd00::ff:0") + count
        if taken.isdisjoint(pair):
            yield str(pair[0]), str(pair[1])
