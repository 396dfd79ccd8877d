"""`refine`: near-optimal trees by simulated annealing from several starts, and recombination of what they find.

The starts are delay-aware insertions in random order. The moves carry the key-path and key-node exchanges of Steiner
tree local search over to trees with deadlines.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from forestcast.errors import Infeasible
from forestcast.planning.admission import allotted, overdrawn
from forestcast.planning.attach import Bias, attach_terminals
from forestcast.planning.ca import ca
from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import Adjacency, Graph, arcs_of, cost_of, queue_for, terminals_of, with_twins
from forestcast.planning.labels import NONE, Queue
from forestcast.planning.moves import MOST_ORPHANS, roll, shake
from forestcast.planning.pa import pa
from forestcast.planning.task import Solution, Task
from forestcast.planning.tree import WorkingTree, commit, load, new_tree, undo

# The budget at effort 1, in search steps of some tens of nanoseconds each.
_WORK_AT_LEAST = 120_000
_WORK_PER_TERMINAL = 12_000
_WORK_PER_ARC = 100
_MOST_ARCS_COUNTED = 20_000

_STARTS = 7
_START_NOISE = 0.8

# The shares of the budget.
_EXPLORING, _RECOMBINING, _POLISHING = 0.65, 0.2, 0.15

# Temperatures, as shares of the cost for each terminal.
_HOT, _COOL, _COLD = 0.5, 0.12, 0.03


def solve(task: Task) -> Solution:
    graph, request, starts = task.graph, task.request, [task.construct(pa)]
    with suppress(Infeasible):  # Its search for a way to keep to the quotas was cut short.
        starts.append(task.construct(ca))
    start = min(starts, key=partial(cost_of, graph))
    parents = refine(graph, start, request.effort, request.seed)
    if overdrawn(task.quotas, parents):
        parents = refine(allotted(graph, task.quotas, start, parents), start, request.effort, request.seed)
    return Solution(parents)


def refine(graph: Graph, start: Array, effort: float, seed: int) -> Array:
    """A timely tree that costs no more than `start`, counting feed, servers and forest alike.

    The work is counted, not timed, so the same arguments give the same tree. It is proportional to `effort`, and
    linear in the number of terminals. There is no guarantee of how near the optimum it comes.
    """
    terminals, tree, queue = terminals_of(graph), new_tree(graph), queue_for(graph)
    orphans, dice, cost = np.empty(MOST_ORPHANS, np.int64), np.array([seed], np.int64), partial(cost_of, graph)
    arcs = min(len(graph.arcs), _MOST_ARCS_COUNTED)
    work = effort * (_WORK_AT_LEAST + _WORK_PER_TERMINAL * len(terminals) + _WORK_PER_ARC * arcs)

    def annealed(within: Graph, parents: Array, share: float, hot: float, cold: float) -> Array:
        best = parents.copy()
        _anneal(within, tree, queue, orphans, dice, best, work * share, hot * unit, cold / hot)
        return best

    starts = [start, *(np.full(len(start), NONE) for _ in range(int(_STARTS * math.sqrt(effort)) - 1))]
    for parents in starts[1:]:
        _grow(graph, tree, queue, dice, terminals, parents)
    unit = min(map(cost, starts)) / len(terminals)
    found = [annealed(graph, parents, _EXPLORING / len(starts), _HOT, _COOL) for parents in starts]
    recombined = annealed(_union(graph, found), min(found, key=cost), _RECOMBINING, _HOT, _COOL / 2)
    return min(start, annealed(graph, recombined, _POLISHING, _COOL, _COLD), key=cost)


def _union(graph: Graph, trees: list[Array]) -> Graph:
    """The graph as the moves would see it if it had only the links of these trees: small, and rich in good ones."""
    used = np.zeros(len(graph.arcs), np.bool_)
    used[arcs_of(np.concatenate(trees))] = True
    arcs = graph.entering.arcs[with_twins(graph, used)[graph.entering.arcs]]
    first = np.searchsorted(graph.arcs["head"][arcs], np.arange(len(graph.entering.first)))
    return graph._replace(entering=Adjacency(first, arcs))


@kernel
def _grow(graph: Graph, tree: WorkingTree, queue: Queue, dice: Array, terminals: Array, parents: Array) -> None:
    """Fill an empty `parents` by attaching the terminals in random order, at noisy prices and in random haste."""
    for place in range(len(terminals)):
        other = int(roll(dice) * (place + 1))
        terminals[place], terminals[other] = terminals[other], terminals[place]
    load(graph, tree, parents)
    attach_terminals(graph, tree, queue, terminals, Bias(_START_NOISE, int(roll(dice) * 1e9), NONE, roll(dice)))
    for number in range(len(parents)):
        parents[number] = tree.nodes[number].parent


@kernel
def _anneal(
    graph: Graph,
    tree: WorkingTree,
    queue: Queue,
    orphans: Array,
    dice: Array,
    best: Array,
    work: float,
    temperature: float,
    cooling: float,
) -> None:
    """Walk on from `best`, and leave there the cheapest tree met. The temperature falls by `cooling` in all."""
    load(graph, tree, best)
    commit(graph, tree)
    totals, tally = tree.totals[0], queue.tally[0]
    least, tally.work = totals.cost, 0
    while tally.work < work:
        # The worst result that will be accepted is drawn first, so that a hopeless search can stop early.
        limit = totals.cost - temperature * cooling ** (tally.work / work) * np.log(1.0 - roll(dice))
        if not shake(graph, tree, queue, orphans, dice, limit):
            undo(graph, tree)
            continue
        commit(graph, tree)
        if totals.cost < least - 1e-12 * abs(least):
            least = totals.cost
            for number in range(len(best)):
                best[number] = tree.nodes[number].parent
