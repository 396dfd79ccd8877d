"""A lower bound by dual ascent (Wong, Mathematical Programming 28, 1984), made aware of deadlines.

A terminal's path must enter every set of nodes that holds the terminal and not the root, and must do so by an arc
that is timely for it. Paying for the cheapest such arc, and taking that much off all of them, leaves reduced costs
such that any tree costs at least the total paid plus the reduced costs of its own arcs.
"""

import numpy as np

from forestcast.planning.compiled import Array, kernel, step
from forestcast.planning.graph import ROOT, Graph

_WORK = 300_000_000


def dual_ascent(graph: Graph, terminals: Array, timely: Array) -> tuple[float, Array]:
    """The bound and the reduced costs. `timely[t, a]` says whether arc a may be on the path of the t-th terminal."""
    reduced, nodes = graph.arcs["cost"].copy(), len(graph.deadline)
    scratch = np.zeros(nodes, np.bool_), np.empty(nodes, np.int64), np.empty(len(reduced), np.int64)
    return _ascend(graph, terminals, timely, reduced, np.zeros(len(terminals)), *scratch), reduced


@kernel
def _ascend(
    graph: Graph, terminals: Array, timely: Array, reduced: Array, sizes: Array, inside: Array, found: Array, cut: Array
) -> float:
    """Always raise the terminal whose cut was last seen smallest, since that spends the fewest arcs."""
    paid, work = 0.0, 0
    while work < _WORK:
        turn = 0
        for other in range(len(sizes)):
            turn = other if sizes[other] < sizes[turn] else turn
        if sizes[turn] == np.inf:
            break
        size, steps = _find_cut(graph, terminals[turn], timely[turn], reduced, inside, found, cut)
        work += steps + len(sizes)
        if 0 < size <= sizes[turn]:
            price = np.inf
            for arc in cut[:size]:
                price = min(price, reduced[arc])
            for arc in cut[:size]:
                reduced[arc] -= price
            paid += price
        sizes[turn] = size if size else np.inf
    return paid


@step
def _find_cut(
    graph: Graph, terminal: int, timely: Array, reduced: Array, inside: Array, found: Array, cut: Array
) -> tuple[int, int]:
    """List in `cut` the timely arcs into the nodes that reach the terminal for free: none, if the root is one.

    Returns their number, and the work done.
    """
    found[0], inside[terminal] = terminal, True
    done, count, priced, steps = 0, 1, 0, 0
    while done < count and not inside[ROOT]:
        for arc in graph.entering.arcs[graph.entering.first[found[done]] : graph.entering.first[found[done] + 1]]:
            tail = graph.arcs[arc].tail
            steps += 1
            if timely[arc] and not inside[tail]:
                if reduced[arc] > 0:
                    cut[priced] = arc
                    priced += 1
                else:
                    found[count], inside[tail] = tail, True
                    count += 1
        done += 1
    size = 0
    for arc in cut[: 0 if inside[ROOT] else priced]:
        if not inside[graph.arcs[arc].tail]:
            cut[size] = arc
            size += 1
    for node in found[:count]:
        inside[node] = False
    return size, steps
