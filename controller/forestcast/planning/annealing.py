"""Random trees, and simulated annealing by the exchange of key paths: `refine`'s first kind of search."""

import numpy as np

from forestcast.planning.attach import Bias, attach_terminals
from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import Graph, queue_for, terminals_of
from forestcast.planning.labels import NONE, Queue
from forestcast.planning.moves import MOST_ORPHANS, roll, shake
from forestcast.planning.tree import WorkingTree, commit, load, new_tree, undo

_START_NOISE = 0.7
_LEAST_HASTE = 0.3
_START_LABELS = 1
"""A start need not weigh every trade-off between cost and delay, which on a large graph takes longer than annealing."""


def random_tree(graph: Graph, dice: Array) -> Array:
    """Attach the terminals in random order and at noisy prices. The first few hurry, and so lay a fast trunk."""
    parents = np.full(len(graph.deadline), NONE)
    _grow(graph, new_tree(graph), queue_for(graph, _START_LABELS), dice, terminals_of(graph), parents)
    return parents


def anneal_paths(graph: Graph, dice: Array, start: Array, budget: Budget, hot: float, cold: float) -> Array:
    """The cheapest tree met on a walk from `start`, as the temperature falls from `hot` to `cold`."""
    best, orphans = start.copy(), np.empty(MOST_ORPHANS, np.int64)
    tree, queue, least = new_tree(graph), queue_for(graph), np.inf
    for mark in budget.marks():
        least = _anneal(graph, tree, queue, orphans, dice, best, least, mark, hot, np.log(cold / hot) / budget.work)
    return best


@kernel
def _grow(graph: Graph, tree: WorkingTree, queue: Queue, dice: Array, terminals: Array, parents: Array) -> None:
    for place in range(len(terminals)):
        other = int(roll(dice) * (place + 1))
        terminals[place], terminals[other] = terminals[other], terminals[place]
    load(graph, tree, parents)
    few, salt = int(np.sqrt(len(terminals))) + 1, int(roll(dice) * 1e9)
    haste = _LEAST_HASTE + (1 - _LEAST_HASTE) * roll(dice)
    attach_terminals(graph, tree, queue, terminals[:few], Bias(_START_NOISE, salt, NONE, haste))
    attach_terminals(graph, tree, queue, terminals[few:], Bias(_START_NOISE, salt, NONE, 0.0))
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
    least: float,
    mark: float,
    hot: float,
    cooling: float,
) -> float:
    """Walk on until `mark` steps are done. `least` is the cost of `best`, or infinity at the start. Returns it anew."""
    totals, tally = tree.totals[0], queue.tally[0]
    if least == np.inf:
        load(graph, tree, best)
        commit(graph, tree)
        least = totals.cost
    while tally.work < mark:
        # The worst result that will be accepted is drawn first, so that a hopeless search can stop early.
        limit = totals.cost - hot * np.exp(cooling * tally.work) * np.log(1.0 - roll(dice))
        if not shake(graph, tree, queue, orphans, dice, limit):
            undo(graph, tree)
            continue
        commit(graph, tree)
        if totals.cost < least - 1e-12 * abs(least):
            least = totals.cost
            for number in range(len(best)):
                best[number] = tree.nodes[number].parent
    return least
