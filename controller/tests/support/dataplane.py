"""Fake switches wired into a network with its hosts and servers, through which packets can be followed."""

import random
from collections import Counter
from typing import NamedTuple

from forestcast.discovery.facts import Place
from forestcast.network.numbering import numbered
from support.flowtable import FlowTable

MOST_HOPS = 200


class Packet(NamedTuple):
    group: str
    sender: str
    origin: str
    """The host that sent it, whatever a server has made of its address."""
    number: int = 0
    tag: int | None = None
    applied: tuple[str, ...] = ()
    delay_ms: float = 0
    hops: int = 0
    size: int = 982
    """Of the IP packet."""


class DataPlane:
    def __init__(self, network):
        self.network = network = numbered(network)
        self.dpids = {switch.name: switch.dpid for switch in network.switches}
        self.tables = {dpid: FlowTable() for dpid in self.dpids.values()}
        self.hosts = {host.name: host for host in network.hosts}
        self.servers = {server.name: server for server in network.servers}
        self.wires = {}
        """The far end and the delay in ms, by port."""
        for link in network.links:
            a, b = Place(self.dpids[link.a], link.a_port), Place(self.dpids[link.b], link.b_port)
            self.wires[a], self.wires[b] = (b, link.delay_ms), (a, link.delay_ms)
        self._server_at = {(self.place(server.name), server.vlan): server for server in network.servers}
        self.ports = {dpid: set() for dpid in self.tables}
        returns = [Place(self.dpids[s.switch], s.return_port) for s in network.servers if s.return_port]
        for place in [*self.wires, *map(self.place, [*self.hosts, *self.servers]), *returns]:
            self.ports[place.dpid].add(place.port)
        self.down, self.cut = set(), set()
        """Ports without carrier, and ports whose frames vanish."""
        self.dead, self.swallowing = set(), set()
        """Switches by dpid, and servers by name."""
        self.loss, self.mtu, self.queue_ms = {}, {}, {}
        """By the port that frames leave."""
        self.sent = Counter()
        """The packets that each host's port has sent."""
        self.slower_ms = {}
        """By server: what it takes beyond its declared delay."""
        self.on_unclaimed = lambda place, packet: None
        self._random = random.Random(0)

    def place(self, name):
        item = self.hosts.get(name) or self.servers[name]
        return Place(self.dpids[item.switch], item.port)

    def plug(self, item):
        """Give a host or a server a port. A server goes on working at the port that it had, too."""
        place = Place(self.dpids[item.switch], item.port)
        self.ports[place.dpid].add(place.port)
        if item.name in self.servers:
            self._server_at[place, item.vlan] = item
        return place

    def ends(self, a, b):
        """The two ports of the first link between these switches."""
        dpids = self.dpids[a], self.dpids[b]
        return next((near, far) for near, (far, _) in self.wires.items() if (near.dpid, far.dpid) == dpids)

    def carries(self, place):
        return place not in self.down and place not in self.cut and place.dpid not in self.dead

    def crossing_ms(self, out, size):
        """How long a frame takes over the link at this port, or None if it is lost."""
        return self.wires[out][1] + self.queue_ms.get(out, 0) if self._passes(out, size) else None

    def _passes(self, out, size):
        is_dropped = out in self.loss and self._random.random() < self.loss[out]
        return not is_dropped and size <= self.mtu.get(out, 1500) and self.carries(out)

    def server_ms(self, server):
        return server.delay_ms + self.slower_ms.get(server.name, 0)

    def packet(self, source, group, number=0):
        host = self.hosts[source]
        return Packet(group, host.ipv6 if ":" in group else host.ip, source, number, host.vlan)

    def step(self, place, packet, count=False):
        """Take a packet through one switch. Yields (port, packet, arrived): it enters that port, or has left by it."""
        assert packet.hops < MOST_HOPS, f"a packet loops at {place}"
        if not self.carries(place):
            return

        def is_live(port):
            return Place(place.dpid, port) not in self.down

        table = self.tables[place.dpid]
        copies = table.forward(place.port, packet.tag, packet.group, packet.sender, count and packet.size, is_live)
        if count and not copies:
            self.on_unclaimed(place, packet)
        for port, tag in copies:
            out, copy = Place(place.dpid, port), packet._replace(tag=tag, hops=packet.hops + 1)
            if not self.carries(out):
                continue
            if out in self.wires:
                if (delay_ms := self.crossing_ms(out, copy.size)) is not None:
                    yield self.wires[out][0], copy._replace(delay_ms=copy.delay_ms + delay_ms), False
            elif not self._passes(out, copy.size):
                continue
            elif (server := self.server_for(out, tag)) is None:
                self.sent[out] += count
                yield out, copy, True
            elif server.name not in self.swallowing and (server.carries_tags or tag == server.vlan):
                applied, delay_ms = (
                    copy.applied + (server.functions or (server.name,)),
                    copy.delay_ms + self.server_ms(server),
                )
                sender = copy.sender if server.transparent else "192.0.2.1"
                back = Place(out.dpid, server.return_port or server.port)
                yield back, copy._replace(applied=applied, delay_ms=delay_ms, sender=sender), False

    def server_for(self, place, tag):
        """The server that takes this tag on this port, unless the tag is a host's."""
        if server := self._server_at.get((place, tag)):
            return server
        server = self._server_at.get((place, None))
        return server if server and not self.host_at(place, tag, exactly=True) else None

    def host_at(self, place, tag, exactly=False):
        """The name of the host that gets a frame with this tag on this port. One on another VLAN does so wrongly."""
        there = [host for host in self.hosts.values() if self.place(host.name) == place]
        right = [host for host in there if host.vlan == tag]
        return next((host.name for host in reversed(right if exactly else right or there)), None)

    def trace(self, source, group):
        """The (port, packet) of each copy that one packet from the source leaves the network as, were time to stop."""
        arrivals, on_the_way = [], [(self.place(source), self.packet(source, group))]
        while on_the_way:
            for place, packet, arrived in self.step(*on_the_way.pop()):
                (arrivals if arrived else on_the_way).append((place, packet))
        return arrivals

    def reached(self, source, group):
        """The sorted names of the hosts that get the packet, each as often as it does."""
        return sorted(self.host_at(place, packet.tag) or str(place) for place, packet in self.trace(source, group))

    def is_empty(self):
        return not any(table.flows or table.groups or table.meters for table in self.tables.values())
