"""PA, the Partition Algorithm: Algorithm 1 of Ren, Cheng and Guo, Tsinghua Science and Technology 24(2), 2019."""

import numpy as np

from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import Graph, arcs_of, queue_for
from forestcast.planning.labels import NONE, Queue, clear, offer
from forestcast.planning.paths import cheapest_paths, choose_path, combine, next_reached, offer_entry


def pa(graph: Graph, entries: Array) -> Array:
    """Give each terminal to the server with the cheapest timely path to it, span each group, and prune the union.

    Finds a timely tree whenever there is one. O(|D| K m log n) at worst for |D| receivers and K labels a node; in
    practice each of the |D| searches stops at a near neighbour.
    """
    _, origin = cheapest_paths(graph, entries)
    chosen, queue = np.zeros(len(graph.arcs), np.bool_), queue_for(graph)
    wanted, arrival = np.full(len(origin), np.inf), np.empty(len(origin))
    for entry in sorted(set(arcs_of(origin).tolist())):
        members = np.flatnonzero(origin == entry)
        wanted[members] = graph.deadline[members]
        _span(graph, queue, entry, members, wanted, arrival, chosen)
        origin[members[wanted[members] < np.inf]] = NONE
        wanted[members] = np.inf
    return combine(graph, entries, chosen, origin)


@kernel
def _span(graph: Graph, queue: Queue, entry: int, members: Array, wanted: Array, arrival: Array, chosen: Array) -> None:
    """Prim's algorithm on the complete graph of the server and its members, whose edges are found as needed.

    An edge is the cheapest path that fits in the time left at the member that it starts from. The server's own
    edge to each member always fits, so the tree cannot get stuck.
    """
    horizon_ms = 0.0
    for member in members:
        horizon_ms = max(horizon_ms, wanted[member])
    for _ in members:
        clear(queue)
        offer_entry(graph, queue, entry)
        for member in members:
            if wanted[member] == np.inf:
                offer(queue, member, 0.0, arrival[member], entry, NONE)
        index = next_reached(graph, queue, wanted, horizon_ms)
        if index == NONE:
            return
        arrival[queue.labels[index].node] = queue.labels[index].time
        choose_path(queue, index, chosen)
