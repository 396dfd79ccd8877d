"""A tree that kernels edit in place, with undo. An edit takes time in proportion to the subtrees that it moves.

A subtree that has been cut off is an orphan. Its nodes have no arrival time, and each knows the time by which it
`needs` the stream to serve all that hangs below it.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, records, step
from forestcast.planning.graph import ROOT, Graph
from forestcast.planning.labels import NONE

_NODE = records(
    arrival=np.float64,
    needs=np.float64,
    needs_next=np.float64,  # What it would need without its most pressing child.
    needs_above=np.float64,  # What it would need to serve the rest of its orphan backwards, through its parent.
    old_arrival=np.float64,
    parent=np.int64,  # An arc.
    old_parent=np.int64,
    child=np.int64,
    next_sibling=np.int64,
    previous_sibling=np.int64,
    touched=np.bool_,
    searching=np.bool_,
)
_TOTALS = records(cost=np.float64, touched=np.int64)


class WorkingTree(NamedTuple):
    nodes: Array
    totals: Array
    touched: Array
    """The nodes changed since the last `commit`."""
    listed: Array
    """Where `list_subtree` puts its answer."""


def new_tree(graph: Graph) -> WorkingTree:
    """The root alone."""
    size = len(graph.deadline)
    nodes = np.zeros(size, _NODE)
    nodes["parent"] = nodes["child"] = NONE
    nodes["needs"] = graph.deadline
    nodes["arrival"][ROOT + 1 :] = np.inf
    return WorkingTree(nodes, np.zeros(1, _TOTALS), np.empty(size, np.int64), np.empty(size, np.int64))


@step
def touch(tree: WorkingTree, number: int) -> None:
    node, totals = tree.nodes[number], tree.totals[0]
    if not node.touched:
        node.touched, node.old_parent, node.old_arrival = True, node.parent, node.arrival
        tree.touched[totals.touched] = number
        totals.touched += 1


@step
def set_parent(graph: Graph, tree: WorkingTree, number: int, arc: int) -> None:
    """Make `arc`, which may be NONE, the way into a node. Times are left to the caller."""
    touch(tree, number)
    nodes, node = tree.nodes, tree.nodes[number]
    if node.parent != NONE:
        tree.totals[0].cost -= graph.arcs[node.parent].cost
        if node.previous_sibling == NONE:
            nodes[graph.arcs[node.parent].tail].child = node.next_sibling
        else:
            nodes[node.previous_sibling].next_sibling = node.next_sibling
        if node.next_sibling != NONE:
            nodes[node.next_sibling].previous_sibling = node.previous_sibling
    node.parent = arc
    if arc != NONE:
        tree.totals[0].cost += graph.arcs[arc].cost
        above = nodes[graph.arcs[arc].tail]
        node.previous_sibling, node.next_sibling = NONE, above.child
        if above.child != NONE:
            nodes[above.child].previous_sibling = number
        above.child = number


@step
def list_subtree(tree: WorkingTree, top: int) -> int:
    """Put the nodes from `top` down in `tree.listed`, parents before children, and return how many they are."""
    tree.listed[0], done, size = top, 0, 1
    while done < size:
        child = tree.nodes[tree.listed[done]].child
        while child != NONE:
            tree.listed[size], size, child = child, size + 1, tree.nodes[child].next_sibling
        done += 1
    return size


@step
def retime(graph: Graph, tree: WorkingTree, top: int) -> None:
    """Set the arrival times from `top` down, after its parent has changed."""
    for number in tree.listed[: list_subtree(tree, top)]:
        touch(tree, number)
        node = tree.nodes[number]
        arc = graph.arcs[node.parent]
        node.arrival, node.needs = tree.nodes[arc.tail].arrival + arc.delay, graph.deadline[number]


@step
def trim(graph: Graph, tree: WorkingTree, number: int) -> None:
    """Remove a leaf that is no terminal, and then its parent if that has become one, and so on."""
    while tree.nodes[number].child == NONE and graph.deadline[number] == np.inf and tree.nodes[number].parent != NONE:
        node = tree.nodes[number]
        above = graph.arcs[node.parent].tail
        set_parent(graph, tree, number, NONE)
        node.arrival = node.needs = np.inf
        number = above


@step
def is_key(graph: Graph, tree: WorkingTree, number: int) -> bool:
    child = tree.nodes[number].child
    return graph.deadline[number] < np.inf or child == NONE or tree.nodes[child].next_sibling != NONE


@step
def without_stalk(graph: Graph, tree: WorkingTree, top: int) -> int:
    """Remove the path that leads from an orphan's top to its first key node, and return that node."""
    while tree.nodes[top].parent == NONE and not is_key(graph, tree, top):
        touch(tree, top)
        node = tree.nodes[top]
        node.arrival = node.needs = np.inf
        top = node.child
        set_parent(graph, tree, top, NONE)
    return top


@step
def still_waits(graph: Graph, tree: WorkingTree, top: int) -> bool:
    """False if another orphan's path has taken along this one's top, or all of its terminals."""
    node = tree.nodes[top]
    return node.parent == NONE and (node.child != NONE or graph.deadline[top] < np.inf)


@step
def load(graph: Graph, tree: WorkingTree, parents: Array) -> None:
    """Become the given tree."""
    for number in range(ROOT + 1, len(parents)):
        if tree.nodes[number].parent != parents[number]:
            set_parent(graph, tree, number, parents[number])
            tree.nodes[number].arrival = np.inf
    child = tree.nodes[ROOT].child
    while child != NONE:
        retime(graph, tree, child)
        child = tree.nodes[child].next_sibling


@step
def commit(graph: Graph, tree: WorkingTree) -> None:
    """Keep the edits made so far. There must be no orphans."""
    for number in tree.touched[: tree.totals[0].touched]:
        tree.nodes[number].touched, tree.nodes[number].needs = False, graph.deadline[number]
    tree.totals[0].touched = 0


@step
def undo(graph: Graph, tree: WorkingTree) -> None:
    """Go back to the last commit."""
    for number in tree.touched[: tree.totals[0].touched]:
        node = tree.nodes[number]
        if node.parent != node.old_parent:
            set_parent(graph, tree, number, node.old_parent)
        node.arrival = node.old_arrival
    commit(graph, tree)
