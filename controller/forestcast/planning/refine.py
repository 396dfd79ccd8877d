"""`refine`: near-optimal trees, each with a bound on how near. Dual ascent gives the bound and shows where cheap trees
lie, two kinds of annealing search there, and what they find is recombined.
"""

import math
import time
from contextlib import suppress
from functools import partial

from forestcast.errors import Infeasible
from forestcast.planning.admission import allotted, overdrawn
from forestcast.planning.bound import Incumbent
from forestcast.planning.ca import ca
from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, cost_of, new_graph, paths_to, serves, terminals_of, without
from forestcast.planning.labels import NONE
from forestcast.planning.pa import pa
from forestcast.planning.rounds import Rounds
from forestcast.planning.task import Solution, Task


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
    steps = Rounds(best, effort, seed, until).steps()
    while not best.proven and time.monotonic() < until and (found := next(steps, None)) is not None:
        best.offer(found)
    return best.parents, best.cost - best.lower_bound


def load_kernels(graph: Graph) -> None:
    """Take every step of a short search, which a proof would otherwise end."""
    start = paths_to(graph, graph.fastest, terminals_of(graph))
    list(Rounds(Incumbent(graph, start), 1, 0, math.inf).steps())


def _less_fixed_costs(graph: Graph, start: Array) -> Graph:
    """A server that every tree must use is free to the search, so that its price cannot sway it."""
    both = arcs_of(start[start == graph.fastest])
    priced = both[(graph.arcs["twin"][both] == NONE) & (graph.arcs["cost"][both] > 0)]
    if not (fixed := [arc for arc in priced if not serves(without(graph, arc))]):
        return graph
    arcs = graph.arcs.copy()
    arcs["cost"][fixed] = 0
    return new_graph(arcs, graph.deadline)
