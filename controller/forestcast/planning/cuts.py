"""Branch and cut on the graph layered by time (Gouveia, Simonetti and Uchoa, Mathematical Programming 128, 2011).

    minimise    sum of cost[s] x[s]             x[s] is 1 if slot s is in the tree
    such that   sum of x[s] over a cut >= 1     for every cut between the root and a terminal

The cuts that dual ascent paid for are the first rows, and others are added as solutions fall short of them. Where a
layer is one unit of time wide, the linear program alone nearly always gives a tree.
"""

import heapq
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from highspy import HighsModelStatus

from forestcast.planning.admission import Quota
from forestcast.planning.ascent import Ascent
from forestcast.planning.bound import Incumbent
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, terminals_of
from forestcast.planning.layers import OUTSIDE, Layers
from forestcast.planning.program import TreeModel
from forestcast.planning.separation import Separator

_WHOLE = 1e-6
_ROUNDS_BETWEEN_HINTS = 10
_ROUNDS_BETWEEN_PURGES = 5


class _Branch(NamedTuple):
    bound: float
    number: int
    banned: tuple[Array, ...] = ()
    """Columns that must be 0."""
    required: tuple[int, ...] = ()
    """Nodes that must be in the tree."""


class _Interrupted(Exception):
    """Time or patience has run out, or the solver has failed."""


def promising_slots(best: Incumbent, layers: Layers, ascent: Ascent) -> Array:
    """Those that a better tree may have."""
    lateness = np.arange(layers.depth) * layers.width
    useful = best.promising[:, None] & (ascent.paid + ascent.reduced <= best.to_beat)
    useful &= lateness + layers.lag[:, None] <= layers.slack.max()
    useful[best.graph.arcs["tail"] == ROOT, 1:] = False
    return np.flatnonzero(useful)


class CutProgram:
    """It holds only the trees that are better than `best`. Now and then `hint` gets the arcs of a fractional one."""

    def __init__(
        self, best: Incumbent, layers: Layers, slots: Array, quotas: list[Quota], hint: Callable[[Array], None]
    ) -> None:
        self._best, self._slots, self._hint, self._terminals = best, slots, hint, terminals_of(best.graph)
        self._model = TreeModel(best.graph, slots // layers.depth, quotas)
        self._model.highs.setOptionValue("presolve", "off")
        self._separator, self._heads = Separator(best.graph, layers, slots), best.graph.arcs["head"][self._model.arcs]
        self._first_cut, self._rounds = self._model.highs.getNumRow(), 0
        self._ruled_out = np.zeros(len(slots), np.bool_)

    def solve(self, first_cuts: Array, until: float, *, patient: bool) -> None:
        """Improve the tree and the bound until they meet, or time runs out. The branch of least bound goes first.

        Unless it is `patient`, it also gives up at the first tree that is late: the layers are then too coarse.
        """
        best, numbers = self._best, itertools.count(1)
        places = np.searchsorted(self._slots, first_cuts)
        kept = np.isin(first_cuts, self._slots)
        self._model.add_rows(1, np.inf, ((first_cuts == OUTSIDE).cumsum()[kept], places[kept], 1))
        branches = [_Branch(0.0, 0)] if np.isin(self._terminals, self._model.nodes).all() else []
        while branches and not best.proven:
            branch = heapq.heappop(branches)
            self._restrict_to(branch)
            try:
                solved = self._cut(branches[0].bound if branches else np.inf, branch.number == 0, until, patient)
            except _Interrupted:
                return
            if solved is not None:
                bound, values = solved
                for banned, required in self._split(values):
                    child = _Branch(bound, next(numbers), (*branch.banned, banned), branch.required + required)
                    heapq.heappush(branches, child)
            if branches:
                best.raise_bound(branches[0].bound)
        best.raise_bound(best.cost)

    def _restrict_to(self, branch: _Branch) -> None:
        highs, nodes, upper = self._model.highs, self._model.nodes, np.where(self._ruled_out, 0.0, 1.0)
        for columns in branch.banned:
            upper[columns] = 0
        highs.changeColsBounds(len(upper), np.arange(len(upper)), np.zeros(len(upper)), upper)
        for row, entered in enumerate(np.isin(nodes, [*self._terminals, *branch.required])):
            highs.changeRowBounds(row, float(entered), 1)

    def _cut(self, elsewhere: float, at_root: bool, until: float, patient: bool) -> tuple[float, Array] | None:
        """Add cuts until none is short. Returns the bound and each arc's value, or None if the branch is settled.

        `elsewhere` is the least bound of the other branches.
        """
        best, model = self._best, self._model
        while (status := model.run(until)) != HighsModelStatus.kInfeasible:
            if status != HighsModelStatus.kOptimal:
                raise _Interrupted
            bound, values = model.highs.getObjectiveValue() * model.unit, model.values()
            best.raise_bound(min(bound, elsewhere))
            self._rounds += 1
            if self._rounds % _ROUNDS_BETWEEN_HINTS == 0:
                self._hint(model.arcs[values > _WHOLE])
            if bound > best.to_beat:
                break
            if at_root:
                reduced = np.array(model.highs.getSolution().col_dual) * model.unit
                self._ruled_out |= (values < _WHOLE) & (bound + reduced > best.to_beat)
            cuts = self._short_cuts(values, until)
            if not all(map(len, cuts)):
                break
            if cuts:
                self._add(cuts)
                continue
            by_arc = np.bincount(model.arcs, values, len(best.graph.arcs))
            if np.abs(by_arc - by_arc.round()).max() > _WHOLE:
                return bound, by_arc
            if (tree := model.timely_tree(np.flatnonzero(by_arc > 0.5))) is not None:
                best.offer(tree)
                break
            if not patient:
                raise _Interrupted
        return None

    def _short_cuts(self, values: Array, until: float) -> list[Array]:
        distinct: dict[bytes, Array] = {}
        for cuts in self._separator.short_cuts(values, self._terminals):
            if time.monotonic() > until:
                raise _Interrupted
            distinct |= {cut.tobytes(): cut for cut in cuts}
        return list(distinct.values())

    def _add(self, cuts: list[Array]) -> None:
        highs = self._model.highs
        if self._rounds % _ROUNDS_BETWEEN_PURGES == 0:
            idle = self._first_cut + np.flatnonzero(np.array(highs.getSolution().row_value[self._first_cut :]) > 1.001)
            highs.deleteRows(len(idle), idle)
        keys = np.repeat(np.arange(len(cuts)), [len(cut) for cut in cuts])
        self._model.add_rows(1, np.inf, (keys, np.concatenate(cuts), 1))

    def _split(self, by_arc: Array) -> list[tuple[Array, tuple[int, ...]]]:
        """Without and with the node that is most in doubt or, if none is, the arc. Each is what to ban and require."""
        heads = self._best.graph.arcs["head"]
        doubt = 0.5 - np.abs(np.bincount(heads, by_arc) - 0.5)
        if doubt.max() > _WHOLE:
            node = int(doubt.argmax())
            return [(np.flatnonzero(self._heads == node), ()), (np.empty(0, np.int64), (node,))]
        arc = np.abs(by_arc - 0.5).argmin()
        own, node = self._model.arcs == arc, int(heads[arc])
        return [(np.flatnonzero(own), ()), (np.flatnonzero((self._heads == node) & ~own), (node,))]
