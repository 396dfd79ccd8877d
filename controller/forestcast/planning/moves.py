"""The random move of `refine`: cut a few key paths that lie close together, and attach the pieces afresh.

A key path runs between two nodes that are terminals or branch. With one cut the move is key-path exchange. With all
the cuts round a node it removes a branch node; with a node drawn in beforehand it adds one. A server is an arc like
any other, so the same move opens, closes and swaps servers, and reroutes their feed.
"""

import numpy as np

from forestcast.planning.attach import Bias, attach, mark_orphan
from forestcast.planning.compiled import Array, step
from forestcast.planning.graph import Graph
from forestcast.planning.labels import NONE, Queue
from forestcast.planning.tree import WorkingTree, is_key, set_parent, still_waits, trim, without_stalk

MOST_ORPHANS = 12
_MOST_CUTS = 6
_NOISE = 0.25
_NEAR_ARCS = 8

# How often a move does each of these.
_ADD_BRANCH_NODE = 0.25
_REMOVE_BRANCH_NODE = 0.3
_FORBID_OLD_PATH = 0.4
_HURRY = 0.1


@step
def roll(dice: Array) -> float:
    """Uniform in [0, 1), by Knuth's MMIX generator on `dice[0]`. numba's own generator is shared with the caller."""
    dice[0] = dice[0] * 6364136223846793005 + 1442695040888963407
    return ((dice[0] >> 33) & 0x3FFFFFFF) / 0x40000000


@step
def shake(graph: Graph, tree: WorkingTree, queue: Queue, orphans: Array, dice: Array, limit: float) -> bool:
    """Make one move. Unless it ends in a whole tree that costs at most `limit`, return False: the caller must undo."""
    centre = NONE
    while centre == NONE or tree.nodes[centre].parent == NONE:
        centre = int(roll(dice) * len(tree.nodes))
    guest = _node_beside(graph, tree, centre, dice) if roll(dice) < _ADD_BRANCH_NODE else NONE
    wanted = 1 + int(roll(dice) * _MOST_CUTS) + (guest != NONE)
    count, taboo = 0, NONE
    if guest == NONE:
        centre = _key_node_below(graph, tree, centre)
        taboo = tree.nodes[centre].parent if roll(dice) < _FORBID_OLD_PATH else NONE
        count = _cut_at(graph, tree, centre, orphans, roll(dice) < _REMOVE_BRANCH_NODE)
    count = _cut_near(graph, tree, centre if guest == NONE else guest, orphans, count, wanted, dice)
    queue.tally[0].work += 8 * wanted + _line_up(graph, tree, orphans[:count], dice)

    # Only the first search hurries: the tree that it speeds up may then serve the others more cheaply.
    salt, haste = int(roll(dice) * 1e9), roll(dice) if guest != NONE or roll(dice) < _HURRY else 0.0
    for place in range(-1 if guest != NONE else 0, count):
        top = guest if place < 0 else without_stalk(graph, tree, orphans[place])
        if place < 0 or still_waits(graph, tree, top):
            if not attach(graph, tree, queue, top, limit - tree.totals[0].cost, Bias(_NOISE, salt, taboo, haste)):
                return False
            haste = 0.0
    if guest != NONE:
        trim(graph, tree, guest)
    return tree.totals[0].cost <= limit


@step
def _cut_at(graph: Graph, tree: WorkingTree, number: int, orphans: Array, below_too: bool) -> int:
    """Cut the key path above a node, and perhaps those below it. Returns the number of orphans."""
    count = _cut(graph, tree, number, orphans, 0)
    while below_too and tree.nodes[number].child != NONE and count < MOST_ORPHANS:
        count = _cut(graph, tree, tree.nodes[number].child, orphans, count)
    return count


@step
def _cut_near(
    graph: Graph, tree: WorkingTree, number: int, orphans: Array, count: int, wanted: int, dice: Array
) -> int:
    """Cut the key paths that a short random walk meets, until there are `wanted` orphans. Returns their number."""
    for _ in range(4 * wanted):
        if count < wanted:
            number = _neighbour(graph, number, dice)
            if tree.nodes[number].parent != NONE:
                count = _cut(graph, tree, _key_node_below(graph, tree, number), orphans, count)
    return count


@step
def _line_up(graph: Graph, tree: WorkingTree, orphans: Array, dice: Array) -> int:
    """Make the orphans ready to be attached, and shuffle them. Returns how many nodes they have."""
    size = 0
    for place in range(len(orphans)):
        top, other = without_stalk(graph, tree, orphans[place]), int(roll(dice) * (place + 1))
        size += mark_orphan(graph, tree, top)
        orphans[place] = orphans[other]
        orphans[other] = top
    return size


@step
def _neighbour(graph: Graph, number: int, dice: Array) -> int:
    """A random neighbour, more likely one over a cheap arc."""
    first, end = graph.entering.first[number], graph.entering.first[number + 1]
    if first == end:
        return number
    return graph.arcs[graph.entering.arcs[first + int(roll(dice) ** 2 * min(end - first, _NEAR_ARCS))]].tail


@step
def _node_beside(graph: Graph, tree: WorkingTree, number: int, dice: Array) -> int:
    """A node outside the tree, within a few steps of one in it, or NONE."""
    for _ in range(3):
        number = _neighbour(graph, number, dice)
        if tree.nodes[number].arrival == np.inf:
            return number
    return NONE


@step
def _key_node_below(graph: Graph, tree: WorkingTree, number: int) -> int:
    while not is_key(graph, tree, number):
        number = tree.nodes[number].child
    return number


@step
def _cut(graph: Graph, tree: WorkingTree, number: int, orphans: Array, count: int) -> int:
    """Remove the key path above a node, which joins the `count` orphans. Returns the new count."""
    above = graph.arcs[tree.nodes[number].parent].tail
    set_parent(graph, tree, number, NONE)
    trim(graph, tree, above)
    orphans[count] = number
    return count + 1
