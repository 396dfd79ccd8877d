"""`refine`: near-optimal trees, each with a bound on how near. Dual ascent gives the bound and shows where cheap trees
lie, two kinds of annealing search there, and what they find is recombined.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from forestcast.errors import Infeasible
from forestcast.planning.admission import allotted, overdrawn
from forestcast.planning.annealing import anneal_paths, random_tree
from forestcast.planning.bound import Incumbent
from forestcast.planning.budget import Budget
from forestcast.planning.ca import ca
from forestcast.planning.compiled import Array
from forestcast.planning.graph import (
    Graph,
    arcs_of,
    cost_of,
    new_graph,
    part_of,
    paths_to,
    serves,
    terminals_of,
    without,
)
from forestcast.planning.labels import NONE
from forestcast.planning.layers import layered, presses, timeless
from forestcast.planning.pa import pa
from forestcast.planning.task import Solution, Task
from forestcast.planning.timetable import anneal_timetable

# The budget at effort 1, in search steps of some tens of nanoseconds each.
_WORK_AT_LEAST = 120_000
_WORK_PER_TERMINAL = 12_000
_WORK_PER_ARC = 100
_MOST_ARCS_COUNTED = 20_000

_ROUNDS = 5

# The shares of the budget.
_ASCENDING, _EXPLORING, _RECOMBINING, _POLISHING = 0.3, 0.5, 0.12, 0.12
_TO_TIMETABLE = 0.75
"""Of each search, where the timetable has done better than key paths."""

# So many steps of these take as long as one of a search for a path.
_ASCENT_STEPS, _TIMETABLE_STEPS = 4, 2

_CORE = 4
"""A round searches among the arcs of least reduced cost: so many times as many as are free."""

# Temperatures, as shares of the cost for each terminal.
_PATHS_HOT, _PATHS_COLD = 0.3, 0.08
_TIMETABLE_HOT, _TIMETABLE_COLD = 0.2, 0.05
_AFTER_TIMETABLE = 0.4
_OUTLIER = 8
"""A link counts towards the temperature with at most so many times the median link's cost."""


def solve(task: Task) -> Solution:
    return refined(task, math.inf)


def refined(task: Task, until: float) -> Solution:
    """Never costlier than PA or CA. The search ends at `until`, by `time.monotonic`."""
    graph, request, starts = task.graph, task.request, [task.construct(pa)]
    with suppress(Infeasible):  # Its search for a way to keep to the quotas was cut short.
        starts.append(task.construct(ca))
    start = min(starts, key=partial(cost_of, graph))
    parents, gap = refine(graph, start, request.effort, request.seed, until)
    bound = max(cost_of(graph, parents) - gap, 0.0)
    if overdrawn(task.quotas, parents):
        parents, _ = refine(allotted(graph, task.quotas, start, parents), start, request.effort, request.seed, until)
    return Solution(parents, bound)


def refine(graph: Graph, start: Array, effort: float, seed: int, until: float) -> tuple[Array, float]:
    """A timely tree that costs no more than `start`, and the most by which it can be above the optimum.

    It stops once the tree is proven. The work is counted, not timed, so the same arguments give the same tree. It
    is at most proportional to `effort`, and linear in the number of terminals.
    """
    best = Incumbent(_less_fixed_costs(graph, start), start)
    steps = _Search(best, effort, seed, until).steps()
    while not best.proven and time.monotonic() < until and (found := next(steps, None)) is not None:
        best.offer(found)
    return best.parents, best.cost - best.lower_bound


def load_kernels(graph: Graph) -> None:
    """Take every step of a short search, which a proof would otherwise end."""
    start = paths_to(graph, graph.fastest, terminals_of(graph))
    list(_Search(Incumbent(graph, start), 0.01, 0, math.inf).steps())


def _less_fixed_costs(graph: Graph, start: Array) -> Graph:
    """A server that every tree must use is free to the search, so that its price cannot sway it."""
    both = arcs_of(start[start == graph.fastest])
    priced = both[(graph.arcs["twin"][both] == NONE) & (graph.arcs["cost"][both] > 0)]
    if not (fixed := [arc for arc in priced if not serves(without(graph, arc))]):
        return graph
    arcs = graph.arcs.copy()
    arcs["cost"][fixed] = 0
    return new_graph(arcs, graph.deadline)


class _Search:
    """One run. Its steps yield trees, and the caller offers each to `best` before it asks for the next."""

    def __init__(self, best: Incumbent, effort: float, seed: int, until: float) -> None:
        self._best, self._graph, self._terminals = best, best.graph, terminals_of(best.graph)
        self._dice, self._shuffler = np.array([seed], np.int64), np.random.default_rng(seed)
        arcs = min(len(self._graph.arcs), _MOST_ARCS_COUNTED)
        self._work = effort * (_WORK_AT_LEAST + _WORK_PER_TERMINAL * len(self._terminals) + _WORK_PER_ARC * arcs)
        self._rounds = max(int(_ROUNDS * math.sqrt(effort)), 1)
        self._until, self._to_timetable = until, 0.0

    def steps(self) -> Iterator[Array]:
        found, share = [], _EXPLORING / self._rounds
        for turn, (free, core) in zip(range(self._rounds), self._ascents(), strict=False):
            yield self._best.parents
            yield (tree := random_tree(free if free and turn % 2 == 0 else self._graph, self._dice))
            part = self._part(core, tree)
            if turn == 0:
                yield (by_paths := self._annealed(part, tree, share / 2, 0.0))
                yield (by_timetable := self._annealed(part, tree, share / 2, 1.0))
                found += [by_paths, by_timetable]
                if cost_of(self._graph, by_timetable) < cost_of(self._graph, by_paths):
                    self._to_timetable = _TO_TIMETABLE
            else:
                found.append(self._annealed(part, tree, share, self._to_timetable))
                yield found[-1]
        union = self._part(np.zeros(len(self._graph.arcs), np.bool_), *found)
        yield self._annealed(union, self._best.parents, _RECOMBINING, self._to_timetable)
        yield self._annealed(self._part(self._best.promising), self._best.parents, _POLISHING, self._to_timetable, 0.5)

    def _ascents(self) -> Iterator[tuple[Graph | None, Array]]:
        """Raise the bound while there is work left for that. Yields the free arcs as a graph, and the core."""
        best, graph, layers = self._best, self._graph, layered(self._graph)
        left, last, timed = _ASCENDING * _ASCENT_STEPS * self._work, 0, False
        order = self._terminals[np.argsort(-layers.slack[self._terminals], kind="stable")]
        free, core = None, best.promising
        while True:
            if left > last:
                ascent = best.ascend(layers if timed else timeless(layers), order, Budget(left, self._until))
                left, last = left - ascent.work, ascent.work
                if ascent.finished and not best.proven:
                    reduced = ascent.reduced.min(axis=1)
                    part = part_of(graph, reduced <= 0)
                    if serves(part):
                        rank = min(int(_CORE * np.count_nonzero(reduced <= 0)), len(reduced) - 1)
                        free, core = part, reduced <= np.partition(reduced, rank)[rank]
                    elif not timed:
                        timed = True
                        continue
            yield free, core & best.promising
            order, timed = self._shuffler.permutation(order), timed or presses(graph, best.parents)

    def _part(self, arcs: Array, *trees: Array) -> Graph:
        arcs[arcs_of(np.concatenate([self._best.parents, *trees]))] = True
        return part_of(self._graph, arcs)

    def _annealed(self, graph: Graph, tree: Array, share: float, to_timetable: float, heat: float = 1.0) -> Array:
        work, unit = share * self._work, heat * self._cost_per_terminal()
        if to_timetable > 0:
            steps = Budget(work * to_timetable * _TIMETABLE_STEPS, self._until)
            tree = anneal_timetable(graph, self._dice, tree, steps, _TIMETABLE_HOT * unit, _TIMETABLE_COLD * unit)
            unit *= _AFTER_TIMETABLE
        if to_timetable < 1:
            steps = Budget(work * (1 - to_timetable), self._until)
            tree = anneal_paths(graph, self._dice, tree, steps, _PATHS_HOT * unit, _PATHS_COLD * unit)
        return tree

    def _cost_per_terminal(self) -> float:
        """Of ordinary links: one that is far costlier than the rest says little of what a move can gain."""
        arcs = self._graph.arcs[arcs_of(self._best.parents)]
        costs = arcs["cost"][(arcs["twin"] != NONE) & (arcs["cost"] > 0)]
        total = np.minimum(costs, _OUTLIER * np.median(costs)).sum() if len(costs) else self._best.cost
        return float(total) / len(self._terminals)
