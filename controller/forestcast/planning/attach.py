"""Join an orphan to the tree by a cheap timely path: the one move that `graft` and `refine` are made of."""

import numpy as np

from forestcast.planning.compiled import Array, step
from forestcast.planning.graph import ROOT, Graph
from forestcast.planning.labels import NONE, Queue, clear, offer, take
from forestcast.planning.tree import Tree, retime, set_parent, trim


@step
def attach_terminal(graph: Graph, tree: Tree, queue: Queue, terminal: int) -> None:
    if tree.nodes[terminal].arrival < np.inf:
        return
    clear(queue)
    offer(queue, terminal, 0.0, -graph.deadline[terminal], NONE, NONE)
    first = graph.entering.first
    while True:
        index = take(queue)
        if index == NONE:
            break
        label = queue.labels[index]
        node = tree.nodes[label.node]
        if node.arrival <= -label.time:
            _lay(graph, tree, queue.labels, index)
            return
        for number in graph.entering.arcs[first[label.node] : first[label.node + 1]]:
            arc = graph.arcs[number]
            latest = min(-label.time - arc.delay, tree.nodes[arc.tail].needs)
            if latest >= graph.earliest[arc.tail]:
                offer(
                    queue, arc.tail, label.cost + (0.0 if number == node.parent else arc.cost), -latest, number, index
                )
    clear(queue)
    index, at = NONE, terminal
    offer(queue, at, 0.0, 0.0, NONE, index)
    while at != ROOT:
        index += 1
        offer(queue, graph.arcs[graph.fastest[at]].tail, 0.0, 0.0, graph.fastest[at], index)
        at = graph.arcs[graph.fastest[at]].tail
    _lay(graph, tree, queue.labels, index + 1)


@step
def _lay(graph: Graph, tree: Tree, labels: Array, index: int) -> None:
    top, left = graph.arcs[labels[index].arc].head, 0
    while labels[index].previous != NONE:
        head = graph.arcs[labels[index].arc].head
        if tree.nodes[head].parent != NONE:
            tree.listed[left], left = graph.arcs[tree.nodes[head].parent].tail, left + 1
        set_parent(graph, tree, head, labels[index].arc)
        index = labels[index].previous
    for number in tree.listed[:left]:
        trim(graph, tree, number)
    retime(graph, tree, top)
