"""Join an orphan to the tree by a cheap timely path: the one move that `graft` and `refine` are made of.

The search runs backwards from the orphan. A label's time is minus the latest moment at which the stream may pass
there, so that less is better, as the queue expects. The path may

- enter the orphan at any node from which all of it can be served in time, which re-roots it;
- run through another orphan, and take along what hangs there;
- run through a part of the tree that gets the stream too late, which then gets it sooner.

So it ends at the first node of the tree that has the stream early enough, and no terminal is ever made late.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, step
from forestcast.planning.graph import ROOT, Graph
from forestcast.planning.labels import NONE, Queue, clear, offer, take
from forestcast.planning.tree import WorkingTree, list_subtree, retime, set_parent, touch, trim


class Bias(NamedTuple):
    """How a search departs from the cheapest path, so that searching again finds something new."""

    noise: float
    """Each arc looks cheaper by a share of up to this."""
    salt: int
    """Decides that share for each arc."""
    taboo: int
    """An arc not to use, or NONE."""
    haste: float
    """The share of its slack that the orphan must leave unused."""


@step
def mark_orphan(graph: Graph, tree: WorkingTree, top: int) -> int:
    """Work out when each node from `top` down needs the stream. Lists them as `list_subtree` does."""
    size = list_subtree(tree, top)
    for number in tree.listed[:size]:
        touch(tree, number)
        node = tree.nodes[number]
        node.arrival = np.inf
        node.needs = node.needs_next = graph.deadline[number]
    for place in range(size - 1, 0, -1):
        node = tree.nodes[tree.listed[place]]
        arc = graph.arcs[node.parent]
        above, needs = tree.nodes[arc.tail], node.needs - arc.delay
        above.needs, above.needs_next = min(above.needs, needs), min(above.needs_next, max(above.needs, needs))
    return size


@step
def attach(graph: Graph, tree: WorkingTree, queue: Queue, top: int, allowance: float, bias: Bias) -> bool:
    """Attach the orphan under `top`, unless no timely path is found that seems to cost `allowance` or less."""
    clear(queue)
    size = mark_orphan(graph, tree, top)
    queue.tally[0].work += size
    for number in tree.listed[:size]:
        tree.nodes[number].searching = True
        latest = min(_latest_as_root(graph, tree, number), queue.tally[0].horizon)
        if latest >= graph.earliest[number]:
            offer(queue, number, 0.0, bias.haste * (latest - graph.earliest[number]) - latest, NONE, NONE)
    found = _search(graph, tree, queue, allowance, bias)
    for number in tree.listed[:size]:
        tree.nodes[number].searching = False
    if found != NONE:
        _lay(graph, tree, queue.labels, found, top)
    return found != NONE


@step
def attach_terminals(graph: Graph, tree: WorkingTree, queue: Queue, terminals: Array, bias: Bias) -> None:
    """Attach lone terminals in order. Never fails: where the cap on labels loses the way, the fastest path serves."""
    for terminal in terminals:
        if tree.nodes[terminal].parent == NONE and not attach(graph, tree, queue, terminal, np.inf, bias):
            clear(queue)
            number, arc, previous = terminal, NONE, NONE
            while True:
                offer(queue, number, 0.0, 0.0, arc, previous)
                previous += 1
                if number == ROOT:
                    break
                number, arc = graph.arcs[graph.fastest[number]].tail, graph.fastest[number]
            _lay(graph, tree, queue.labels, previous, terminal)


@step
def _latest_as_root(graph: Graph, tree: WorkingTree, number: int) -> float:
    """When the stream must reach a node to serve its whole orphan from there. Call it for parents first."""
    node = tree.nodes[number]
    node.needs_above = np.inf
    if node.parent != NONE:
        arc = graph.arcs[node.parent]
        above = tree.nodes[arc.tail]
        siblings = above.needs_next if node.needs - arc.delay == above.needs else above.needs
        back = np.inf if arc.twin == NONE else graph.arcs[arc.twin].delay
        node.needs_above = -np.inf if back == np.inf else min(siblings, above.needs_above) - back
    return min(node.needs, node.needs_above)


@step
def _search(graph: Graph, tree: WorkingTree, queue: Queue, allowance: float, bias: Bias) -> int:
    """The label that first meets the tree in time, or NONE."""
    first = graph.entering.first
    while True:
        index = take(queue)
        if index == NONE:
            return NONE
        label = queue.labels[index]
        node = tree.nodes[label.node]
        if node.arrival <= -label.time:
            return index
        saved = 0.0 if node.parent == NONE or node.searching else graph.arcs[node.parent].cost
        for number in graph.entering.arcs[first[label.node] : first[label.node + 1]]:
            queue.tally[0].work += 1
            arc = graph.arcs[number]
            price = max(arc.cost - saved, 0.0)
            if label.cost + price * (1.0 - bias.noise) > allowance:
                break  # The rest are dearer still.
            tail = tree.nodes[arc.tail]
            latest = min(-label.time - arc.delay, tail.needs)
            cost = label.cost + price * (1.0 - bias.noise * _scatter(number + bias.salt))
            if latest >= graph.earliest[arc.tail] and cost <= allowance and not tail.searching and number != bias.taboo:
                if tail.arrival <= latest:
                    allowance = cost
                offer(queue, arc.tail, cost, -latest, number, index)


@step
def _scatter(number: int) -> float:
    """A hash, between 0 and 1."""
    return (((number * number * 0x2545F4914F6CDD1D) >> 40) & 1023) / 1024


@step
def _lay(graph: Graph, tree: WorkingTree, labels: Array, index: int, top: int) -> None:
    """Put a label's path into the tree, and remove what it leaves idle."""
    start = index
    while labels[start].previous != NONE:
        start = labels[start].previous
    _reroot(graph, tree, labels[start].node)
    highest, deserted = graph.arcs[labels[index].arc].head, 0
    while index != start:
        head = graph.arcs[labels[index].arc].head
        if tree.nodes[head].parent != NONE:
            tree.listed[deserted] = graph.arcs[tree.nodes[head].parent].tail
            deserted += 1
        set_parent(graph, tree, head, labels[index].arc)
        index = labels[index].previous
    for number in tree.listed[:deserted]:
        trim(graph, tree, number)
    if top != labels[start].node:
        trim(graph, tree, top)
    retime(graph, tree, highest)


@step
def _reroot(graph: Graph, tree: WorkingTree, number: int) -> None:
    """Turn round the arcs between a node and the top of its orphan."""
    arc = NONE
    while True:
        old = tree.nodes[number].parent
        set_parent(graph, tree, number, arc)
        if old == NONE:
            return
        number, arc = graph.arcs[old].tail, graph.arcs[old].twin
