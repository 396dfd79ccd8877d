"""Find the cuts that a fractional tree falls short of, by maximum flows in the graph layered by time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import ROOT, Graph
from forestcast.planning.labels import NONE
from forestcast.planning.layers import Layers
from forestcast.planning.unrolled import last_copies, unrolled_arcs

_ENOUGH = 1 - 1e-4
_NESTED = 4
"""How many cuts, one behind the other, a terminal may yield at a time."""
_TRACE = 1e-9


class _Residual(NamedTuple):
    """Edge 2i is the i-th arc, and 2i + 1 its reverse. Those into node v are `entering[first[v] : first[v + 1]]`."""

    tails: Array
    first: Array
    entering: Array


class Separator:
    def __init__(self, graph: Graph, layers: Layers, slots: Array) -> None:
        self._layers, self._size = layers, len(graph.deadline) * layers.depth
        copies, self._waits = np.split(unrolled_arcs(graph, layers, slots), [len(slots)])
        self._tails, self._heads = copies["tail"].copy(), copies["head"].copy()

    def short_cuts(self, values: Array, terminals: Array) -> Iterator[list[Array]]:
        """For each terminal in turn, cuts whose `values` sum to less than 1. A cut is positions in `slots`."""
        support = np.flatnonzero(values > _TRACE)
        tails = np.concatenate([self._tails[support], self._waits["tail"]])
        heads = np.concatenate([self._heads[support], self._waits["head"]])
        ends = np.column_stack([heads, tails]).ravel()
        entering = np.argsort(ends, kind="stable")
        first = np.searchsorted(ends[entering], np.arange(self._size + 1))
        residual = _Residual(np.column_stack([tails, heads]).ravel(), first, entering)
        capacities = np.zeros(len(ends))
        capacities[::2] = np.concatenate([values[support], np.full(len(self._waits), np.inf)])
        onward, found = np.full(self._size, NONE), np.empty(self._size, np.int64)
        for sink in last_copies(self._layers, terminals):
            room, sinks = capacities.copy(), np.array([sink])
            cuts: list[Array] = []
            inside, flow = np.zeros(self._size, np.bool_), 0.0
            while len(cuts) < _NESTED:
                more, size = _fill(residual, room, sinks, _ENOUGH - flow, onward, found)
                flow += more
                if not size:
                    break
                inside[found[:size]] = True
                cuts.append(np.flatnonzero(inside[self._heads] & ~inside[self._tails]))
                # With this cut's tails as sinks too, the next one lies behind it.
                sinks = np.union1d(found[:size], self._tails[cuts[-1]])
                if not len(cuts[-1]) or sinks[0] < (ROOT + 1) * self._layers.depth:
                    break
            yield cuts


@kernel
def _fill(
    residual: _Residual, room: Array, sinks: Array, wanted: float, onward: Array, found: Array
) -> tuple[float, int]:
    """Send flow from the root to the sinks along shortest paths (Edmonds and Karp), and return how much.

    If that is less than `wanted`, also returns how many nodes can still reach a sink, which are left in `found`.
    """
    sent, at_sink = 0.0, len(room)
    while sent < wanted:
        for place, sink in enumerate(sinks):
            found[place], onward[sink] = sink, at_sink
        done, size = 0, len(sinks)
        while done < size and onward[ROOT] == NONE:
            for edge in residual.entering[residual.first[found[done]] : residual.first[found[done] + 1]]:
                if room[edge] > _TRACE and onward[residual.tails[edge]] == NONE:
                    found[size], onward[residual.tails[edge]] = residual.tails[edge], edge
                    size += 1
            done += 1
        amount, edge = 0.0 if onward[ROOT] == NONE else 1.0, onward[ROOT]
        while amount and edge != at_sink:
            amount, edge = min(amount, room[edge]), onward[residual.tails[edge ^ 1]]
        edge = onward[ROOT]
        while amount and edge != at_sink:
            room[edge] -= amount
            room[edge ^ 1] += amount
            edge = onward[residual.tails[edge ^ 1]]
        for node in found[:size]:
            onward[node] = NONE
        if not amount:
            return sent, size
        sent += amount
    return sent, 0
