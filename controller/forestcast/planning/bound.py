"""What is proven of the cheapest tree: a cost that none can beat, and the arcs that a better one cannot have."""

import math

import numpy as np

from forestcast.planning.ascent import Ascent, dual_ascent
from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, cost_of, shortest_paths, terminals_of, usable
from forestcast.planning.layers import NEVER, Layers, layers_used

_TOLERANCE = 1e-9


def grain_of(values: Array, noise: float = 0.0) -> float:
    """The greatest decimal, of up to six places, that all values are whole multiples of. 0 if there is none."""
    millionths = np.round(values * 1e6)
    if not len(values) or values.max() > 1e9 or not np.allclose(millionths / 1e6, values, 1e-14, noise):
        return 0.0
    return int(np.gcd.reduce(millionths.astype(np.int64))) / 1e6


class Incumbent:
    """The cheapest tree so far, and the greatest lower bound."""

    def __init__(self, graph: Graph, parents: Array, bound: float = 0.0) -> None:
        self.graph, self.parents, self.cost = graph, parents, cost_of(graph, parents)
        costs = usable(graph, "cost")
        self._grain, self._bound = grain_of(costs[costs < np.inf]), bound
        self.raise_bound(shortest_paths(graph.arcs, graph.leaving, costs)[0][terminals_of(graph)].max())
        self._floors = np.where(costs < np.inf, 0.0, np.inf)
        """For each arc, a cost that no better tree with that arc can beat."""

    @property
    def to_beat(self) -> float:
        """The most that a better tree can cost, give or take rounding."""
        margin = _TOLERANCE * self.cost
        return self.cost - max(self._grain * (1 - 1e-6) - margin, margin)

    @property
    def proven(self) -> bool:
        return self._bound > self.to_beat or self.cost == 0

    @property
    def lower_bound(self) -> float:
        if self.proven:
            return self.cost
        bound = self._bound * (1 - _TOLERANCE)
        return self._grain * math.ceil(bound / self._grain - 1e-6) if self._grain else bound

    @property
    def promising(self) -> Array:
        """A mask of the arcs that a better tree may have."""
        return self._floors <= self.to_beat

    def offer(self, parents: Array) -> None:
        if (cost := cost_of(self.graph, parents)) < self.cost:
            self.parents, self.cost = parents, cost

    def raise_bound(self, bound: float) -> None:
        """`bound` need only hold for the trees that are better than the present one."""
        self._bound = max(self._bound, min(bound, self.cost))

    def ascend(self, layers: Layers, terminals: Array, budget: Budget, room: int = 0) -> Ascent:
        """Raise the bound by one dual ascent, and rule out the arcs that it shows to be too costly."""
        graph, kept = self.graph, self.promising
        kept[arcs_of(self.parents)] = True
        guide = layers_used(graph, layers, self.parents)
        layers = layers._replace(lag=np.where(kept, layers.lag, NEVER))
        ascent = dual_ascent(graph, layers, terminals, guide, budget, room)
        self.raise_bound(ascent.paid)
        if not self.proven:
            least = np.where(kept, ascent.reduced.min(axis=1), np.inf)
            way_in = shortest_paths(graph.arcs, graph.leaving, least)[0][graph.arcs["tail"]]
            self._floors = np.maximum(self._floors, ascent.paid + way_in + least)
        return ascent
