"""The way round each link, within the room that the ports and switches have.

A detour runs from a crossing's tail to its head and rejoins the tree there. So it adds the same delay for every
receiver below, and the fastest is the best for all of them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from forestcast.network.model import Network
from forestcast.planning.bandwidth import streams
from forestcast.planning.compiled import Array
from forestcast.planning.limits import Limits
from forestcast.planning.protection.wiring import Way, wiring_of

MOST_DETOURS_ON_A_LINK = 64
"""For one stage in one direction. Each takes one of about 150 tags, and an update needs old and new together."""


class Crossing(NamedTuple):
    arc: int
    stage: int


class Detours:
    """Finds detours within `limits`, and within the links' own capacities if `mbps` is given."""

    def __init__(self, network: Network, limits: Limits, mbps: float | None) -> None:
        self.wiring, self.limits = wiring_of(network), limits
        self._links, self._mbps = network.links, mbps
        self.is_limited = any(
            (mbps, limits.crossings, limits.crossings_in_failure, limits.nodes, limits.failovers, limits.frozen)
        )

    def room(self, step: int, failed: int) -> float:
        """How many streams, working and detoured, may take the arc `step` while the arc `failed` is down."""
        tails, ports = self.wiring.tails, self.wiring.ports
        room = self.limits.room_in_failure((tails[step], ports[step]), (tails[failed], ports[failed]))
        capacity_mbps = self._links[step // 2].capacity_mbps
        return min(room, streams(capacity_mbps, self._mbps)) if capacity_mbps and self._mbps else room

    def least_added_ms(self, arc: int) -> float:
        """What the best way round would add if the tree and its other detours took no room."""
        way = Placement(self, (), None).find(Crossing(arc, 0)) if self.is_limited else self.wiring.fastest_round(arc)
        return self.wiring.added_ms(arc, way)

    def least_added_by_arc(self) -> Array:
        """`least_added_ms` of every arc. Limits are looked at only where the fastest way round comes near one."""
        wiring = self.wiring
        added_ms = wiring.added_by_arc(np.zeros(len(wiring.tails), np.bool_))
        if spent := self._spent_switches():
            shunned = np.array([not spent.isdisjoint(ends) for ends in zip(wiring.tails, wiring.heads, strict=True)])
            doubtful = np.flatnonzero(wiring.added_by_arc(shunned) != added_ms)
            added_ms[doubtful] = list(map(self.least_added_ms, doubtful.tolist()))
        return added_ms

    def obstacle(self, arc: int) -> str | None:
        """What rules out every detour round this arc, whatever room there is."""
        tail, head = self.wiring.tails[arc], self.wiring.heads[arc]
        if self.wiring.fastest_round(arc) is None:
            return f"no other way joins {tail} and {head}"
        if tail in self.limits.without_failover:
            return f"switch {tail} has no fast-failover groups"
        return next((f"switch {end} cannot be written" for end in (tail, head) if end in self.limits.frozen), None)

    def _spent_switches(self) -> set[str]:
        """Those that may lack something even for a single detour."""
        limits, mbps = self.limits, self._mbps
        rooms = [*limits.nodes.items(), *limits.failovers.items()]
        rooms += [(switch, room) for (switch, _), room in limits.crossings.items()]
        rooms += [(switch, room) for (switch, _), by in limits.crossings_in_failure.items() for room in by.values()]
        rooms += [(k.a, streams(k.capacity_mbps, mbps)) for k in self._links if mbps and k.capacity_mbps]
        return {switch for switch, room in rooms if room < 1} | limits.frozen | limits.without_failover


class Placement:
    """The detours of one tree, placed one after another. Those of different failures share a port's room."""

    def __init__(self, detours: Detours, crossings: Iterable[Crossing], switches: Iterable[str] | None) -> None:
        """`switches` has the switch of each of the tree's nodes."""
        self._detours, self._wiring = detours, detours.wiring
        self.ways: dict[Crossing, Way] = {}
        self._working = Counter(arc for arc, _ in crossings)
        self._groups, self._failovers = Counter(switches), Counter[str]()
        self._detoured: dict[tuple[int, int], int] = defaultdict(int)
        """By arc and failure."""
        self._tags: dict[tuple[int, int], int] = defaultdict(int)
        """By arc and stage."""
        self._rejoined: set[tuple[str, int]] = set()
        self._guarded: dict[tuple[str, int], int] = defaultdict(int)
        """How many branches of each node have a detour."""

    def find(self, crossing: Crossing) -> Way | None:
        """The fastest way round that there is room for."""
        if not self._can_turn(crossing):
            return None
        return self._wiring.way_round(crossing.arc, lambda step: self._is_open(crossing, step))

    def fits(self, crossing: Crossing, way: Way) -> bool:
        return self._can_turn(crossing) and all(self._is_open(crossing, step) for step in way)

    def take(self, crossing: Crossing, way: Way) -> None:
        wiring, (arc, stage) = self._wiring, crossing
        self.ways[crossing] = way
        for step in way:
            self._tags[step, stage] += 1
        if not self._detours.is_limited:
            return
        for switch, groups, failovers in self._groups_at_ends(crossing):
            self._groups[switch] += groups
            self._failovers[switch] += failovers
        for step in way:
            self._detoured[step, wiring.failures[arc]] += 1
            self._groups[wiring.heads[step]] += step != way[-1]
        self._rejoined.add((wiring.heads[arc], stage))
        self._guarded[wiring.tails[arc], stage] += 1

    def cause(self, crossing: Crossing) -> str:
        """Why `find` gives nothing."""
        if obstacle := self._detours.obstacle(crossing.arc):
            return obstacle
        wiring, ends = self._wiring, self._groups_at_ends(crossing)
        if full := next((needed[0] for needed in ends if not self._has_groups(*needed)), None):
            return f"switch {full} has too few groups free"
        steps = wiring.fastest_round(crossing.arc) or ()
        step = next((step for step in steps if not self._is_open(crossing, step)), None)
        if step is None:
            return "no way round it has room"
        tail, head = wiring.tails[step], wiring.heads[step]
        if head in self._detours.limits.frozen:
            return f"every way round it is closed: switch {head} cannot be written"
        if not self._has_groups(head, 1):
            return f"no way round it has room: switch {head} has too few groups free"
        return f"no way round it has room: the link from {tail} to {head} is full"

    def _groups_at_ends(self, crossing: Crossing) -> list[tuple[str, int, int]]:
        """Each end, the groups that it needs, and how many of them are fast-failover groups.

        A detour ends in a second copy of the head's rule. Each copy of a rule has a fast-failover group for every
        branch that has a detour.
        """
        tail, head = self._wiring.tails[crossing.arc], self._wiring.heads[crossing.arc]
        copies, guarded = 1 + ((tail, crossing.stage) in self._rejoined), self._guarded[head, crossing.stage]
        return [(tail, copies, copies), (head, 1 + guarded, guarded)]

    def _has_groups(self, switch: str, groups: int, failovers: int = 0) -> bool:
        limits = self._detours.limits
        return self._groups[switch] + groups <= limits.nodes.get(switch, math.inf) and (
            not failovers or self._failovers[switch] + failovers <= limits.failovers.get(switch, math.inf)
        )

    def _can_turn(self, crossing: Crossing) -> bool:
        if self._detours.obstacle(crossing.arc):
            return False
        return not self._detours.is_limited or all(
            self._has_groups(*needed) for needed in self._groups_at_ends(crossing)
        )

    def _is_open(self, crossing: Crossing, step: int) -> bool:
        if self._tags[step, crossing.stage] >= MOST_DETOURS_ON_A_LINK:
            return False
        if not self._detours.is_limited:
            return True
        head, load = self._wiring.heads[step], self._detoured[step, self._wiring.failures[crossing.arc]]
        return (
            head not in self._detours.limits.frozen
            and self._has_groups(head, 1)
            and self._working[step] + load < self._detours.room(step, crossing.arc)
        )
