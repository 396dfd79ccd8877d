"""Protect a plan, whichever algorithm made it."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from forestcast.errors import Infeasible, Unprotected
from forestcast.planning.admission import Quota, frozen_nodes, full_arcs, overdrawn
from forestcast.planning.compiled import Array
from forestcast.planning.labels import NONE
from forestcast.planning.limits import Limits
from forestcast.planning.problem import Candidate
from forestcast.planning.protection.detours import Crossing, Detours, Placement, Way
from forestcast.planning.protection.search import START, Forest, Goal, Reach, Search, arcs_to
from forestcast.planning.protection.trees import Mender, Paths, forest_of, is_protected
from forestcast.planning.request import Request
from forestcast.planning.result import Delivery, Detour, Hop, Plan
from forestcast.planning.stages import StageGraph, tidy


def protect(
    stages: StageGraph,
    request: Request,
    parents: Array,
    limits: Limits,
    quotas: list[Quota],
    *,
    mbps: float | None = None,
    previous: Plan | None = None,
    kept: Array | None = None,
) -> Plan:
    """The timely tree `parents` with a detour round each of its links, changed where that protects more receivers.

    `mbps` must fit the links' own capacities. The detours of `previous` stay while they serve, and so do the paths of
    the receivers in the mask `kept` while they are protected. If protection is `required`, raises Infeasible for the
    receivers that are left without. The search is a heuristic, whose work is in proportion to the request's `effort`.
    """
    protector = _Protector(stages, request, limits, quotas, mbps, previous)
    paths = protector.paths_of(parents)
    exposed = protector.exposed(paths) or ()
    goals = protector.goals
    fixed = {goal for goal, stays in zip(goals, () if kept is None else kept, strict=False) if stays}
    mender = Mender(protector.search, Counter(goals), fixed.difference(exposed), protector.rng, request.effort)
    if exposed:
        # Placing every trial's detours is slow, and only needed where they compete for room.
        hoped = mender.mend(paths, protector.exposed_at_best)
        paths = min(hoped, paths, key=lambda paths: len(protector.exposed(paths) or ()))
        if protector.exposed(paths) != protector.exposed_at_best(paths):
            paths = mender.mend(paths, protector.exposed)
    plan = protector.to_plan(previous.algorithm if previous else request.algorithm, paths)
    if request.protection == "required" and not all(receiver.protected for receiver in plan.receivers):
        pairs = zip(plan.receivers, goals, strict=True)
        raise Infeasible([protector.refusal(r, goal, mender.safest(goal)) for r, goal in pairs if not r.protected])
    return plan


class _Protector:
    """Translates between the plan, the stage graph that the search walks, and the network that the detours take."""

    def __init__(
        self,
        stages: StageGraph,
        request: Request,
        limits: Limits,
        quotas: list[Quota],
        mbps: float | None,
        previous: Plan | None,
    ) -> None:
        self._stages, self._quotas = stages, quotas
        self._detours = Detours(stages.problem.network, limits, mbps)
        self._wiring, self._size = self._detours.wiring, len(stages.fabric.arcs)
        self._least_added_ms = cache(self._detours.least_added_ms)
        self._old_ways = self._ways_of(previous) if previous else {}
        self.goals = list(map(Goal, stages.receiver_nodes.tolist(), stages.receiver_deadlines.tolist()))
        self.rng = random.Random(request.seed)
        frozen, arcs = frozen_nodes(stages, limits), stages.graph.arcs
        banned = full_arcs(stages, quotas) | frozen[arcs["head"]] | frozen[arcs["tail"]]
        self.search = Search(stages.graph, banned, cache(self._failure_of), self.rng)

    def paths_of(self, parents: Array) -> Paths:
        forest, ways_in = {START.node: START}, parents.tolist()
        for node, _ in self.goals:
            arcs = []
            while node not in forest:
                arcs.append(ways_in[node])
                node = self.search.tails[arcs[-1]]
            for arc in reversed(arcs):
                forest[self.search.heads[arc]] = self.search.extend(forest[self.search.tails[arc]], arc)
        return {goal: forest[goal.node] for goal in self.goals}

    def exposed_at_best(self, paths: Paths) -> Collection[Goal] | None:
        """The goals that are unprotected even if no detour is in another's way. None if the tree breaks a quota."""
        if self._quotas and overdrawn(self._quotas, self._parents(forest_of(paths.values()))):
            return None
        return [goal for goal, reach in paths.items() if not is_protected(goal, reach)]

    def exposed(self, paths: Paths) -> Collection[Goal] | None:
        if (at_best := self.exposed_at_best(paths)) is None or not self._detours.is_limited:
            return at_best
        ways = self._placed(paths).ways
        added_ms = {crossing: self._wiring.added_ms(crossing.arc, way) for crossing, way in ways.items()}
        self.search.work += 20 * len(ways)
        return [
            goal
            for goal, reach in paths.items()
            if reach.arrival + self._worst_failure(reach, added_ms)[0] > goal.deadline
        ]

    def to_plan(self, algorithm: str, paths: Paths) -> Plan:
        forest, placement = forest_of(paths.values()), self._placed(paths)
        plan = self._stages.to_plan(algorithm, self._parents(forest))
        detours = {crossing: self._detour(crossing, way) for crossing, way in placement.ways.items()}
        added_ms = {crossing: detour.delay_ms - detour.hop.delay_ms for crossing, detour in detours.items()}
        receivers = []
        for receiver, goal in zip(plan.receivers, self.goals, strict=True):
            most_ms, crossing = self._worst_failure(paths[goal], added_ms)
            worst_ms, cause = tidy(receiver.delay_ms + most_ms), None
            if most_ms == math.inf:
                bare = [each for each in self._crossings_to(paths[goal]) if each not in detours]
                # A link that has no way round at all is the one to name: nothing else would help.
                crossing = min(bare, key=lambda each: self._wiring.fastest_round(each.arc) is not None)
                cause = placement.cause(crossing)
            link = crossing and self._ends(crossing)
            receivers.append(replace(receiver, worst_delay_ms=None if cause else worst_ms, weak_link=link, gap=cause))
        order = {hop: place for place, hop in enumerate(plan.links)}
        in_order = tuple(sorted(detours.values(), key=lambda detour: order[detour.hop]))
        return replace(plan, receivers=tuple(receivers), detours=in_order)

    def refusal(self, receiver: Delivery, goal: Goal, safest: Reach | None) -> Unprotected:
        """If no path at all would do, the safest says what bound would. Else the best tree found does."""
        link, worst_ms, gap = receiver.weak_link, receiver.worst_delay_ms, receiver.gap
        if safest is not None and not is_protected(goal, safest):
            crossings = self._crossings_to(safest)
            _, crossing = self._worst_failure(safest, {each: self._least_added_ms(each.arc) for each in crossings})
            access_ms = self._stages.problem.receivers[receiver.name].delay_ms
            worst_ms = tidy(round(safest.arrival + safest.penalty + access_ms, 6))
            link, gap = crossing and self._ends(crossing), None
        assert link is not None
        return Unprotected(receiver.name, receiver.bound_ms, worst_ms, link, gap)

    def _placed(self, paths: Paths) -> Placement:
        """Old detours first, and then those of the links whose receivers have least time to spare."""
        wiring, forest = self._wiring, forest_of(paths.values())
        spare_ms: dict[Crossing, float] = {}
        for goal, reach in paths.items():
            crossings = self._crossings_to(reach)
            times = Counter(wiring.failures[arc] for arc, _ in crossings)
            left_ms = goal.deadline - reach.arrival if is_protected(goal, reach) else math.inf
            for crossing in crossings:
                share_ms = left_ms / times[wiring.failures[crossing.arc]]
                spare_ms[crossing] = min(share_ms, spare_ms.get(crossing, share_ms))
        switches = [self._switch_of(reach.arc) for reach in forest.values()] if self._detours.limits.nodes else None
        placement = Placement(self._detours, spare_ms, switches)
        for crossing, old in self._old_ways.items():
            if crossing in spare_ms and placement.fits(crossing, old):
                allowed_ms = spare_ms[crossing]
                if allowed_ms == math.inf:  # It serves only those who are unprotected, and every millisecond counts.
                    allowed_ms = self._least_added_ms(crossing.arc)
                if wiring.added_ms(crossing.arc, old) <= allowed_ms:
                    placement.take(crossing, old)
        for crossing in sorted(spare_ms, key=spare_ms.__getitem__):
            if crossing not in placement.ways and (way := placement.find(crossing)):
                placement.take(crossing, way)
        return placement

    def _worst_failure(self, reach: Reach, added_ms: Mapping[Crossing, float]) -> tuple[float, Crossing | None]:
        """The most that one failure adds on a path, and a crossing of that link."""
        totals: dict[int, float] = defaultdict(float)
        crossing_of: dict[int, Crossing] = {}
        for crossing in self._crossings_to(reach):
            failure = self._wiring.failures[crossing.arc]
            totals[failure] += added_ms.get(crossing, math.inf)
            crossing_of.setdefault(failure, crossing)
        if not totals:
            return 0.0, None
        failure = max(totals, key=totals.__getitem__)
        return max(totals[failure], 0.0), crossing_of[failure]

    def _failure_of(self, arc: int) -> tuple[int, float] | None:
        if arc >= self._stages.link_arcs:
            return None
        return self._wiring.failures[arc % self._size], self._least_added_ms(arc % self._size)

    def _crossing(self, arc: int) -> Crossing:
        return Crossing(arc % self._size, self._stages.stages[arc // self._size])

    def _crossings_to(self, reach: Reach) -> list[Crossing]:
        return [self._crossing(arc) for arc in arcs_to(reach) if arc < self._stages.link_arcs]

    def _ends(self, crossing: Crossing) -> tuple[str, str]:
        return self._wiring.tails[crossing.arc], self._wiring.heads[crossing.arc]

    def _switch_of(self, arc: int) -> str:
        """The switch that an arc of the stage graph leads to."""
        if arc < self._stages.link_arcs:
            return self._wiring.heads[arc % self._size]
        part = self._stages.meaning(arc)
        assert not isinstance(part, Hop)
        return part.server.switch if isinstance(part, Candidate) else part.switch

    def _parents(self, forest: Forest) -> Array:
        parents = np.full(len(self._stages.graph.deadline), NONE, np.int64)
        parents[list(forest)] = [reach.arc for reach in forest.values()]
        return parents

    def _detour(self, crossing: Crossing, way: Way) -> Detour:
        def hop(arc: int) -> Hop:
            part = self._stages.meaning(self._stages.stages.index(crossing.stage) * self._size + arc)
            assert isinstance(part, Hop)
            return part

        return Detour(hop(crossing.arc), tuple(map(hop, way)))

    def _ways_of(self, plan: Plan) -> dict[Crossing, Way]:
        """The plan's detours whose links are all still there."""
        ways = {}
        for detour in plan.detours or ():
            crossed, *steps = arcs = [self._stages.arc_of(hop) for hop in (detour.hop, *detour.links)]
            if NONE not in arcs and crossed not in steps:
                ways[self._crossing(crossed)] = tuple(step % self._size for step in steps)
        return ways
