"""CA, the Combination Algorithm: Algorithm 2 of Ren, Cheng and Guo, Tsinghua Science and Technology 24(2), 2019."""

from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph
from forestcast.planning.paths import cheapest_paths, combine
from forestcast.planning.task import Solution, Task


def solve(task: Task) -> Solution:
    return Solution(task.construct(ca))


def ca(graph: Graph, entries: Array) -> Array:
    """Give each terminal its constrained cheapest path from any server, then prune the union to a forest.

    Finds a timely tree whenever there is one. On the paper's problem it costs at most |D| times the optimum for
    |D| receivers (Theorem 3). One search serves all terminals: O(K m log n) for at most K labels a node.
    """
    return combine(graph, entries, *cheapest_paths(graph, entries))
