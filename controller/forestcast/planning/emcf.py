"""E-MCF, the paper's delay-blind baseline: Guo, Teng, Hu, Xie and Ren, Computer Networks 127, 2017."""

import numpy as np

from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, paths_to, prune, shortest_paths, terminals_of, usable
from forestcast.planning.labels import NONE
from forestcast.planning.task import Solution, Task

_SHARED_ABOVE = 3


def solve(task: Task) -> Solution:
    return Solution(task.construct(emcf))


def emcf(graph: Graph, entries: Array) -> Array:
    """The minimum spanning forest of the shortest-path closure of servers, receivers and shared nodes, expanded.

    Ignores delay altogether, and feeds each server by its cheapest path. O(k m log n) for k nodes in the closure.
    """
    arcs = graph.arcs
    costs = usable(graph, "cost")
    feed_costs, feeds = shortest_paths(arcs, graph.leaving, costs)
    entries = entries[feed_costs[arcs["tail"][entries]] + costs[entries] < np.inf]
    servers = arcs["head"][entries]
    members = np.union1d(servers, terminals_of(graph))
    closure = np.union1d(members, _shared_nodes(graph, costs, members))

    chosen = np.zeros(len(arcs), np.bool_)
    feeding = np.concatenate([entries, arcs_of(paths_to(graph, feeds, arcs["tail"][entries]))])
    chosen[feeding] = True
    joined_to = _spanning_forest(graph, costs, closure, servers)
    for node in np.unique(joined_to[joined_to != NONE]):
        parents = shortest_paths(arcs, graph.leaving, costs, node)[1]
        chosen[arcs_of(paths_to(graph, parents, closure[joined_to == node]))] = True
    # With the feeds free, each server keeps its own tree.
    costs[feeding] = 0
    return prune(graph, chosen, costs)


def _shared_nodes(graph: Graph, costs: Array, members: Array) -> Array:
    """Inner nodes of the members' shortest paths that are adjacent to more than three other such nodes."""
    inner = np.zeros(len(graph.deadline), np.bool_)
    for place, member in enumerate(members[:-1]):
        parents = shortest_paths(graph.arcs, graph.leaving, costs, member)[1]
        inner |= paths_to(graph, parents, members[place + 1 :]) != NONE
    inner[members] = False
    tails, heads = graph.arcs["tail"], graph.arcs["head"]
    among = inner[tails] & inner[heads] & (costs < np.inf)
    pairs = np.unique(tails[among] * len(inner) + heads[among])  # Parallel links make one neighbour.
    return np.flatnonzero(np.bincount(pairs // len(inner)) > _SHARED_ABOVE)


def _spanning_forest(graph: Graph, costs: Array, closure: Array, servers: Array) -> Array:
    """For each node of the closure, the node that it hangs from, or NONE.

    This is Prim's algorithm started from all servers at once. It gives the same forest as taking the minimum
    spanning tree and cutting the dearest edge between connected servers until none are connected.
    """
    price = np.where(np.isin(closure, servers), -1.0, np.inf)
    joined_to, outside = np.full(len(closure), NONE), np.ones(len(closure), np.bool_)
    while price[nearest := price.argmin()] < np.inf:
        price[nearest], outside[nearest] = np.inf, False
        distance = shortest_paths(graph.arcs, graph.leaving, costs, closure[nearest])[0][closure]
        nearer = outside & (distance < price)
        price[nearer], joined_to[nearer] = distance[nearer], closure[nearest]
    return joined_to
