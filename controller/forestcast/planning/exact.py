"""`exact`: the optimum with its proof, or else the best tree found in time and a lower bound."""

import math
import time
from typing import NamedTuple

import numpy as np

from forestcast.planning import refine
from forestcast.planning.admission import Quota
from forestcast.planning.ascent import dual_ascent
from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, cost_of, paths_to, shortest_paths, terminals_of, usable
from forestcast.planning.program import Program, grain_of
from forestcast.planning.task import Solution, Task

MOST_FLOWS = 300_000
"""A program with more flow variables is not built. It would take gigabytes, and HiGHS would overrun its time."""
_MOST_PAIRS = 200_000_000
"""Of a terminal and an arc: each takes a byte."""
_TOLERANCE = 1e-9


class Proof(NamedTuple):
    parents: Array
    lower_bound: float
    optimal: bool


def solve(task: Task) -> Solution:
    proof = exact(task.graph, task.quotas, refine.solve(task).parents, task.until)
    return Solution(proof.parents, proof.lower_bound)


def exact(graph: Graph, quotas: list[Quota], start: Array, until: float) -> Proof:
    """Improve on the tree `start` and prove it, stopping when `time.monotonic` reaches `until`. Exponential time.

    Each terminal's flow gets only the arcs that are on some timely path to it, and that dual ascent cannot rule out
    of every tree cheaper than `start`. Often none is left to decide, and no program is needed.
    """
    terminals, costs = terminals_of(graph), usable(graph, "cost")
    grain = grain_of(costs[costs < np.inf])

    def judged(parents: Array, bound: float) -> Proof:
        cost, bound = cost_of(graph, parents), bound * (1 - _TOLERANCE)
        bound = grain * math.ceil(bound / grain - 1e-6) if grain else bound
        return Proof(parents, cost, True) if bound >= cost * (1 - 2 * _TOLERANCE) else Proof(parents, bound, False)

    proof = judged(start, shortest_paths(graph.arcs, graph.leaving, costs)[0][terminals].max())
    if proof.optimal or (timely := _timely_arcs(graph, terminals, until)) is None:
        return proof
    paid, reduced = dual_ascent(graph, terminals, timely)
    proof = judged(start, max(paid, proof.lower_bound))
    room = cost_of(graph, start) * (1 + _TOLERANCE) - grain - paid
    if proof.optimal or (own_arcs := _promising_arcs(graph, terminals, timely, reduced, room, start, until)) is None:
        return proof

    program = Program(graph, terminals, own_arcs, quotas)
    while (left_s := until - time.monotonic()) > 0:
        parents, bound, finished = program.solve(start, left_s)
        bound = max(cost_of(graph, parents) if finished else bound, proof.lower_bound)
        if not len(late := _late_path(graph, parents, terminals)):
            return judged(parents if cost_of(graph, parents) < cost_of(graph, start) else start, bound)
        # Late by less than the solver's tolerance.
        program.allow_at_most(len(late) - 1, late)
        proof = judged(start, bound)
    return proof


def _through(graph: Graph, lengths: Array, terminal: int, from_root: Array) -> Array:
    """For each arc, the length of the shortest way from the root over that arc to the terminal."""
    onward = shortest_paths(graph.arcs, graph.entering, lengths, terminal)[0]
    return from_root[graph.arcs["tail"]] + lengths + onward[graph.arcs["head"]]


def _timely_arcs(graph: Graph, terminals: Array, until: float) -> Array | None:
    """A mask of arcs for each terminal. None if time or memory would run out."""
    if len(terminals) * len(graph.arcs) > _MOST_PAIRS:
        return None
    timely = np.empty((len(terminals), len(graph.arcs)), np.bool_)
    for mask, terminal in zip(timely, terminals, strict=True):
        if time.monotonic() > until:
            return None
        delays = np.where(graph.arcs["tail"] == terminal, np.inf, graph.arcs["delay"])
        mask[:] = _through(graph, delays, terminal, graph.earliest) <= graph.deadline[terminal]
    return timely


def _promising_arcs(
    graph: Graph, terminals: Array, timely: Array, reduced: Array, room: float, start: Array, until: float
) -> list[Array] | None:
    """For each terminal, its path in `start` and the timely arcs of paths whose reduced cost is within `room`."""
    own_arcs, flows = [], 0
    for mask, terminal in zip(timely, terminals, strict=True):
        lengths = np.where(mask, reduced, np.inf)
        promising = _through(graph, lengths, terminal, shortest_paths(graph.arcs, graph.leaving, lengths)[0]) <= room
        promising[arcs_of(paths_to(graph, start, np.array([terminal])))] = True
        own_arcs.append(np.flatnonzero(promising))
        flows += len(own_arcs[-1])
        if flows > MOST_FLOWS or time.monotonic() > until:
            return None
    return own_arcs


def _late_path(graph: Graph, parents: Array, terminals: Array) -> Array:
    """The arcs to one terminal that the tree serves late. Empty if there is none."""
    delays = np.full(len(graph.arcs), np.inf)
    delays[arcs_of(parents)] = graph.arcs["delay"][arcs_of(parents)]
    late = shortest_paths(graph.arcs, graph.leaving, delays)[0][terminals] > graph.deadline[terminals]
    return arcs_of(paths_to(graph, parents, terminals[late][:1]))
