"""The bandwidth that sessions have reserved on ports and servers."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_

from forestcast.control.fabric.topology import Topology
from forestcast.discovery.facts import Place
from forestcast.network.model import Network
from forestcast.rules.tree import Tree

Resource = tuple[int, int] | str
"""A dpid and port, in the direction that leaves the switch, or a server's name."""

Usage = Counter[Resource]
"""In bits per second: whole numbers add up and cancel exactly."""

_NOTHING: Usage = Counter()


def to_bps(mbps: float) -> int:
    return max(round(mbps * 1e6), 1)


def usage_of(tree: Tree, mbps: float) -> Usage:
    """A port counts once for each copy of the stream that leaves by it."""
    nodes, bps = tree.nodes, to_bps(mbps)
    used: list[Resource] = [(nodes[node.parent].dpid, node.parent_port) for node in nodes if node.parent is not None]
    used += [(node.dpid, port) for node in nodes for port in node.exits]
    used += [node.server for node in nodes if node.server is not None]
    return Counter({resource: copies * bps for resource, copies in Counter(used).items()})


class Ledger:
    """Owns every reservation. Sessions go by their numbers."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._used: Usage = Counter()
        self._held: dict[int, Usage] = {}
        self._link_bps: dict[Resource, float] = {}
        self._link_bps_of: Network | None = None

    def used_mbps(self, resource: Resource) -> float:
        return self._used[resource] / 1e6

    def room_bps(self, resource: Resource, session: int) -> float:
        """What this session may use of the resource, counting what it holds already as free."""
        own = self._held.get(session, _NOTHING)[resource]
        return max(self._capacity_bps(resource) - self._used[resource] + own, own)

    def fits(self, session: int, usage: Usage, spare_bps: int = 0) -> bool:
        """Whether what the session would need beyond what it holds is free, with `spare_bps` left over."""
        held = self._held.get(session, _NOTHING)
        more = (item for item in usage.items() if item[1] > held.get(item[0], 0))
        return all(bps + spare_bps <= self.room_bps(resource, session) for resource, bps in more)

    def tight_links(self, session: int, needed_bps: int) -> dict[Place, float]:
        """The ports of links that have less room than this for the session, with the room that each has."""
        if self._link_bps_of is not (fabric := self._topology.fabric()):
            self._link_bps, self._link_bps_of = {end: self._capacity_bps(end) for end in self._topology.spans}, fabric
        used = self._used.get
        ends = (end for end in self._topology.spans if self._link_bps[end] - used(end, 0) < needed_bps)
        return {Place(*end): room for end in ends if (room := self.room_bps(end, session)) < needed_bps}

    def ports_changed(self) -> None:
        self._link_bps_of = None

    def hold(self, session: int, usages: Sequence[Usage]) -> None:
        """Make room for any one of these the session's whole reservation: a packet takes one tree, never two."""
        old, new = self._held.pop(session, _NOTHING), reduce(or_, usages)
        for resource, bps in old.items() - new.items():
            self._used[resource] -= bps
        for resource, bps in new.items() - old.items():
            self._used[resource] += bps
        if new:
            self._held[session] = new

    def describe_shortage(self, resource: Resource, session: int) -> str:
        name = f"server {resource}" if isinstance(resource, str) else self._topology.describe(Place(*resource))
        free_mbps = self.room_bps(resource, session) / 1e6
        return f"{name} has only {free_mbps:g} of its {self._capacity_bps(resource) / 1e6:g} Mbit/s free"

    def _capacity_bps(self, resource: Resource) -> float:
        if isinstance(resource, str):
            server = self._topology.inventory.servers.get(resource)
            mbps = server.capacity_mbps if server else None
        else:
            mbps = self._topology.capacity_mbps(Place(*resource))
        return math.inf if mbps is None else round(mbps * 1e6)
