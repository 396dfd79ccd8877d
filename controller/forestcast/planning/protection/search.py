"""Paths in the stage graph that stay timely whichever one link fails.

A failure delays a receiver by what the link's detour adds, once for each time that its path crosses the link. So a
path's worst case is its delay plus the greatest such sum, its *penalty*, and depends on nothing else in the tree.
"""

import heapq
import math
import random
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, Graph

_MOST_LABELS = 24
"""At one node. It bounds the work where costs and delays trade off in very many ways."""


class Goal(NamedTuple):
    """The receivers that have one node and one deadline."""

    node: int
    deadline: float


class Reach(NamedTuple):
    """How the stream comes to a node. Each refers to the one above it, so it stands for the whole path."""

    node: int
    arc: int
    above: "Reach | None"
    cost: float
    """Of the last arc."""
    arrival: float
    exposure: Mapping[int, float]
    """What each failure on the path would add."""
    penalty: float


START = Reach(ROOT, -1, None, 0.0, 0.0, {}, 0.0)

Forest = dict[int, Reach]
"""A tree, by node."""


class Aim(NamedTuple):
    """What a search looks for: the path of least `thrift` times cost plus `haste` times worst-case delay."""

    thrift: float = 1.0
    haste: float = 1e-9
    noise: float = 0.0
    """Each arc looks cheaper by a share of up to this."""
    patience: int = 1
    """A partial path is dropped once this many others are as good. One that seems no better may yet be, by not
    crossing a link that the way to the server needs too."""


class Search:
    def __init__(
        self, graph: Graph, banned: Array, failure_of: Callable[[int], tuple[int, float] | None], rng: random.Random
    ) -> None:
        """`failure_of(arc)` gives the failure that takes an arc and what its detour adds, or None if it is no link."""
        self.tails, self.heads = graph.arcs["tail"].tolist(), graph.arcs["head"].tolist()
        self._costs, self._delays = graph.arcs["cost"].tolist(), graph.arcs["delay"].tolist()
        self._earliest, self._deadline = graph.earliest.tolist(), graph.deadline.tolist()
        self._first, self._entering = graph.entering.first.tolist(), graph.entering.arcs.tolist()
        self._banned, self._failure_of, self._rng = banned.tolist(), failure_of, rng
        self.work = 0
        """Counts steps, so that a budget gives the same plan on any machine."""

    def extend(self, above: Reach, arc: int) -> Reach:
        exposure, penalty = self._exposed(above.exposure, above.penalty, arc)
        arrival = above.arrival + self._delays[arc]
        return Reach(self.heads[arc], arc, above, self._costs[arc], arrival, exposure, penalty)

    def path(
        self,
        forest: Forest,
        node: int,
        worst: float,
        aim: Aim,
        allowance: float = math.inf,
        taboo: Collection[int] = (),
    ) -> Reach | None:
        """A way from the forest to `node` whose worst case is at most `worst`, and which costs at most `allowance`.

        It is timely for every terminal that it passes. The search is A*, backwards from the node, on labels that
        nothing beats in both delay and worst case.
        """
        if node in forest:
            return forest[node] if forest[node].arrival + forest[node].penalty <= worst else None
        tails, costs, delays, earliest = self.tails, self._costs, self._delays, self._earliest
        thrift, haste, noise, patience = aim
        haste *= worst < math.inf
        taken: dict[int, list[tuple[float, float]]] = {}
        # Key, arcs and nodes; then true and seeming cost, delay, the latest arrival, exposure and penalty.
        waiting: list[tuple[float, tuple[int, ...], tuple[int, ...], float, float, float, float, Mapping, float]]
        waiting = [(0.0, (), (node,), 0.0, 0.0, 0.0, self._deadline[node], {}, 0.0)]
        while waiting:
            _, arcs, nodes, cost, price, delay, latest, exposure, penalty = heapq.heappop(waiting)
            if (reach := forest.get(here := nodes[-1])) is not None:
                for arc in reversed(arcs):
                    reach = self.extend(reach, arc)
                return reach
            rivals, risk = taken.setdefault(here, []), delay + penalty if worst < math.inf else 0.0
            if rivals and (len(rivals) >= _MOST_LABELS or sum(d <= delay and r <= risk for d, r in rivals) >= patience):
                continue
            rivals.append((delay, risk))
            for arc in self._entering[self._first[here] : self._first[here + 1]]:
                self.work += 1
                if cost + costs[arc] > allowance:
                    break
                reach = forest.get(tail := tails[arc])
                arrival = earliest[tail] if reach is None else reach.arrival
                by, later = min(latest - delays[arc], self._deadline[tail]), delay + delays[arc]
                if arrival > by or arrival + later + penalty > worst or tail in nodes:
                    continue
                if self._banned[arc] or arc in taboo:
                    continue
                exposed, most = self._exposed(exposure, penalty, arc)
                if reach is not None:
                    twice = (added + reach.exposure[key] for key, added in exposed.items() if key in reach.exposure)
                    most = max(most, reach.penalty, *twice)
                if (least := arrival + later + most) <= worst:
                    seeming = price + costs[arc] * (1 - noise * self._rng.random() if noise else 1)
                    key = thrift * seeming + (haste and haste * least)
                    label = key, (*arcs, arc), (*nodes, tail), cost + costs[arc], seeming, later, by, exposed, most
                    heapq.heappush(waiting, label)
        return None

    def _exposed(self, exposure: Mapping[int, float], penalty: float, arc: int) -> tuple[Mapping[int, float], float]:
        if (found := self._failure_of(arc)) is None:
            return exposure, penalty
        failure, added = found
        added += exposure.get(failure, 0.0)
        return {**exposure, failure: added}, added if added > penalty else penalty


def arcs_to(reach: Reach) -> list[int]:
    """From the root."""
    arcs = []
    while reach.above is not None:
        arcs.append(reach.arc)
        reach = reach.above
    return arcs[::-1]


def grow(forest: Forest, reach: Reach) -> float:
    """Add a path to the forest. Returns the cost of what was new."""
    cost = 0.0
    while reach.above is not None and reach.node not in forest:
        forest[reach.node], cost, reach = reach, cost + reach.cost, reach.above
    return cost
