"""Constrained cheapest paths from the servers, as PA and CA need them (Definition 2 of the paper).

The paper's dynamic program takes a step for each unit of the bound. Label setting does the same job on fractional
delays, in O(K m log n) for at most K labels a node.
"""

import numpy as np

from forestcast.planning.compiled import Array, kernel, step
from forestcast.planning.graph import ROOT, Graph, arcs_of, paths_to, prune, queue_for, terminals_of
from forestcast.planning.labels import NONE, Queue, offer, take


def cheapest_paths(graph: Graph, entries: Array) -> tuple[Array, Array]:
    """Each terminal's cheapest timely path from any of the arcs by which the stream enters the last stage.

    Returns a mask of the paths' arcs, and for each node the entry that its path starts with, or NONE.
    """
    chosen, origin = np.zeros(len(graph.arcs), np.bool_), np.full(len(graph.deadline), NONE, np.int64)
    _spread(graph, queue_for(graph), entries, len(terminals_of(graph)), graph.deadline.copy(), chosen, origin)
    return chosen, origin


def combine(graph: Graph, entries: Array, chosen: Array, origin: Array) -> Array:
    """Make one tree of the chosen arcs, the fastest feed to each entry in use, and the fastest path to each terminal
    that the cap on labels left without an origin."""
    terminals = terminals_of(graph)
    ends = np.concatenate([graph.arcs["tail"][entries[chosen[entries]]], terminals[origin[terminals] == NONE]])
    chosen[arcs_of(paths_to(graph, graph.fastest, ends))] = True
    # A tree that runs through a server which has the stream for nothing is parted there.
    arcs = graph.arcs[entries]
    chosen[entries[(arcs["tail"] == ROOT) & (arcs["cost"] == 0) & (arcs["delay"] == 0)]] = True
    return prune(graph, chosen, graph.arcs["delay"])


@step
def _next_reached(graph: Graph, queue: Queue, wanted: Array) -> int:
    """Search on until a node is reached by the time that `wanted` gives for it. Returns the label, or NONE."""
    first = graph.leaving.first
    while True:
        index = take(queue)
        if index == NONE:
            return NONE
        label = queue.labels[index]
        for number in graph.leaving.arcs[first[label.node] : first[label.node + 1]]:
            arc = graph.arcs[number]
            if label.time + arc.delay <= queue.tally[0].horizon:
                offer(queue, arc.head, label.cost + arc.cost, label.time + arc.delay, number, index)
        if label.time <= wanted[label.node] < np.inf:
            return index


@step
def choose_path(queue: Queue, index: int, chosen: Array) -> int:
    """Mark the arcs of a label's path, and return the first."""
    arc = NONE
    while index != NONE:
        arc, index = queue.labels[index].arc, queue.labels[index].previous
        chosen[arc] = True
    return arc


@kernel
def _spread(
    graph: Graph, queue: Queue, entries: Array, terminals: int, wanted: Array, chosen: Array, origin: Array
) -> None:
    for entry in entries:
        arc = graph.arcs[entry]
        offer(queue, arc.head, 0.0, graph.earliest[arc.tail] + arc.delay, entry, NONE)
    for _ in range(terminals):
        index = _next_reached(graph, queue, wanted)
        if index != NONE:
            terminal = queue.labels[index].node
            wanted[terminal], origin[terminal] = np.inf, choose_path(queue, index, chosen)
