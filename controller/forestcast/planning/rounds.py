"""The course of `refine`'s search. Each round has a dual ascent, a start on what that left free, and some annealing.
Then what the rounds found is recombined, and the best tree polished.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forestcast.planning.annealing import anneal_paths, random_tree
from forestcast.planning.ascent import Ascent
from forestcast.planning.bound import Incumbent
from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, cost_of, part_of, serves, terminals_of
from forestcast.planning.labels import NONE
from forestcast.planning.layers import Layers, layered, presses, timeless
from forestcast.planning.timetable import anneal_timetable
from forestcast.planning.unrolled import Unrolled

# The budget at effort 1, in steps of a search for a path, of some tens of nanoseconds each.
_WORK_AT_LEAST = 120_000
_WORK_PER_TERMINAL = 12_000
_WORK_PER_ARC = 100
_MOST_ARCS_COUNTED = 20_000

# So many steps of these take as long as one of those.
_ASCENT_STEPS, _TIMETABLE_STEPS = 4, 2

_ROUNDS = 5
_ASCENDING, _ASCENDING_TO_UNROLL = 0.2, 0.4
"""Shares of the budget. An ascent that was begun within the first may go on to the second, if it can be unrolled."""
_CORE = 4
"""A round searches among the arcs of least reduced cost: so many times as many as are free."""
_TO_TIMETABLE = 0.75
"""Of each phase, where the timetable has done better than key paths."""
_UNSETTLED_SHARE, _UNSETTLED_TERMINALS = 0.015, 2
"""If recombining saves this share of the cost, and what so many terminals cost, the rounds were far too short."""
_DOUBTFUL_GAP, _AVERAGING_TERMINALS = 0.015, 100
"""Where slots can be unrolled the bound is sharp, so a gap of this much is likely to be the tree's fault.
Among so many terminals, though, luck averages out, and another pass finds much the same."""
_WIDE_GAP, _MANY_TERMINALS = 0.08, 16
"""A bound so far off, with no deadline to blame, marks a problem of countless near-equal trees and no good lead."""
_OUTLIER = 8
"""A link counts towards the temperature with at most so many times the median link's cost."""


class _Phase(NamedTuple):
    """A share of the budget, and the first and last temperatures as shares of the cost for each terminal."""

    share: float
    hot: float
    cold: float


# These three are shared among the rounds.
_EXPLORING = _Phase(0.38, 0.3, 0.08)
_EXPLORING_UNROLLED = _Phase(0.08, 0.3, 0.08)
_SETTLING = _Phase(0.2, 0.075, 0.02)

_RECOMBINING = _Phase(0.1, 0.3, 0.04)
_RECOMBINING_LONGER = _Phase(0.5, 0.45, 0.035)
_ROAMING = _Phase(2.0, 0.2, 0.06)
_POLISHING = _Phase(0.08, 0.15, 0.016)
_POLISHING_LONGER = _Phase(0.6, 0.2, 0.02)

# The timetable's temperatures as shares of those, and then those of the key paths that follow it.
_TIMETABLE_HEAT, _HEAT_AFTER_TIMETABLE = 0.65, 0.4


class _Lead(NamedTuple):
    """Where an ascent suggests that cheap trees lie."""

    paid: float
    core: Array
    free: Graph | None = None
    """The links that it left free, if they hold a timely tree."""
    unrolled: Unrolled | None = None
    """The slots that it left free, where a layer is one unit wide. They also tell when each node gets the stream."""


class Rounds:
    """One search. Its steps yield trees, and the caller offers each to `best` before it asks for the next."""

    def __init__(self, best: Incumbent, effort: float, seed: int, until: float) -> None:
        self._best, self._graph, self._terminals = best, best.graph, terminals_of(best.graph)
        self._dice, self._shuffler = np.array([seed], np.int64), np.random.default_rng(seed)
        arcs = min(len(self._graph.arcs), _MOST_ARCS_COUNTED)
        self._work = effort * (_WORK_AT_LEAST + _WORK_PER_TERMINAL * len(self._terminals) + _WORK_PER_ARC * arcs)
        self._rounds = max(int(_ROUNDS * math.sqrt(effort)), 1)
        self._until, self._to_timetable, self._unrolled = until, 0.0, False

    def steps(self) -> Iterator[Array]:
        yield from self._pass()
        if self._unrolled and len(self._terminals) < _AVERAGING_TERMINALS and self._is_above(_DOUBTFUL_GAP):
            yield from self._pass()

    def _is_above(self, gap: float) -> bool:
        return self._best.cost > self._best.lower_bound * (1 + gap)

    def _pass(self) -> Iterator[Array]:
        best, found = self._best, []
        for turn, lead in zip(range(self._rounds), self._leads(), strict=False):
            yield best.parents  # The ascent may have proven it.
            tree, phase = self._start(lead, turn)
            yield tree
            part = self._part(lead.core & best.promising, tree)
            if turn == 0:
                yield (by_paths := self._annealed(part, tree, phase, 0.0, 2 * self._rounds))
                yield (by_timetable := self._annealed(part, tree, phase, 1.0, 2 * self._rounds))
                found += [by_paths, by_timetable]
                if cost_of(self._graph, by_timetable) < cost_of(self._graph, by_paths):
                    self._to_timetable = _TO_TIMETABLE
            else:
                found.append(self._annealed(part, tree, phase, self._to_timetable, self._rounds))
                yield found[-1]
        yield from self._finish(found)

    def _finish(self, found: list[Array]) -> Iterator[Array]:
        best = self._best
        union, before = self._part(np.zeros(len(self._graph.arcs), np.bool_), *found), best.cost
        yield self._annealed(union, best.parents, _RECOMBINING, self._to_timetable)
        if best.cost < before * (1 - max(_UNSETTLED_SHARE, _UNSETTLED_TERMINALS / len(self._terminals))):
            yield self._annealed(union, best.parents, _RECOMBINING_LONGER, self._to_timetable)
            yield self._annealed(self._part(best.promising), best.parents, _POLISHING_LONGER, self._to_timetable)
        if (
            len(self._terminals) >= _MANY_TERMINALS
            and self._is_above(_WIDE_GAP)
            and not presses(self._graph, best.parents)
        ):
            yield self._annealed(self._part(best.promising), best.parents, _ROAMING, 0.5)
        yield self._annealed(self._part(best.promising), best.parents, _POLISHING, self._to_timetable)

    def _leads(self) -> Iterator[_Lead]:
        """Raise the bound while there is work left for that. Ascents ignore time until it is seen to matter."""
        best, layers, steps = self._best, layered(self._graph), _ASCENT_STEPS * self._work
        order = self._terminals[np.argsort(-layers.slack[self._terminals], kind="stable")]
        lead, spent, last, timed = _Lead(0.0, best.promising), 0, 0, False
        most = (_ASCENDING_TO_UNROLL if layers.width == 1 else _ASCENDING) * steps
        while True:
            if spent + last < _ASCENDING * steps:
                ascent = best.ascend(layers if timed else timeless(layers), order, Budget(most - spent, self._until))
                spent, last = spent + ascent.work, ascent.work
                if ascent.finished and not best.proven:
                    if new := self._lead(ascent, layers, lead):
                        lead = new
                    elif not timed:
                        timed, last = True, 0
                        continue
            yield lead
            order, timed = self._shuffler.permutation(order), timed or presses(self._graph, best.parents)

    def _lead(self, ascent: Ascent, layers: Layers, old: _Lead) -> _Lead | None:
        """None if what the ascent left free is too slow."""
        if old.unrolled and ascent.paid < 0.99 * old.paid:
            return old
        reduced = ascent.reduced.min(axis=1)
        if not serves(free := part_of(self._graph, reduced <= 0)):
            return None
        rank = min(_CORE * int(np.count_nonzero(reduced <= 0)), len(reduced) - 1)
        lead = _Lead(ascent.paid, reduced <= np.partition(reduced, rank)[rank], free)
        if layers.width == 1 < ascent.reduced.shape[1]:
            return lead._replace(unrolled=Unrolled(self._graph, layers, ascent.reduced <= 0))
        return lead

    def _start(self, lead: _Lead, turn: int) -> tuple[Array, _Phase]:
        """A tree, and how to anneal it. One that has its times from the ascent would lose them in much heat."""
        if lead.unrolled and serves(graph := lead.unrolled.graph):
            found = self._annealed(graph, random_tree(graph, self._dice), _EXPLORING_UNROLLED, 0.0, self._rounds)
            if (tree := lead.unrolled.rolled_up(found)) is not None:
                self._unrolled = True
                return tree, _SETTLING
        return random_tree(lead.free if lead.free and turn % 2 == 0 else self._graph, self._dice), _EXPLORING

    def _part(self, arcs: Array, *trees: Array) -> Graph:
        """The links of a mask, which is changed, with those of the best tree and of these."""
        arcs[arcs_of(np.concatenate([self._best.parents, *trees]))] = True
        return part_of(self._graph, arcs)

    def _annealed(self, graph: Graph, tree: Array, phase: _Phase, to_timetable: float, parts: int = 1) -> Array:
        """With one of so many `parts` of the phase's work."""
        work, unit = phase.share * self._work / parts, self._cost_per_terminal()
        if to_timetable > 0:
            budget, heat = Budget(work * to_timetable * _TIMETABLE_STEPS, self._until), unit * _TIMETABLE_HEAT
            tree = anneal_timetable(graph, self._dice, tree, budget, phase.hot * heat, phase.cold * heat)
            unit *= _HEAT_AFTER_TIMETABLE
        if to_timetable < 1:
            budget = Budget(work * (1 - to_timetable), self._until)
            tree = anneal_paths(graph, self._dice, tree, budget, phase.hot * unit, phase.cold * unit)
        return tree

    def _cost_per_terminal(self) -> float:
        """Of ordinary links: one that is far costlier than the rest says little of what a move can gain."""
        arcs = arcs_of(self._best.parents)
        costs = self._graph.arcs["cost"][arcs[self._graph.arcs["twin"][arcs] != NONE]]
        costs = np.sort(costs[costs > 0])
        total = np.minimum(costs, _OUTLIER * costs[len(costs) // 2]).sum() if len(costs) else self._best.cost
        return float(total) / len(self._terminals)
