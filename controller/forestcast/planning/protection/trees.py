"""From any timely tree to one that protects as many receivers as can be found, and then to a cheaper such tree.

The one move is ruin and recreate: take some receivers off the tree, and attach each again by a cheap path that is
protected. A receiver that cannot be attached so is first given its safest path, and those in its way make room.
"""

import math
import random
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from forestcast.planning.protection.search import START, Aim, Forest, Goal, Reach, Search, arcs_to, grow

_ANY_DETOUR_MS = 1e200
"""A worst case that every path meets if its links all have detours."""
_CHEAPEST, _THOROUGH, _SAFEST = Aim(), Aim(patience=3), Aim(thrift=1e-9, haste=1.0, patience=6)
_MOST_MOVED = 6

# The budgets at effort 1, in search steps of about a microsecond each.
_WORK_TO_CHEAPEN, _WORK_TO_PROTECT, _WORK_PER_GOAL = 1500, 6000, 400
_WORK_PER_TRIAL = 10

Paths = dict[Goal, Reach]
Judge = Callable[[Paths], Collection[Goal] | None]
"""The goals that a tree leaves unprotected, or None if it is not allowed."""


class _Draft(NamedTuple):
    paths: Paths
    exposed: Collection[Goal]
    score: tuple[int, float]
    """The receivers left unprotected, and the cost."""


def is_protected(goal: Goal, reach: Reach) -> bool:
    return reach.arrival + reach.penalty <= goal.deadline


class Mender:
    """`weights` has the number of receivers at each goal. The paths of `fixed` goals do not move."""

    def __init__(
        self, search: Search, weights: Mapping[Goal, int], fixed: Collection[Goal], rng: random.Random, effort: float
    ) -> None:
        self._search, self._weights, self._fixed, self._rng, self._effort = search, weights, fixed, rng, effort
        self._safest: dict[Goal, Reach | None] = {}

    def safest(self, goal: Goal) -> Reach | None:
        """The path of least worst-case delay, were the goal alone. None if every path has a link with no detour."""
        if goal not in self._safest:
            self._safest[goal] = self._search.path({START.node: START}, goal.node, _ANY_DETOUR_MS, _SAFEST)
        return self._safest[goal]

    def mend(self, paths: Paths, judge: Judge) -> Paths:
        """No fewer receivers are protected than in `paths`, which is given back unless more are."""
        first = best = self._judged(paths, judge)
        assert first is not None and best is not None
        for goal in sorted(first.exposed, key=lambda goal: paths[goal].arrival):
            if goal in best.exposed and goal not in self._fixed and self._is_hopeful(goal):
                best = self._rescued(best, goal, judge)

        spare = self._effort * _WORK_PER_GOAL * len(paths)
        until = self._search.work + self._effort * _WORK_TO_PROTECT + spare
        while self._search.work < until and (waiting := self._waiting(best)):
            best = self._shaken(best, self._rng.choice(waiting), judge)
        if best.score[0] == first.score[0]:
            return paths
        movable = [goal for goal in paths if goal not in self._fixed]
        until = self._search.work + self._effort * _WORK_TO_CHEAPEN + spare
        while self._search.work < until:
            best = self._shaken(best, self._rng.choice(movable), judge)
        return best.paths

    def _is_hopeful(self, goal: Goal) -> bool:
        return (safest := self.safest(goal)) is not None and is_protected(goal, safest)

    def _waiting(self, draft: _Draft) -> list[Goal]:
        return [goal for goal in draft.exposed if goal not in self._fixed and self._is_hopeful(goal)]

    def _rescued(self, draft: _Draft, goal: Goal, judge: Judge) -> _Draft:
        """Attach the goal anew; or else lay its safest path, and attach anew those whose paths disagree with that."""
        others = {other: reach for other, reach in draft.paths.items() if other != goal}
        trial = self._judged(self._recreated(others, [goal], _THOROUGH), judge)
        if (trial is None or goal in trial.exposed) and (safest := self.safest(goal)):
            ways_in = {self._search.heads[arc]: arc for arc in arcs_to(safest)}
            heads = self._search.heads
            displaced = [
                other
                for other, reach in others.items()
                if any(ways_in.get(heads[arc], arc) != arc for arc in arcs_to(reach))
            ]
            if not any(other in self._fixed for other in displaced):
                staying = {other: reach for other, reach in others.items() if other not in displaced}
                displaced.sort(key=lambda other: other.deadline - others[other].arrival)
                trial = self._judged(self._recreated({goal: safest}, displaced, _THOROUGH, staying), judge)
        return trial if trial is not None and trial.score[0] < draft.score[0] else draft

    def _shaken(self, draft: _Draft, goal: Goal, judge: Judge) -> _Draft:
        """Recreate what hangs below one arc of the goal's path, without that arc, if the result is no worse."""
        rng, paths = self._rng, draft.paths
        self._search.work += _WORK_PER_TRIAL + len(paths)
        cuts = {rng.choice(arcs_to(paths[goal])), rng.choice(arcs_to(paths[rng.choice(list(paths))]))}
        if rng.random() < 0.5:
            cuts = {rng.choice(arcs_to(paths[goal]))}
        moved = [other for other, reach in paths.items() if other not in self._fixed and _passes(reach, cuts)]
        if len(moved) > _MOST_MOVED and rng.random() * len(moved) > _MOST_MOVED / 2:
            return draft
        rng.shuffle(moved)
        staying = {other: reach for other, reach in paths.items() if other not in moved}
        worth = draft.score[1] / max(paths[goal].arrival, 1e-9) / len(paths)
        aim = Aim(1.0, rng.choice((1e-9, 1e-9, worth, 10 * worth)), rng.choice((0.0, 0.5, 1.0)), rng.choice((1, 3)))
        most = math.inf if self._waiting(draft) else draft.score[1]
        taboo = cuts if rng.random() < 0.5 else ()
        trial = self._judged(self._recreated({}, moved, aim, staying, most, taboo, draft.exposed), judge)
        return trial if trial is not None and trial.score <= draft.score else draft

    def _recreated(
        self,
        first: Paths,
        moved: Sequence[Goal],
        aim: Aim,
        staying: Paths | None = None,
        most: float = math.inf,
        taboo: Collection[int] = (),
        excused: Collection[Goal] | None = None,
    ) -> Paths | None:
        """None if the tree would cost more than `most`, or leave a goal late, or one not `excused` unprotected."""
        paths, forest = {**first, **(staying or {})}, {START.node: START}
        cost = sum(grow(forest, reach) for reach in paths.values())
        for goal in moved:
            left, reach = most * (1 + 1e-9) - cost, None
            if goal not in self._safest or self._is_hopeful(goal):
                reach = self._search.path(forest, goal.node, goal.deadline, aim, left, taboo)
            if reach is None and (excused is None or goal in excused):
                reach = self._search.path(forest, goal.node, math.inf, _CHEAPEST, left)
            if reach is None:
                return None
            paths[goal] = reach
            cost += grow(forest, reach)
        return paths

    def _judged(self, paths: Paths | None, judge: Judge) -> _Draft | None:
        if paths is None or (exposed := judge(paths)) is None:
            return None
        cost = sum(reach.cost for reach in forest_of(paths.values()).values())
        return _Draft(paths, exposed, (sum(self._weights[goal] for goal in exposed), cost))


def forest_of(reaches: Iterable[Reach]) -> Forest:
    """Without the root."""
    forest: Forest = {}
    for reach in reaches:
        grow(forest, reach)
    return forest


def _passes(reach: Reach, arcs: Collection[int]) -> bool:
    while reach.above is not None:
        if reach.arc in arcs:
            return True
        reach = reach.above
    return False
