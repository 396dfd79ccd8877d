"""Protect a plan, whichever algorithm made it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from forestcast.errors import Infeasible, Unprotected
from forestcast.planning.admission import Quota, frozen_nodes, full_arcs, overdrawn
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, arcs_of
from forestcast.planning.labels import NONE
from forestcast.planning.limits import Limits
from forestcast.planning.problem import Candidate
from forestcast.planning.protection.detours import Crossing, Detours, Placement
from forestcast.planning.protection.search import Search, new_search
from forestcast.planning.protection.trees import GOAL, mend, safest_path
from forestcast.planning.protection.wiring import Way
from forestcast.planning.request import Request
from forestcast.planning.result import Delivery, Detour, Hop, Plan
from forestcast.planning.stages import StageGraph, tidy

_WORK_PER_DETOUR = 20
"""What a search is charged for each detour that is placed to judge one of its trees."""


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
    cover = protector.cover(parents)
    if cover.exposed.any():
        cover = protector.mended(cover, kept)
    plan = protector.to_plan(previous.algorithm if previous else request.algorithm, cover)
    if request.protection == "required" and not all(receiver.protected for receiver in plan.receivers):
        pairs = zip(plan.receivers, protector.goal_of, strict=True)
        raise Infeasible([protector.refusal(receiver, goal) for receiver, goal in pairs if not receiver.protected])
    return plan


class _Goal(NamedTuple):
    """The receivers that have one node and one deadline."""

    node: int
    deadline: float


class _Route(NamedTuple):
    """How the stream comes to a node."""

    arrival: float
    crossings: tuple[Crossing, ...]


class _Cover(NamedTuple):
    """A tree with its detours."""

    parents: Array
    routes: dict[_Goal, _Route]
    crossings: list[Crossing]
    """In the order of the plan's links."""
    placement: Placement
    exposed: Array
    """A mask of the goals that are unprotected."""
    exposed_at_best: Array
    """Of those that would be even if no detour were in another's way."""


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
        self._stages, self._request, self._quotas = stages, request, quotas
        self._detours = Detours(stages.problem.network, limits, mbps)
        self._wiring, self._size = self._detours.wiring, len(stages.fabric.arcs)
        self._least_added_ms = cache(self._detours.least_added_ms)
        self._hop = cache(stages.hop)
        self._old_ways = self._ways_of(previous) if previous else {}
        self.goal_of = list(map(_Goal, stages.receiver_nodes.tolist(), stages.receiver_deadlines.tolist()))
        """For each receiver."""
        self._goals = Counter(self.goal_of)

    def cover(self, parents: Array) -> _Cover:
        routes = self._routes(parents, self._goals)
        crossings = list({crossing: None for route in routes.values() for crossing in route.crossings})
        least_ms = {crossing: self._least_added_ms(crossing.arc) for crossing in crossings}
        at_best = self._exposed(routes, least_ms)
        placement = self._placed(parents, routes, at_best)
        added_ms = {crossing: self._wiring.added_ms(crossing.arc, way) for crossing, way in placement.ways.items()}
        as_hoped = all(added_ms.get(crossing, math.inf) == ms for crossing, ms in least_ms.items())
        exposed = at_best if as_hoped else self._exposed(routes, added_ms)
        return _Cover(parents, routes, crossings, placement, exposed, at_best)

    def mended(self, cover: _Cover, kept: Array | None) -> _Cover:
        """With no more receivers unprotected."""
        search, effort = self._search, self._request.effort
        staying = {goal for goal, stays in zip(self.goal_of, () if kept is None else kept, strict=False) if stays}
        rows = zip(self._goals.items(), cover.exposed.tolist(), cover.exposed_at_best.tolist(), strict=True)
        goals = np.array(
            [
                (*goal, weight, goal in staying and not exposed, at_best, at_best and not safest_path(search, *goal), 0)
                for (goal, weight), exposed, at_best in rows
            ],
            GOAL,
        )
        # Placing every trial's detours is slow, and only needed where they compete for room.
        hoped = mend(search, goals, cover.parents, self._judged_at_best, effort)
        if hoped is not cover.parents:
            cover = min(self.cover(hoped), cover, key=lambda cover: goals["weight"] @ cover.exposed)
        if (cover.exposed != cover.exposed_at_best).any():
            goals["exposed"] = cover.exposed
            cover = self.cover(mend(search, goals, cover.parents, self._judged, effort))
        return cover

    def to_plan(self, algorithm: str, cover: _Cover) -> Plan:
        plan, ways = self._stages.to_plan(algorithm, cover.parents), cover.placement.ways
        detours = {each: self._detour(each, ways[each]) for each in cover.crossings if each in ways}
        added_ms = {crossing: detour.delay_ms - detour.hop.delay_ms for crossing, detour in detours.items()}
        receivers = []
        for receiver, goal in zip(plan.receivers, self.goal_of, strict=True):
            most_ms, crossing = self._worst_failure(cover.routes[goal], added_ms)
            worst_ms, cause = tidy(receiver.delay_ms + most_ms), None
            if most_ms == math.inf:
                bare = [each for each in cover.routes[goal].crossings if each not in detours]
                # A link that has no way round at all is the one to name: nothing else would help.
                crossing = min(bare, key=lambda each: self._wiring.fastest_round(each.arc) is not None)
                cause = cover.placement.cause(crossing)
            link = crossing and self._ends(crossing)
            receivers.append(replace(receiver, worst_delay_ms=None if cause else worst_ms, weak_link=link, gap=cause))
        return replace(plan, receivers=tuple(receivers), detours=tuple(detours.values()))

    def refusal(self, receiver: Delivery, goal: _Goal) -> Unprotected:
        """If no path at all would do, the safest says what bound would. Else the best tree found does."""
        link, worst_ms, gap = receiver.weak_link, receiver.worst_delay_ms, receiver.gap
        if (safest := safest_path(self._search, goal.node)) and safest.worst_ms > goal.deadline:
            route = self._routes(safest.parents, [goal])[goal]
            _, crossing = self._worst_failure(route, {each: self._least_added_ms(each.arc) for each in route.crossings})
            worst_ms = tidy(round(safest.worst_ms + self._stages.problem.receivers[receiver.name].delay_ms, 6))
            link, gap = crossing and self._ends(crossing), None
        assert link is not None
        return Unprotected(receiver.name, receiver.bound_ms, worst_ms, link, gap)

    @cached_property
    def _search(self) -> Search:
        stages, copies = self._stages, len(self._stages.stages)
        frozen, arcs = frozen_nodes(stages, self._detours.limits), stages.graph.arcs
        banned = full_arcs(stages, self._quotas) | frozen[arcs["head"]] | frozen[arcs["tail"]]
        failures, added_ms = np.tile(self._wiring.failures, copies), np.tile(self._detours.least_added_by_arc(), copies)
        return new_search(stages.graph, banned, failures, added_ms, self._request.seed)

    def _judged_at_best(self, parents: Array, exposed_at_best: Array) -> Array | None:
        return None if overdrawn(self._quotas, parents) else exposed_at_best

    def _judged(self, parents: Array, _: Array) -> Array | None:
        if overdrawn(self._quotas, parents):
            return None
        cover = self.cover(parents)
        self._search.queue.tally["work"] += _WORK_PER_DETOUR * len(cover.placement.ways)
        return cover.exposed

    def _routes(self, parents: Array, goals: Iterable[_Goal]) -> dict[_Goal, _Route]:
        arcs = self._stages.graph.arcs[numbers := arcs_of(parents)]
        rows = zip(numbers.tolist(), arcs["tail"].tolist(), arcs["delay"].tolist(), strict=True)
        ways_in, known, routes = dict(zip(arcs["head"].tolist(), rows, strict=True)), {ROOT: _Route(0.0, ())}, {}
        for goal in goals:
            node, new = goal.node, []
            while node not in known:
                new.append(node)
                node = ways_in[node][1]
            for node in reversed(new):
                arc, tail, delay = ways_in[node]
                crossed = (self._crossing(arc),) if arc < self._stages.link_arcs else ()
                known[node] = _Route(known[tail].arrival + delay, known[tail].crossings + crossed)
            routes[goal] = known[goal.node]
        return routes

    def _exposed(self, routes: Mapping[_Goal, _Route], added_ms: Mapping[Crossing, float]) -> Array:
        worst = [route.arrival + self._worst_failure(route, added_ms)[0] for route in routes.values()]
        return np.array(worst) > [goal.deadline for goal in routes]

    def _placed(self, parents: Array, routes: Mapping[_Goal, _Route], exposed: Array) -> Placement:
        """Old detours first, and then those of the links whose receivers have least time to spare."""
        wiring = self._wiring
        spare_ms: dict[Crossing, float] = {}
        for (goal, (arrival, crossings)), is_exposed in zip(routes.items(), exposed.tolist(), strict=True):
            failures = [wiring.failures[arc] for arc, _ in crossings]
            left_ms = math.inf if is_exposed else goal.deadline - arrival
            for crossing, failure in zip(crossings, failures, strict=True):
                share_ms = left_ms / failures.count(failure)
                if share_ms <= spare_ms.get(crossing, share_ms):
                    spare_ms[crossing] = share_ms
        switches = map(self._switch_of, arcs_of(parents).tolist()) if self._detours.limits.nodes else None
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

    def _worst_failure(self, route: _Route, added_ms: Mapping[Crossing, float]) -> tuple[float, Crossing | None]:
        """The most that one failure adds on a route, and a crossing of that link."""
        totals: dict[int, float] = {}
        failures = [self._wiring.failures[arc] for arc, _ in route.crossings]
        for crossing, failure in zip(route.crossings, failures, strict=True):
            totals[failure] = totals.get(failure, 0.0) + added_ms.get(crossing, math.inf)
        if not totals:
            return 0.0, None
        failure = max(totals, key=totals.__getitem__)
        return max(totals[failure], 0.0), route.crossings[failures.index(failure)]

    def _crossing(self, arc: int) -> Crossing:
        return Crossing(arc % self._size, self._stages.stages[arc // self._size])

    def _ends(self, crossing: Crossing) -> tuple[str, str]:
        return self._wiring.tails[crossing.arc], self._wiring.heads[crossing.arc]

    def _switch_of(self, arc: int) -> str:
        """The switch that an arc of the stage graph leads to."""
        if arc < self._stages.link_arcs:
            return self._wiring.heads[arc % self._size]
        part = self._stages.meaning(arc)
        assert not isinstance(part, Hop)
        return part.server.switch if isinstance(part, Candidate) else part.switch

    def _detour(self, crossing: Crossing, way: Way) -> Detour:
        first = self._stages.stages.index(crossing.stage) * self._size
        return Detour(self._hop(first + crossing.arc), tuple([self._hop(first + step) for step in way]))

    def _ways_of(self, plan: Plan) -> dict[Crossing, Way]:
        """The plan's detours whose links are all still there."""
        ways = {}
        for detour in plan.detours or ():
            crossed, *steps = arcs = [self._stages.arc_of(hop) for hop in (detour.hop, *detour.links)]
            if NONE not in arcs and crossed not in steps:
                ways[self._crossing(crossed)] = tuple(step % self._size for step in steps)
        return ways
