"""Fills in the dpids, ports and addresses that a network file may leave out."""

import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from forestcast.network.model import Network, Server

T = TypeVar("T")


def numbered(network: Network) -> Network:
    """The network with every dpid, port and host address set. What it had is kept, and never given out again.

    The result depends only on the network. Dpids count from 1 in the order of the switches; on each switch,
    ports count from 1 over its hosts, then its servers, then its links; addresses count from 10.0.0.1 and
    fd00::1. A server has a `return_port` only if it was given one. A port that has a name gets a number in its place.
    """
    taken: defaultdict[str, set[int | None]] = defaultdict(set)
    for host in network.hosts:
        taken[host.switch].add(host.port)
    for server in network.servers:
        taken[server.switch] |= {server.port, server.return_port}
    for link in network.links:
        taken[link.a].add(link.a_port)
        taken[link.b].add(link.b_port)
    ports = {switch.name: _unused(itertools.count(1), taken[switch.name]) for switch in network.switches}
    dpids = _unused(itertools.count(1), {switch.dpid for switch in network.switches})
    ips = _unused(_ipv4_addresses(), {host.ip for host in network.hosts})
    ipv6s = _unused(map(str, ipaddress.ip_network("fd00::/64").hosts()), {host.ipv6 for host in network.hosts})

    named: dict[tuple[str, str], int] = {}

    def number(switch: str, port: int | None, name: str | None) -> int:
        if port is None and name is not None:
            return named.get((switch, name)) or named.setdefault((switch, name), next(ports[switch]))
        return port or next(ports[switch])

    def wired(server: Server) -> Server:
        port, back = number(server.switch, server.port, server.port_name), server.return_port
        if server.return_port_name:
            back = number(server.switch, back, server.return_port_name)
        return replace(server, port=port, return_port=back, port_name=None, return_port_name=None)

    switches = tuple(replace(s, dpid=next(dpids)) if s.dpid is None else s for s in network.switches)
    hosts = tuple(
        replace(
            h,
            port=number(h.switch, h.port, h.port_name),
            port_name=None,
            ip=h.ip or next(ips),
            ipv6=h.ipv6 or next(ipv6s),
        )
        for h in network.hosts
    )
    servers = tuple(map(wired, network.servers))
    links = tuple(
        replace(link, a_port=link.a_port or next(ports[link.a]), b_port=link.b_port or next(ports[link.b]))
        for link in network.links
    )
    return Network(switches, links, hosts, servers)


def _unused(candidates: Iterable[T], taken: Collection[T | None]) -> Iterator[T]:
    return (candidate for candidate in candidates if candidate not in taken)


def _ipv4_addresses() -> Iterator[str]:
    return (f"10.{a}.{b}.{c}" for a in range(256) for b in range(256) for c in range(1, 255))
