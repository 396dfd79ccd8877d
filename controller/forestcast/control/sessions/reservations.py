"""The bandwidth that sessions have reserved on ports and servers.

A port keeps free what the detours over it need under the worst single failure. So detours round different links share
their reservation, within a session and between sessions.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple, Protocol

from forestcast.control.fabric.topology import Topology
from forestcast.discovery.facts import Place
from forestcast.network.model import Network
from forestcast.rules.tree import Ends, Tree, crossed_ends, detour_ends


class Standby(NamedTuple):
    """A port while one link is down. What a session uses of it counts its working copies there too."""

    port: tuple[int, int]
    failed: Ends
    """The lower end first."""


Resource = tuple[int, int] | str | Standby
"""A dpid and port, in the direction that leaves the switch, or a server's name."""

Usage = Counter[Resource]
"""In bits per second: whole numbers add up and cancel exactly."""

_NOTHING: Usage = Counter()


class Reserving(Protocol):
    """A layout, which works its usage out again when it has not been asked for lately."""

    @property
    def usage(self) -> Usage: ...


class _Joint(NamedTuple):
    usage: Usage


def to_bps(mbps: float) -> int:
    return max(round(mbps * 1e6), 1)


def usage_of(tree: Tree, mbps: float) -> Usage:
    """A port counts once for each copy of the stream that leaves by it."""
    nodes, bps = tree.nodes, to_bps(mbps)
    used: list[Resource] = [(nodes[node.parent].dpid, node.parent_port) for node in nodes if node.parent is not None]
    used += [(node.dpid, port) for node in nodes for port in node.exits]
    used += [node.server for node in nodes if node.server is not None]
    usage = Counter({resource: copies * bps for resource, copies in Counter(used).items()})
    for node in nodes:
        if node.detour and node.parent is not None:
            near, far = sorted(crossed_ends(nodes[node.parent], node))
            for port, _ in detour_ends(nodes[node.parent], node):
                key = Standby(port, (near, far))
                usage[key] = usage.get(key, usage[port]) + bps
    return usage


class Ledger:
    """Owns every reservation. Sessions go by their numbers."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._used: Usage = Counter()
        """With each port's worst case of `_detoured`."""
        self._held: dict[int, Reserving] = {}
        self._detoured: dict[Resource, Counter[Ends]] = {}
        """What the failure of each link would add to a port."""
        self._own_detoured: dict[int, dict[Standby, int]] = {}
        self._link_bps: dict[Resource, float] = {}
        self._link_bps_of: Network | None = None

    def used_mbps(self, resource: Resource) -> float:
        return self._used[resource] / 1e6

    def room_bps(self, resource: Resource, session: int) -> float:
        """What this session may use of the resource, counting what it holds already as free."""
        if isinstance(resource, Standby):
            rooms = self.room_by_failure(resource.port, session)
            return rooms.get(resource.failed, rooms[None])
        own = self._usage(session)[resource]
        room = self._capacity_bps(resource) - self._used[resource] + own
        if session in self._own_detoured and resource in self._detoured:
            room += self._worst_case(resource) - max(self._others_detoured(resource, session).values())
        return max(room, own)

    def room_by_failure(self, port: tuple[int, int], session: int) -> dict[Ends | None, float]:
        """As `room_bps`, while one link is down: for each link whose detours take the port, and for any other."""
        held = self._usage(session)
        room = self._capacity_bps(port) - self._used[port] + held[port] + self._worst_case(port)
        rooms: dict[Ends | None, float] = {None: max(room, held[port])}
        for failed, bps in self._others_detoured(port, session).items():
            rooms[failed] = max(room - bps, held[port], held[Standby(port, failed)])
        return rooms

    def fits(self, session: int, usage: Usage, spare_bps: int = 0) -> bool:
        """Whether what the session would need beyond what it holds is free, with `spare_bps` left over."""
        held = self._usage(session)
        more = (item for item in usage.items() if item[1] > held.get(item[0], 0))
        return all(bps + spare_bps <= self.room_bps(resource, session) for resource, bps in more)

    def tight_links(self, session: int, needed_bps: int) -> dict[Place, float]:
        """The ports of links that have less room than this for the session, with the room that each has."""
        if self._link_bps_of is not (fabric := self._topology.fabric()):
            self._link_bps, self._link_bps_of = {end: self._capacity_bps(end) for end in self._topology.spans}, fabric
        if min(self._link_bps.values(), default=0) - max(self._used.values(), default=0) >= needed_bps:
            return {}
        used = self._used.get
        ends = (end for end in self._topology.spans if self._link_bps[end] - used(end, 0) < needed_bps)
        return {Place(*end): room for end in ends if (room := self.room_bps(end, session)) < needed_bps}

    def ports_changed(self) -> None:
        self._link_bps_of = None

    def hold(self, session: int, layouts: Sequence[Reserving]) -> None:
        """Make room for any one of these the session's whole reservation: a packet takes one tree, never two."""
        holder = layouts[0] if len(layouts) == 1 else _Joint(reduce(or_, [layout.usage for layout in layouts]))
        old, new, used = self._usage(session), holder.usage, self._used
        if session in self._own_detoured or Standby in map(type, new):
            self._hold_detours(session, new)
        for resource, bps in old.items() - new.items() if old else ():
            used[resource] -= bps
        for resource, bps in new.items() - old.items() if old else new.items():
            used[resource] += bps
        if new:
            self._held[session] = holder
        else:
            self._held.pop(session, None)

    def describe_shortage(self, resource: tuple[int, int] | str, session: int) -> str:
        name = f"server {resource}" if isinstance(resource, str) else self._topology.describe(Place(*resource))
        free_mbps = self.room_bps(resource, session) / 1e6
        kept_mbps = max(self._others_detoured(resource, session).values(), default=0) / 1e6
        kept = f", with {kept_mbps:g} kept for detours" if kept_mbps else ""
        return f"{name} has only {free_mbps:g} of its {self._capacity_bps(resource) / 1e6:g} Mbit/s free{kept}"

    def _usage(self, session: int) -> Usage:
        return self._held[session].usage if session in self._held else _NOTHING

    def _hold_detours(self, session: int, usage: Usage) -> None:
        old = self._own_detoured.pop(session, {})
        new = {key: bps - usage[key.port] for key, bps in usage.items() if isinstance(key, Standby)}
        if new := {key: bps for key, bps in new.items() if bps > 0}:
            self._own_detoured[session] = new
        for key in old.keys() | new.keys():
            if change := new.get(key, 0) - old.get(key, 0):
                self._used[key.port] -= self._worst_case(key.port)
                by_failure = self._detoured.setdefault(key.port, Counter())
                by_failure[key.failed] += change
                if not by_failure[key.failed]:
                    del by_failure[key.failed]
                if not by_failure:
                    del self._detoured[key.port]
                self._used[key.port] += self._worst_case(key.port)

    def _worst_case(self, port: Resource) -> int:
        return max(self._detoured[port].values()) if port in self._detoured else 0

    def _others_detoured(self, port: tuple[int, int] | str, session: int) -> dict[Ends, int]:
        if isinstance(port, str) or port not in self._detoured:
            return {}
        own = self._own_detoured.get(session, {})
        return {failed: bps - own.get(Standby(port, failed), 0) for failed, bps in self._detoured[port].items()}

    def _capacity_bps(self, resource: tuple[int, int] | str) -> float:
        if isinstance(resource, str):
            server = self._topology.inventory.servers.get(resource)
            mbps = server.capacity_mbps if server else None
        else:
            mbps = self._topology.capacity_mbps(Place(*resource))
        return math.inf if mbps is None else round(mbps * 1e6)
