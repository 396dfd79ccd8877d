"""From any timely tree to one that protects as many receivers as can be found, and then to a cheaper such tree.

The one move is ruin and recreate: take some receivers off the tree, and attach each again by a cheap path that is
protected. A receiver that cannot be attached so is first given its safest path, and those in its way make room.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array, kernel, records, step
from forestcast.planning.graph import ROOT, arcs_of
from forestcast.planning.labels import NONE
from forestcast.planning.moves import roll
from forestcast.planning.protection.search import Aim, Search, attach, fell, hang

GOAL = records(
    node=np.int64,
    deadline=np.float64,
    weight=np.int64,
    fixed=np.bool_,
    exposed=np.bool_,
    hopeless=np.bool_,
    rescues=np.int64,
)
"""The `weight` receivers that have one node and one deadline. The path of a `fixed` goal does not move. No path would
protect a `hopeless` one. `rescues` counts the moves that were made for this goal in particular."""

Judge = Callable[[Array, Array], Array | None]
"""From a tree, and a mask of the goals that it leaves unprotected even if no detour is in another's way, to the mask
of those to count as unprotected. None if the tree is not allowed."""

_ANY_DETOUR_MS = 1e200
"""A worst case that every path meets if its links all have detours."""
_CHEAPEST, _THOROUGH, _SAFEST = Aim(), Aim(patience=3), Aim(thrift=1e-9, haste=1.0, patience=12)
_MOST_MOVED = 6
_ALONE, _SAFEST_FIRST, _AT_RANDOM = range(3)
"""The moves, in the order in which an unprotected goal gets them."""

# The budgets at effort 1, in search steps of some tens of nanoseconds each.
_WORK_TO_CHEAPEN, _WORK_TO_PROTECT = 2000, 10_000
_WORK_PER_GOAL_AND_ARC, _MOST_ARCS_COUNTED = 1, 5000
_WORK_PER_TRIAL = 10


class Path(NamedTuple):
    parents: Array
    worst_ms: float


def safest_path(search: Search, node: int, at_most_ms: float = _ANY_DETOUR_MS) -> Path | None:
    """The path of least worst-case delay. None if that is more, or if every path has a link with no detour."""
    fell(search.nodes)
    if attach(search, node, at_most_ms, _SAFEST, np.inf) == np.inf:
        return None
    return Path(search.nodes["parent"].copy(), float(search.nodes["arrival"][node] + search.nodes["penalty"][node]))


def mend(search: Search, goals: Array, start: Array, judge: Judge, effort: float) -> Array:
    """A tree that protects more receivers than `start`, or else `start`. `goals` says which are exposed, in both."""
    best, tally, order = start, search.queue.tally[0], np.empty(len(goals), np.int64)
    first = score = _score(search, goals, best, goals["exposed"])
    goals["rescues"], spare = 0, _WORK_PER_GOAL_AND_ARC * len(goals) * min(len(search.arcs), _MOST_ARCS_COUNTED)
    for work, protecting in (_WORK_TO_PROTECT, True), (_WORK_TO_CHEAPEN, False):
        if not protecting and score[0] == first[0]:
            return start
        until = tally["work"] + effort * (work + spare)
        while _propose(search, goals, order, best, *score, protecting, until):
            trial, reached = search.nodes["parent"].copy(), search.nodes[goals["node"]]
            exposed = judge(trial, reached["arrival"] + reached["penalty"] > goals["deadline"])
            if exposed is not None and (found := _score(search, goals, trial, exposed)) <= score:
                best, score, goals["exposed"] = trial, found, exposed
    return best


def _score(search: Search, goals: Array, parents: Array, exposed: Array) -> tuple[int, float]:
    """The receivers left unprotected, and the cost."""
    return int(goals["weight"] @ exposed), float(search.arcs["cost"][arcs_of(parents)].sum())


@kernel
def _propose(
    search: Search, goals: Array, order: Array, best: Array, exposed: int, cost: float, protecting: bool, until: float
) -> bool:
    """Make moves on `best` until the search's tree is another that may be no worse. False once the work is done."""
    arcs, nodes, dice, tally = search.arcs, search.nodes, search.dice, search.queue.tally[0]
    while True:
        chosen, waiting = _choose(goals, dice, protecting)
        if chosen == NONE or (tally.work >= until and not (protecting and goals[chosen].rescues < _AT_RANDOM)):
            return False
        tally.work += _WORK_PER_TRIAL + len(goals)
        goal = goals[chosen]
        move = min(goal.rescues, _AT_RANDOM) if protecting else _AT_RANDOM
        goal.rescues += 1

        # Ruin.
        fell(nodes)
        aim, cuts = _THOROUGH, _THOROUGH.taboo
        if move == _SAFEST_FIRST:
            attach(search, goal.node, goal.deadline, _SAFEST, np.inf)
        elif move == _AT_RANDOM:
            other = goals[int(roll(dice) * len(goals))].node if roll(dice) < 0.5 else ROOT
            cuts = _any_arc(arcs, best, goal.node, dice), _any_arc(arcs, best, other, dice)
            worth = cost / max(nodes[goal.node].earliest, 1e-9) / len(goals)
            haste, noise = (1e-9, 1e-9, worth, 10 * worth)[int(roll(dice) * 4)], int(roll(dice) * 3) / 2
            aim = Aim(1.0, haste, noise, 1 if roll(dice) < 0.5 else 3, cuts if roll(dice) < 0.5 else aim.taboo)
        moved = _keep_paths(arcs, nodes, goals, best, cuts, chosen if move == _ALONE else NONE, order, dice)
        if moved == NONE or (move == _AT_RANDOM and moved > _MOST_MOVED and roll(dice) * moved > _MOST_MOVED / 2):
            continue

        # Recreate.
        left = np.inf if waiting else cost * (1 + 1e-9) - _cost(arcs, nodes)
        for place in range(moved):
            goal = goals[order[place]]
            paid = np.inf if goal.hopeless else attach(search, goal.node, goal.deadline, aim, left)
            if paid == np.inf and (goal.exposed or move != _AT_RANDOM):
                paid = attach(search, goal.node, np.inf, _CHEAPEST, left)
            if paid == np.inf:
                break
            left -= paid
        else:
            if _may_do(arcs, nodes, goals, best, exposed, cost):
                return True


@step
def _choose(goals: Array, dice: Array, protecting: bool) -> tuple[int, int]:
    """The goal to make a move for, or NONE, and how many wait to be protected."""
    chosen, highest, waiting = NONE, -np.inf, 0
    for number in range(len(goals)):
        goal = goals[number]
        waits = goal.exposed and not goal.hopeless and not goal.fixed
        waiting += waits
        if waits if protecting else not goal.fixed:
            rank = roll(dice) + (protecting and goal.rescues < _AT_RANDOM)
            if rank > highest:
                chosen, highest = number, rank
    return chosen, waiting


@step
def _any_arc(arcs: Array, parents: Array, node: int, dice: Array) -> int:
    """One on the path to a node. NONE for the root."""
    chosen, count = NONE, 0
    while parents[node] != NONE:
        count += 1
        if roll(dice) * count < 1:
            chosen = parents[node]
        node = arcs[parents[node]].tail
    return chosen


@step
def _keep_paths(
    arcs: Array, nodes: Array, goals: Array, best: Array, cuts: tuple[int, int], loose: int, order: Array, dice: Array
) -> int:
    """Add the paths of `best` that agree with the tree and pass no cut, but for that of the goal `loose`.

    The other goals go into `order`, shuffled. Returns their number, or NONE if a fixed one is among them.
    """
    moved = 0
    for number in range(len(goals)):
        goal = goals[number]
        node = goal.node
        while node != ROOT and (nodes[node].parent == NONE or nodes[node].parent == best[node]):
            if not goal.fixed and (best[node] == cuts[0] or best[node] == cuts[1]):
                break
            node = arcs[best[node]].tail
        if node == ROOT and number != loose:
            while nodes[goal.node].parent == NONE:
                node = goal.node
                while nodes[arcs[best[node]].tail].arrival == np.inf:
                    node = arcs[best[node]].tail
                hang(arcs, nodes, best[node])
        elif goal.fixed:
            return NONE
        else:
            place = int(roll(dice) * (moved + 1))
            order[moved] = order[place]
            order[place], moved = number, moved + 1
    return moved


@step
def _cost(arcs: Array, nodes: Array) -> float:
    cost = 0.0
    for number in range(len(nodes)):
        cost += 0.0 if nodes[number].parent == NONE else arcs[nodes[number].parent].cost
    return cost


@step
def _may_do(arcs: Array, nodes: Array, goals: Array, best: Array, exposed: int, cost: float) -> bool:
    """Whether the tree differs from `best`, and is no worse if no detour is in another's way."""
    differs = False
    for number in range(len(nodes)):
        differs |= nodes[number].parent != best[number]
    for number in range(len(goals)):
        node = nodes[goals[number].node]
        exposed -= goals[number].weight if node.arrival + node.penalty > goals[number].deadline else 0
    return differs and (exposed > 0 or (exposed == 0 and _cost(arcs, nodes) <= cost * (1 + 1e-9)))
