"""PA, the Partition Algorithm: Algorithm 1 of Ren, Cheng and Guo, Tsinghua Science and Technology 24(2), 2019."""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, kernel, records, step
from forestcast.planning.graph import Graph, arcs_of, distances_to, queue_for, usable
from forestcast.planning.labels import EXACT_LABELS, NONE, SPACED_LABELS, Queue, pop, push
from forestcast.planning.paths import cheapest_paths, choose_path, combine
from forestcast.planning.task import Solution, Task

_BEATEN = -2
_MEMBER = records(node=np.int64, arrival=np.float64)


class _Fronts(NamedTuple):
    """For each node, a linked list of the labels that no other beats on both cost and time, cheapest first."""

    first: Array
    following: Array
    """By label. _BEATEN for one that has left its list."""


class _Outlook(NamedTuple):
    """What lies between each node and the members that are yet to join. It stays true, if less sharp, as they do."""

    cost: Array
    """No path to one costs less."""
    latest: Array
    """After this time no path reaches one in time."""


def solve(task: Task) -> Solution:
    return Solution(task.construct(pa))


def pa(graph: Graph, entries: Array) -> Array:
    """Give each terminal to the server with the cheapest timely path to it, span each group, and prune the union.

    Finds a timely tree whenever there is one. One search spans each group: a receiver that joins the tree becomes
    one more of its starts, and only the nodes that it is nearer to are labelled again.
    """
    _, origin = cheapest_paths(graph, entries)
    chosen, queue, wanted = np.zeros(len(graph.arcs), np.bool_), queue_for(graph), np.full(len(origin), np.inf)
    fronts = _Fronts(np.full(len(origin), NONE), np.empty(len(queue.labels), np.int64))
    blind = _Outlook(np.zeros(len(origin)), np.full(len(origin), queue.tally[0]["horizon"]))
    for entry in sorted(set(arcs_of(origin).tolist())):
        members, arc = np.flatnonzero(origin == entry), graph.arcs[entry]
        wanted[members] = graph.deadline[members]
        joined = np.empty(len(members) + 1, _MEMBER)
        joined[0] = arc["head"], graph.earliest[arc["tail"]] + arc["delay"]
        before, size = 0, _span(graph, queue, fronts, blind, entry, wanted, joined, 1, chosen)
        while before < size < len(joined):
            outlook = _outlook(graph, wanted)
            before, size = size, _span(graph, queue, fronts, outlook, entry, wanted, joined, size, chosen)
        origin[members[wanted[members] < np.inf]] = NONE
        wanted[members] = np.inf
    return combine(graph, entries, chosen, origin)


def _outlook(graph: Graph, wanted: Array) -> _Outlook:
    waits = wanted < np.inf
    cost = distances_to(graph, usable(graph, "cost"), np.where(waits, 0.0, np.inf))
    return _Outlook(cost, -distances_to(graph, graph.arcs["delay"], np.where(waits, -wanted, np.inf)))


@kernel
def _span(
    graph: Graph,
    queue: Queue,
    fronts: _Fronts,
    outlook: _Outlook,
    entry: int,
    wanted: Array,
    joined: Array,
    size: int,
    chosen: Array,
) -> int:
    """Prim's algorithm on the complete graph of a server and the `wanted` nodes, whose edges are found as needed.

    An edge is the cheapest path that fits in the time left at the member that it starts from. The server's own
    edge to each member always fits, so the tree cannot get stuck. As in A*, a label's cost includes its outlook.

    It goes on from the first `size` of `joined` until the queue is full, and returns how many have joined by then.
    """
    tally, size_at_start = queue.tally[0], size
    for label in queue.labels[: tally.made]:
        fronts.first[label.node] = NONE
    tally.made = tally.waiting = 0
    for member in joined[:size]:
        if member.arrival <= outlook.latest[member.node]:
            _offer(queue, fronts, member.node, outlook.cost[member.node], member.arrival, entry, NONE)
    while tally.waiting and size < len(joined) and (tally.made < len(queue.labels) or size == size_at_start):
        index = pop(queue)
        label = queue.labels[index]
        if fronts.following[index] == _BEATEN:
            continue
        if label.time <= wanted[label.node] < np.inf:
            choose_path(queue, index, chosen)
            wanted[label.node], joined[size].node, joined[size].arrival = np.inf, label.node, label.time
            size += 1
            if label.cost > 0:
                _offer(queue, fronts, label.node, 0.0, label.time, entry, NONE)
                continue
        paid = label.cost - outlook.cost[label.node]
        for number in graph.leaving.arcs[graph.leaving.first[label.node] : graph.leaving.first[label.node + 1]]:
            arc = graph.arcs[number]
            if label.time + arc.delay <= outlook.latest[arc.head]:
                cost = paid + arc.cost + outlook.cost[arc.head]
                _offer(queue, fronts, arc.head, cost, label.time + arc.delay, number, index)
    return size


@step
def _offer(queue: Queue, fronts: _Fronts, node: int, cost: float, time: float, arc: int, previous: int) -> None:
    """As `labels.offer`, with the same cap, for a search whose labels do not come in order of cost."""
    labels, tally = queue.labels, queue.tally[0]
    before, after, cheaper = NONE, fronts.first[node], 0
    while after != NONE and labels[after].cost <= cost:
        cheaper += 1
        if labels[after].time - (tally.horizon / SPACED_LABELS if cheaper >= EXACT_LABELS else 0.0) <= time:
            return
        if labels[after].cost == cost:
            break
        before, after = after, fronts.following[after]
    if tally.made == len(labels):
        return
    while after != NONE and labels[after].time >= time:
        beaten, after = after, fronts.following[after]
        fronts.following[beaten] = _BEATEN
    fronts.following[tally.made] = after
    if before == NONE:
        fronts.first[node] = tally.made
    else:
        fronts.following[before] = tally.made
    push(queue, node, cost, time, arc, previous)
