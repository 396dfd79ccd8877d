"""Annealing on a timetable: `refine`'s second kind of search.

Each node of the tree has a time by which it gets the stream, and hangs from the cheapest neighbour whose own time
allows that. So no move can close a circle or make a terminal late, and a move looks only at a node's neighbours.
It changes one node's time, takes a node in, or drops one. That suits trees whose key paths are single links, where
the question is which nodes to branch at. Long paths are beyond it.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array, kernel, records, step
from forestcast.planning.graph import ROOT, Graph, along, arcs_of, paths_to, terminals_of
from forestcast.planning.labels import NONE
from forestcast.planning.moves import roll

_DROP = 0.6
"""How often a move tries to drop a node that is no terminal, rather than to change its time."""
_LINGER = 0.4
"""How often a new time leaves room for one more link."""
_FEW_CHILDREN = 3
_ANY_TIME = 1e300

_NODE = records(time=np.float64, price=np.float64, parent=np.int64, children=np.int64)
"""A node outside the tree has infinite time. `price` is the cost of the arc `parent`."""
_EDIT = records(time=np.float64, node=np.int64, parent=np.int64)
_TALLY = records(cost=np.float64, least=np.float64, edits=np.int64, work=np.int64)
"""The costs of the present tree and of the best are counted from that of the start."""


class _Table(NamedTuple):
    nodes: Array
    edits: Array
    """What the present move has overwritten."""
    tally: Array


def anneal_timetable(graph: Graph, dice: Array, start: Array, budget: Budget, hot: float, cold: float) -> Array:
    """The cheapest tree met on a walk from `start`, whose arcs must be among the graph's `leaving`."""
    nodes, arcs, best = np.zeros(len(start), _NODE), graph.arcs[arcs_of(start)], start.copy()
    nodes["time"], nodes["parent"] = along(graph, start, graph.arcs["delay"]), start
    nodes["price"][arcs["head"]], nodes["children"] = arcs["cost"], np.bincount(arcs["tail"], minlength=len(start))
    table = _Table(nodes, np.empty(4 * len(graph.arcs) + 8, _EDIT), np.zeros(1, _TALLY))
    movable = np.flatnonzero(graph.earliest < np.inf)[1:]
    for mark in budget.marks():
        _walk(graph, table, dice, movable, best, mark, hot, np.log(cold / hot) / budget.work)
    return paths_to(graph, best, terminals_of(graph))


@kernel
def _walk(
    graph: Graph, table: _Table, dice: Array, movable: Array, best: Array, mark: float, hot: float, cooling: float
) -> None:
    tally, at_best, moves, temperature = table.tally[0], False, 0, hot
    while tally.work < mark:
        if moves % 64 == 0:
            temperature = hot * np.exp(cooling * tally.work)
        moves += 1
        limit = tally.cost - temperature * np.log(1.0 - roll(dice))
        if not _move(graph, table, dice, movable[int(roll(dice) * len(movable))], limit):
            _undo(graph, table, 0)
            continue
        if at_best and tally.cost > tally.least:
            # The best tree is copied only as the walk leaves it.
            at_best = False
            for number in movable:
                best[number] = table.nodes[number].parent
            for place in range(tally.edits - 1, -1, -1):
                best[table.edits[place].node] = table.edits[place].parent
        elif tally.cost < tally.least:
            tally.least, at_best = tally.cost, True
        tally.edits = 0
    for number in movable[: len(movable) if at_best else 0]:
        best[number] = table.nodes[number].parent


@step
def _move(graph: Graph, table: _Table, dice: Array, number: int, limit: float) -> bool:
    """Unless the tree then costs at most `limit`, return False: the caller must undo."""
    node, tally = table.nodes[number], table.tally[0]
    before = node.time
    tally.work += 3
    time = np.inf
    if before == np.inf or graph.deadline[number] < np.inf or roll(dice) >= _DROP:
        time = _new_time(graph, table, dice, number)
        if time == np.inf:
            return False
    if not _reschedule(graph, table, number, time, limit):
        return False
    if tally.edits == 1 and before == np.inf:
        return False  # No one wants it as a parent.
    if tally.edits > 1 and time < before < np.inf:
        # A node that has lost a child to this one may do better in its place.
        rival = graph.arcs[table.edits[1 + int(roll(dice) * (tally.edits - 1))].parent].tail
        if rival != ROOT and rival != number and table.nodes[rival].time < before <= graph.deadline[rival]:
            _try(graph, table, rival, before)
    place = 0
    while place < tally.edits and 2 * tally.edits < len(table.edits):
        edit, place = table.edits[place], place + 1
        if edit.parent != NONE and edit.parent != table.nodes[edit.node].parent:
            deserted = graph.arcs[edit.parent].tail
            needless = graph.deadline[deserted] == np.inf and table.nodes[deserted].children <= _FEW_CHILDREN
            if needless and deserted != number and table.nodes[deserted].parent != NONE:
                _try(graph, table, deserted, np.inf)
    return tally.cost <= limit


@step
def _new_time(graph: Graph, table: _Table, dice: Array, number: int) -> float:
    """A time at which some neighbour could hand the stream on, or infinity."""
    first, end = graph.entering.first[number], graph.entering.first[number + 1]
    latest, start = min(graph.deadline[number], _ANY_TIME), int(roll(dice) * (end - first))
    for offset in range(start, start + end - first):
        table.tally[0].work += 1
        way = graph.entering.arcs[first + offset if first + offset < end else 2 * first + offset - end]
        if _fits(graph, table, way, latest):
            arc = graph.arcs[way]
            time = table.nodes[arc.tail].time + arc.delay
            while roll(dice) < _LINGER and time + arc.delay <= latest:
                time += arc.delay
            return time
    return np.inf


@step
def _try(graph: Graph, table: _Table, number: int, time: float) -> None:
    """Give a node another time, if that costs nothing."""
    edits, cost = table.tally[0].edits, table.tally[0].cost
    if not _reschedule(graph, table, number, time, cost) or table.tally[0].cost > cost:
        _undo(graph, table, edits)


@step
def _reschedule(graph: Graph, table: _Table, number: int, time: float, limit: float) -> bool:
    """Give a node a new time, and new parents to all whom that concerns. False if one has none within `limit`."""
    node, tally = table.nodes[number], table.tally[0]
    later, parent = time > node.time, _cheapest_way(graph, table, number, time) if time < np.inf else NONE
    if time < np.inf and parent == NONE:
        return False
    _edit(graph, table, number, parent, time)
    for way in graph.leaving.arcs[graph.leaving.first[number] : graph.leaving.first[number + 1]]:
        if later and not node.children:
            break
        tally.work += 1
        arc = graph.arcs[way]
        other = table.nodes[arc.head]
        if other.parent == way:
            if not _fits(graph, table, way, other.time):
                instead = _cheapest_way(graph, table, arc.head, _due(graph, table, arc.head))
                if instead == NONE:
                    return False
                _hang(graph, table, instead)
                if tally.cost > limit:
                    return False
        elif (
            not later
            and other.parent != NONE
            and arc.cost <= other.price
            and _fits(graph, table, way, _due(graph, table, arc.head))
        ):
            _hang(graph, table, way)
    return True


@step
def _due(graph: Graph, table: _Table, number: int) -> float:
    """A leaf is not held to its time, since no one depends on it."""
    return table.nodes[number].time if table.nodes[number].children else min(graph.deadline[number], _ANY_TIME)


@step
def _fits(graph: Graph, table: _Table, way: int, due: float) -> bool:
    time = table.nodes[graph.arcs[way].tail].time
    return time + graph.arcs[way].delay <= due and time < due  # Arcs without delay must not close a circle.


@step
def _cheapest_way(graph: Graph, table: _Table, number: int, due: float) -> int:
    for way in graph.entering.arcs[graph.entering.first[number] : graph.entering.first[number + 1]]:
        table.tally[0].work += 1
        if _fits(graph, table, way, due):
            return way
    return NONE


@step
def _hang(graph: Graph, table: _Table, way: int) -> None:
    arc = graph.arcs[way]
    node = table.nodes[arc.head]
    _edit(graph, table, arc.head, way, node.time if node.children else table.nodes[arc.tail].time + arc.delay)


@step
def _edit(graph: Graph, table: _Table, number: int, way: int, time: float) -> None:
    tally = table.tally[0]
    edit = table.edits[tally.edits]
    edit.node, edit.parent, edit.time = number, table.nodes[number].parent, table.nodes[number].time
    tally.edits += 1
    tally.work += 4
    _put(graph, table, number, way, time)


@step
def _undo(graph: Graph, table: _Table, edits: int) -> None:
    tally = table.tally[0]
    while tally.edits > edits:
        tally.edits -= 1
        edit = table.edits[tally.edits]
        _put(graph, table, edit.node, edit.parent, edit.time)


@step
def _put(graph: Graph, table: _Table, number: int, way: int, time: float) -> None:
    node, price = table.nodes[number], 0.0
    if node.parent != NONE:
        table.nodes[graph.arcs[node.parent].tail].children -= 1
    if way != NONE:
        table.nodes[graph.arcs[way].tail].children += 1
        price = graph.arcs[way].cost
    table.tally[0].cost += price - node.price
    node.parent, node.time, node.price = way, time, price
