"""`exact`: the optimum with its proof, or else the best tree found in time and a lower bound. Exponential time."""

import time
from functools import partial

import numpy as np

from forestcast.planning.admission import overdrawn
from forestcast.planning.ascent import Ascent
from forestcast.planning.bound import Incumbent
from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array
from forestcast.planning.cuts import CutProgram, promising_slots
from forestcast.planning.flows import flow_arcs, solve_flows
from forestcast.planning.graph import arcs_of, terminals_of, with_twins, without
from forestcast.planning.layers import Layers, layered, presses, timeless
from forestcast.planning.refine import refine, refined
from forestcast.planning.result import Stop
from forestcast.planning.task import Solution, Task

MOST_FLOWS = 50_000
MOST_SLOTS = 1_000_000
"""A larger program is not built. It would take gigabytes, and HiGHS would overrun its time."""

_ASCENTS = 8
_ASCENT_WORK = 40_000_000
_NOTED_SLOTS = 4_000_000
_MANY_ARCS, _MORE_EFFORT = 1000, 10
"""While so many arcs are in question, a better tree rules out more of them than a program would in the same time."""


def solve(task: Task) -> Solution:
    start = refined(task, task.until)
    best, fitted = Incumbent(task.graph, start.parents, start.lower_bound or 0.0), True
    if _goes_on(task, best) and not presses(task.graph, best.parents):
        # If the cheapest of all trees is in time, which it may well be, the far smaller program without time will do.
        fitted = _prove(task, best, timeless(layered(task.graph)), patient=False)
    if fitted and _goes_on(task, best):
        fitted = _prove(task, best, layered(task.graph), patient=True)
    if best.proven:
        return Solution(best.parents, best.cost)
    stop: Stop = "size_limit" if not fitted else "solver_error" if _goes_on(task, best) else "time_limit"
    return Solution(best.parents, best.lower_bound, stop)


def _goes_on(task: Task, best: Incumbent) -> bool:
    return not best.proven and time.monotonic() < task.until


def _prove(task: Task, best: Incumbent, layers: Layers, *, patient: bool) -> bool:
    """Improve the tree and the bound. False if the program would be too large."""
    ascent = _best_ascent(task, best, layers)
    if best.promising.sum() > _MANY_ARCS:
        _search(task, best, _MORE_EFFORT, np.flatnonzero(best.promising))
    if not _goes_on(task, best):
        return True
    # Layers that are wider than a unit let late paths through, which flows do not.
    if layers.width > 1 and (own_arcs := flow_arcs(best, ascent, MOST_FLOWS, task.until)):
        solve_flows(best, own_arcs, task.quotas, task.until)
    elif len(slots := promising_slots(best, layers, ascent)) > MOST_SLOTS:
        return False
    elif _goes_on(task, best):
        program = CutProgram(best, layers, slots, task.quotas, partial(_search, task, best, 1))
        program.solve(ascent.cuts, task.until, patient=patient)
    return True


def _best_ascent(task: Task, best: Incumbent, layers: Layers) -> Ascent:
    shuffler, terminals = np.random.default_rng(task.request.seed), terminals_of(task.graph)

    def ascend() -> Ascent:
        return best.ascend(layers, shuffler.permutation(terminals), Budget(_ASCENT_WORK, task.until), _NOTED_SLOTS)

    found = ascend()
    for _ in range(_ASCENTS - 1):
        if _goes_on(task, best):
            found = max(found, ascend(), key=lambda ascent: ascent.paid)
    return found


def _search(task: Task, best: Incumbent, effort: float, arcs: Array) -> None:
    """Look for a better tree among these links and those of the best."""
    if not _goes_on(task, best):
        return
    chosen = np.zeros(len(task.graph.arcs), np.bool_)
    chosen[arcs] = chosen[arcs_of(best.parents)] = True
    part = without(task.graph, ~with_twins(task.graph, chosen))
    parents, _ = refine(part, best.parents, effort, task.request.seed + 1, task.until)
    if not overdrawn(task.quotas, parents):
        best.offer(parents)
