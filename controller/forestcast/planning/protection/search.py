"""A tree in the stage graph, and paths to it that stay timely whichever one link fails.

A failure delays a receiver by what the link's detour adds, once for each time that its path crosses the link. So a
path's worst case is its delay plus the greatest such sum, its *penalty*, and depends on nothing else in the tree.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, kernel, records, step
from forestcast.planning.graph import ROOT, Graph, queue_for
from forestcast.planning.labels import NONE, Queue, clear, pop, push
from forestcast.planning.moves import roll

_MOST_LABELS = 24
"""At one node. It bounds the work where costs and delays trade off in very many ways."""

_ARC = records(
    tail=np.int64, head=np.int64, cost=np.float64, delay=np.float64, failure=np.int64, added=np.float64, banned=np.bool_
)
"""`failure` is the one that takes the arc, and `added` is what its detour adds."""
_NODE = records(
    first=np.int64,
    end=np.int64,
    earliest=np.float64,
    deadline=np.float64,
    parent=np.int64,
    arrival=np.float64,
    penalty=np.float64,
    rival=np.int64,
)
"""Its arcs are `entering[first:end]`. Off the tree its `arrival` is infinite. `rival` is the last label taken there."""
_TRAIL = records(cost=np.float64, price=np.float64, latest=np.float64, penalty=np.float64, rival=np.int64)
"""The rest of a label: its true and seeming cost, the latest arrival at its node, and the one taken there before."""


class Search(NamedTuple):
    arcs: Array
    nodes: Array
    entering: Array
    queue: Queue
    """Its `work` counts steps, so that a budget gives the same plan on any machine."""
    trails: Array
    dice: Array


class Aim(NamedTuple):
    """What a search looks for: the path of least `thrift` times cost plus `haste` times worst-case delay."""

    thrift: float = 1.0
    haste: float = 1e-9
    noise: float = 0.0
    """Each arc looks cheaper by a share of up to this."""
    patience: int = 1
    """A partial path is dropped once this many others are as good. One that seems no better may yet be, by not
    crossing a link that the way to the server needs too."""
    taboo: tuple[int, int] = (NONE, NONE)
    """Arcs that it may not take."""


def new_search(graph: Graph, banned: Array, failures: Array, added_ms: Array, seed: int) -> Search:
    """`failures` and `added_ms` are of the first arcs, which are the links. The tree is the root alone."""
    arcs, nodes, queue = np.zeros(len(graph.arcs), _ARC), np.zeros(len(graph.deadline), _NODE), queue_for(graph)
    for field in ("tail", "head", "cost", "delay"):
        arcs[field] = graph.arcs[field]
    arcs["banned"], arcs["failure"] = banned, NONE
    arcs["failure"][: len(failures)], arcs["added"][: len(failures)] = failures, added_ms
    nodes["first"], nodes["end"] = graph.entering.first[:-1], graph.entering.first[1:]
    nodes["earliest"], nodes["deadline"] = graph.earliest, graph.deadline
    fell(nodes)
    return Search(arcs, nodes, graph.entering.arcs, queue, np.empty(len(queue.labels), _TRAIL), np.array([seed]))


@kernel
def fell(nodes: Array) -> None:
    """Leave only the root."""
    for number in range(len(nodes)):
        node = nodes[number]
        node.parent, node.arrival, node.penalty = NONE, 0.0 if number == ROOT else np.inf, 0.0


@step
def hang(arcs: Array, nodes: Array, number: int) -> None:
    """Add an arc whose tail is in the tree."""
    arc = arcs[number]
    node, above = nodes[arc.head], nodes[arc.tail]
    node.parent, node.arrival = number, above.arrival + arc.delay
    node.penalty = max(above.penalty, _added_above(arcs, nodes, arc.head, arc.failure))


@kernel
def attach(search: Search, goal: int, worst: float, aim: Aim, allowance: float) -> float:
    """Add a path to `goal` whose worst case is at most `worst`, and which costs at most `allowance`.

    Returns its cost, or infinity if none is found. It is timely for every terminal that it passes. The search is A*,
    backwards from the goal, on labels that nothing beats in both delay and worst case.
    """
    arcs, nodes, entering, queue, trails, dice = search
    labels, tally, careful = queue.labels, queue.tally[0], worst < np.inf
    if nodes[goal].arrival < np.inf:
        return 0.0 if nodes[goal].arrival + nodes[goal].penalty <= worst else np.inf
    clear(queue)
    trails[0].cost, trails[0].price, trails[0].latest, trails[0].penalty = 0.0, 0.0, nodes[goal].deadline, 0.0
    push(queue, goal, 0.0, 0.0, NONE, NONE)
    while tally.waiting:
        index = pop(queue)
        label, trail = labels[index], trails[index]
        here, seen = nodes[label.node], queue.seen[label.node]
        if here.arrival < np.inf:
            while label.arc != NONE:
                hang(arcs, nodes, label.arc)
                label = labels[label.previous]
            return trail.cost
        trail.rival = here.rival if seen.taken else NONE
        if seen.taken >= _MOST_LABELS or _as_good(labels, trails, index) >= aim.patience:
            continue
        here.rival, seen.taken = index, seen.taken + 1
        for place in range(here.first, here.end):
            tally.work += 1
            number = entering[place]
            arc, tail = arcs[number], nodes[arcs[number].tail]
            if trail.cost + arc.cost > allowance or tally.made == len(labels):
                break
            arrival = tail.arrival if tail.arrival < np.inf else tail.earliest
            latest, delay = min(trail.latest - arc.delay, tail.deadline), label.time + arc.delay
            if arrival > latest or arrival + delay + trail.penalty > worst:
                continue
            if arc.banned or number == aim.taboo[0] or number == aim.taboo[1] or _visits(labels, index, arc.tail):
                continue
            penalty = max(trail.penalty, _penalty(arcs, nodes, labels, index, number)) if careful else 0.0
            if arrival + delay + penalty <= worst:
                new = trails[tally.made]
                new.cost, new.latest, new.penalty = trail.cost + arc.cost, latest, penalty
                new.price = trail.price + arc.cost * (1 - aim.noise * roll(dice))
                key = aim.thrift * new.price + aim.haste * (arrival + delay + penalty)
                push(queue, arc.tail, key, delay, number, index)
    return np.inf


@step
def _as_good(labels: Array, trails: Array, index: int) -> int:
    """How many of a label's rivals are as quick, also at worst."""
    count, rival, delay, penalty = 0, trails[index].rival, labels[index].time, trails[index].penalty
    while rival != NONE:
        count += labels[rival].time <= delay and labels[rival].time + trails[rival].penalty <= delay + penalty
        rival = trails[rival].rival
    return count


@step
def _visits(labels: Array, index: int, node: int) -> bool:
    while index != NONE and labels[index].node != node:
        index = labels[index].previous
    return index != NONE


@step
def _penalty(arcs: Array, nodes: Array, labels: Array, index: int, number: int) -> float:
    """Of the path that goes by the tree, if an arc starts there, then by the arc, and then by a label.

    The failures that only the label meets are left out.
    """
    arc, node = arcs[number], arcs[number].tail
    most = _added_above(arcs, nodes, node, arc.failure) + arc.added + _added_below(arcs, labels, index, arc.failure)
    most = max(most, nodes[node].penalty)
    while nodes[node].parent != NONE:
        crossed = arcs[nodes[node].parent]
        below = _added_below(arcs, labels, index, crossed.failure)
        if below > 0:
            most = max(most, _added_above(arcs, nodes, node, crossed.failure) + below)
        node = crossed.tail
    return most


@step
def _added_below(arcs: Array, labels: Array, index: int, failure: int) -> float:
    """What a failure adds on a label's path."""
    added = 0.0
    while labels[index].arc != NONE:
        arc = arcs[labels[index].arc]
        added, index = added + (arc.added if arc.failure == failure else 0.0), labels[index].previous
    return added


@step
def _added_above(arcs: Array, nodes: Array, node: int, failure: int) -> float:
    """What a failure adds on the tree's path to a node."""
    added = 0.0
    while nodes[node].parent != NONE:
        arc = arcs[nodes[node].parent]
        added, node = added + (arc.added if arc.failure == failure else 0.0), arc.tail
    return added
