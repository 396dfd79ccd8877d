"""PA, the Partition Algorithm: Algorithm 1 of Ren, Cheng and Guo, Tsinghua Science and Technology 24(2), 2019."""

import numpy as np

from forestcast.planning.compiled import Array, kernel, records
from forestcast.planning.graph import Graph, arcs_of, queue_for
from forestcast.planning.labels import NONE, Queue, clear, offer
from forestcast.planning.paths import cheapest_paths, choose_path, combine, next_reached
from forestcast.planning.task import Solution, Task

_JOINED = records(node=np.int64, arrival=np.float64, floor=np.float64)
"""A member of the spanning tree. No edge from it to a member outside costs less than `floor`."""


def solve(task: Task) -> Solution:
    return Solution(task.construct(pa))


def pa(graph: Graph, entries: Array) -> Array:
    """Give each terminal to the server with the cheapest timely path to it, span each group, and prune the union.

    Finds a timely tree whenever there is one. Makes a few searches for each receiver. Each is O(K m log n) at worst,
    for K labels a node, but most stop at a near neighbour.
    """
    _, origin = cheapest_paths(graph, entries)
    chosen, queue, wanted = np.zeros(len(graph.arcs), np.bool_), queue_for(graph), np.full(len(origin), np.inf)
    for entry in sorted(set(arcs_of(origin).tolist())):
        members = np.flatnonzero(origin == entry)
        wanted[members] = graph.deadline[members]
        _span(graph, queue, entry, wanted, np.zeros(len(members) + 1, _JOINED), graph.arcs["cost"].sum(), chosen)
        origin[members[wanted[members] < np.inf]] = NONE
        wanted[members] = np.inf
    return combine(graph, entries, chosen, origin)


@kernel
def _span(graph: Graph, queue: Queue, entry: int, wanted: Array, joined: Array, dearest: float, chosen: Array) -> None:
    """Prim's algorithm on the complete graph of a server and the `wanted` nodes, whose edges are found as needed.

    An edge is the cheapest path that fits in the time left at the member that it starts from. The server's own
    edge to each member always fits, so the tree cannot get stuck. No path costs more than `dearest`.
    """
    arc, size = graph.arcs[entry], 1
    joined[0].node, joined[0].arrival = arc.head, graph.earliest[arc.tail] + arc.delay
    while size < len(joined):
        member, rival_floor = joined[0], np.inf
        for other in joined[1:size]:
            rival_floor = min(rival_floor, max(other.floor, member.floor))
            member = other if other.floor < member.floor else member
        if member.floor == np.inf:
            return
        # Looking somewhat farther than it must keeps a member from being searched again and again.
        reach = 1.4 * rival_floor if rival_floor > 0 else np.inf
        clear(queue)
        offer(queue, member.node, 0.0, member.arrival, entry, NONE)
        index = next_reached(graph, queue, wanted, reach)
        if index == NONE:
            member.floor = reach if reach < dearest else np.inf
            continue
        label = queue.labels[index]
        member.floor = label.cost
        if label.cost <= rival_floor:
            choose_path(queue, index, chosen)
            wanted[label.node] = np.inf
            joined[size].node, joined[size].arrival = label.node, label.time
            size += 1
