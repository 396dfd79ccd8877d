"""A rooted directed graph with deadlines, as flat arrays: all that the algorithms know of the problem.

A solution is an array `parents`: for each node the arc that enters it, or NONE.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, kernel, records
from forestcast.planning.labels import EXACT_LABELS, NONE, Queue, clear, new_queue, offer, take

ROOT = 0
ARC = records(cost=np.float64, delay=np.float64, tail=np.int64, head=np.int64, twin=np.int64)
"""`twin` is the same link the other way, if the arc is a link. An arc that may not be used has infinite delay."""

TICK_MS = 2.0**-30
"""Delays are rounded up to this, about a picosecond. Their sums are then exact, in whatever order they are taken."""


class Adjacency(NamedTuple):
    """The arcs at node v are `arcs[first[v] : first[v + 1]]`, cheapest first."""

    first: Array
    arcs: Array


class Graph(NamedTuple):
    arcs: Array
    leaving: Adjacency
    entering: Adjacency
    deadline: Array
    """The latest time at which the stream may reach each node. Nodes where it is finite are the terminals."""
    earliest: Array
    """The least delay from the root to each node."""
    fastest: Array
    """The parents that achieve `earliest`."""


def in_ticks(delay_ms: Array) -> Array:
    return np.ceil(delay_ms / TICK_MS) * TICK_MS


def new_graph(arcs: Array, deadline: Array) -> Graph:
    leaving, entering = (adjacency_of(arcs, end, len(deadline)) for end in ("tail", "head"))
    return Graph(arcs, leaving, entering, deadline, *shortest_paths(arcs, leaving, arcs["delay"]))


def without(graph: Graph, banned: Array) -> Graph:
    """The graph less some arcs, given as a mask or as indices. The others keep their numbers."""
    arcs = graph.arcs.copy()
    arcs["delay"][banned] = np.inf
    earliest, fastest = shortest_paths(arcs, graph.leaving, arcs["delay"])
    return graph._replace(arcs=arcs, earliest=earliest, fastest=fastest)


def part_of(graph: Graph, chosen: Array) -> Graph:
    """The graph as a search sees it if it has only the links of a mask, both ways. Unlike `without`, it is quicker
    to search than the whole."""
    chosen = with_twins(graph, chosen)

    def only_chosen(adjacency: Adjacency) -> Adjacency:
        kept = chosen[adjacency.arcs]
        return Adjacency(np.concatenate([[0], kept.cumsum()])[adjacency.first], adjacency.arcs[kept])

    leaving, entering = only_chosen(graph.leaving), only_chosen(graph.entering)
    return Graph(
        graph.arcs, leaving, entering, graph.deadline, *shortest_paths(graph.arcs, leaving, graph.arcs["delay"])
    )


def terminals_of(graph: Graph) -> Array:
    return np.flatnonzero(graph.deadline < np.inf)


def serves(graph: Graph) -> bool:
    """Whether it holds a timely tree."""
    return bool((graph.earliest <= graph.deadline).all())


def arcs_of(parents: Array) -> Array:
    return parents[parents != NONE]


def cost_of(graph: Graph, parents: Array) -> float:
    return float(graph.arcs["cost"][arcs_of(parents)].sum())


def queue_for(graph: Graph, exact: int = EXACT_LABELS) -> Queue:
    horizon_ms = graph.deadline.max(where=graph.deadline < np.inf, initial=0.0)
    return new_queue(len(graph.deadline), len(graph.arcs), horizon_ms, exact)


def usable(graph: Graph, field: str) -> Array:
    """Each arc's cost or delay, or infinity if it may not be used."""
    return np.where(graph.arcs["delay"] < np.inf, graph.arcs[field], np.inf)


def shortest_paths(arcs: Array, along: Adjacency, lengths: Array, start: int = ROOT) -> tuple[Array, Array]:
    """Dijkstra's distances and parents. Of equally short paths it takes the cheapest.

    It gives the distances from `start` along a graph's `leaving`, and those to `start` along its `entering`.
    """
    distance = np.full(len(along.first) - 1, np.inf)
    distance[start] = 0.0
    return _spread(arcs, along, lengths, distance)


def distances_to(graph: Graph, lengths: Array, tolls: Array) -> Array:
    """For each node, the least sum of a path from it and the toll at that path's end."""
    return _spread(graph.arcs, graph.entering, lengths, tolls.copy())[0]


def along(graph: Graph, parents: Array, lengths: Array) -> Array:
    """The length of each node's path in a tree, or infinity."""
    in_tree = np.full(len(graph.arcs), np.inf)
    in_tree[arcs_of(parents)] = lengths[arcs_of(parents)]
    return shortest_paths(graph.arcs, graph.leaving, in_tree)[0]


def with_twins(graph: Graph, chosen: Array) -> Array:
    """A mask of arcs, with each of its links in both directions."""
    both = chosen.copy()
    both[arcs_of(graph.arcs["twin"][chosen])] = True
    return both


def prune(graph: Graph, chosen: Array, lengths: Array) -> Array:
    """The paper's pruning principle and leaf removal, on a mask of arcs. O(m log n).

    In the union of the chosen links every node keeps the parent that reaches it soonest, by `lengths`. That breaks all
    circles and parts all servers, and no terminal's delay grows. Then the branches that serve no terminal go.
    """
    parents = shortest_paths(graph.arcs, graph.leaving, np.where(with_twins(graph, chosen), lengths, np.inf))[1]
    return paths_to(graph, parents, terminals_of(graph))


def paths_to(graph: Graph, parents: Array, nodes: Array) -> Array:
    """The part of a tree that leads to `nodes`."""
    kept = np.full(len(parents), NONE, np.int64)
    _copy_paths(graph.arcs, parents, nodes.astype(np.int64), kept)
    return kept


def _spread(arcs: Array, along: Adjacency, lengths: Array, distance: Array) -> tuple[Array, Array]:
    parents = np.full(len(distance), NONE)
    _dijkstra(arcs, along, np.array(lengths), new_queue(len(distance), len(arcs)), distance, parents)
    return distance, parents


def adjacency_of(arcs: Array, end: str, nodes: int) -> Adjacency:
    adjacency = Adjacency(np.zeros(nodes + 1, np.int64), np.empty(len(arcs), np.int64))
    _sort_by_node(arcs, np.array(arcs[end]), adjacency)
    return adjacency


@kernel
def _sort_by_node(arcs: Array, ends: Array, adjacency: Adjacency) -> None:
    first = adjacency.first
    for node in ends:
        first[node] += 1
    for node in range(1, len(first)):
        first[node] += first[node - 1]
    for arc in range(len(ends) - 1, -1, -1):
        first[ends[arc]] -= 1
        adjacency.arcs[first[ends[arc]]] = arc
    for unsorted in range(1, len(ends)):
        arc, place = adjacency.arcs[unsorted], unsorted
        while place > first[ends[arc]] and arcs[adjacency.arcs[place - 1]].cost > arcs[arc].cost:
            adjacency.arcs[place] = adjacency.arcs[place - 1]
            place -= 1
        adjacency.arcs[place] = arc


@kernel
def _dijkstra(arcs: Array, along: Adjacency, lengths: Array, queue: Queue, distance: Array, parents: Array) -> None:
    # The queue orders by its first key and then its second: here, by length and then cost.
    clear(queue)
    for node in range(len(distance)):
        if distance[node] < np.inf:
            offer(queue, node, distance[node], 0.0, NONE, NONE)
    while True:
        index = take(queue)
        if index == NONE:
            break
        label = queue.labels[index]
        queue.seen[label.node].to_beat = -np.inf
        parents[label.node] = label.arc
        for arc in along.arcs[along.first[label.node] : along.first[label.node + 1]]:
            other, length = arcs[arc].tail + arcs[arc].head - label.node, label.cost + lengths[arc]
            if length <= distance[other] and length < np.inf:
                distance[other] = length
                offer(queue, other, length, label.time + arcs[arc].cost, arc, index)


@kernel
def _copy_paths(arcs: Array, parents: Array, nodes: Array, kept: Array) -> None:
    for node in nodes:
        while parents[node] != NONE and kept[node] == NONE:
            kept[node] = parents[node]
            node = arcs[parents[node]].tail
