"""The bandwidth that sessions have reserved on ports and servers."""

import math
from collections import Counter

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Layout
from forestcast.discovery.facts import Place

Resource = Place | str
"""A port, in the direction that leaves the switch, or a server's name."""

Usage = Counter[Resource]
"""In bits per second: whole numbers add up and cancel exactly."""


def to_bps(mbps: float) -> int:
    return max(round(mbps * 1e6), 1)


def usage_of(layout: Layout) -> Usage:
    """A port counts once for each stage that leaves by it."""
    usage: Usage = Counter()
    if mbps := layout.demand.request.bandwidth_mbps:
        bps, nodes = to_bps(mbps), layout.tree.nodes
        for node in nodes:
            for port in node.exits:
                usage[Place(node.dpid, port)] += bps
            if node.parent is not None:
                usage[Place(nodes[node.parent].dpid, node.parent_port)] += bps
            if node.server is not None:
                usage[node.server] += bps
    return usage


class Ledger:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._used: Usage = Counter()
        self._held: dict[int, Usage] = {}

    def used_mbps(self, resource: Resource) -> float:
        return self._used[resource] / 1e6

    def capacity_mbps(self, resource: Resource) -> float | None:
        if isinstance(resource, Place):
            return self._topology.capacity_mbps(resource)
        server = self._topology.inventory.servers.get(resource)
        return server.capacity_mbps if server else None

    def room_bps(self, resource: Resource, session: int) -> float:
        """What this session may use of the resource, counting what it holds already as free."""
        capacity_mbps = self.capacity_mbps(resource)
        if capacity_mbps is None:
            return math.inf
        own = self._held[session][resource] if session in self._held else 0
        return max(round(capacity_mbps * 1e6) - self._used[resource] + own, own)

    def fits(self, session: int, usage: Usage) -> bool:
        return all(bps <= self.room_bps(resource, session) for resource, bps in usage.items())

    def hold(self, session: int, usage: Usage) -> None:
        """Make `usage` the session's whole reservation."""
        for resource, bps in self._held.pop(session, Counter()).items():
            self._used[resource] -= bps
        if usage:
            self._held[session] = usage
            self._used.update(usage)

    def describe_shortage(self, resource: Resource, session: int) -> str:
        name = self._topology.describe(resource) if isinstance(resource, Place) else f"server {resource}"
        free_mbps = self.room_bps(resource, session) / 1e6
        return f"{name} has only {free_mbps:g} of its {self.capacity_mbps(resource):g} Mbit/s free"
