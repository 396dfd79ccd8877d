"""The judge of a plan's detours. It fails each link in turn and floods the plan, and shares no code with the search."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping

from forestcast.errors import InvalidPlan
from forestcast.network.model import Network
from forestcast.planning.limits import Limits
from forestcast.planning.memo import per_fabric
from forestcast.planning.problem import Problem
from forestcast.planning.result import Detour, Hop, Plan

_Link = tuple[frozenset[tuple[str, int | None]], float, float]
"""Its ends, delay and cost: all that a plan says of it."""


def check_protection(
    problem: Problem, plan: Plan, limits: Limits, *, required: bool, bandwidth_mbps: float | None = None
) -> None:
    """Raise InvalidPlan unless the detours are real, fit, and give each receiver the worst delay that the plan states.

    The working tree must have passed `check`. If `required`, every receiver must be protected.
    """
    capacities = _capacities(problem.network)
    detours = {detour.hop: detour for detour in plan.detours or ()}
    if plan.detours is None or len(detours) < len(plan.detours) or not detours.keys() <= set(plan.links):
        raise InvalidPlan("the plan's detours are not one each for crossings of its tree")
    for detour in detours.values():
        _check_way(detour, capacities, limits)
    crossings: dict[_Link, list[Hop]] = defaultdict(list)
    for hop in plan.links:
        crossings[_link(hop)].append(hop)

    flood = _Flood(problem, plan)
    worst_ms = flood.delays_ms({})
    for failed in crossings.values():
        taken = {hop: detours.get(hop) for hop in failed}
        worst_ms = [new if new > old else old for old, new in zip(worst_ms, flood.delays_ms(taken), strict=True)]
        if bandwidth_mbps or limits.crossings or limits.crossings_in_failure:
            _check_room(plan, taken, limits, capacities, bandwidth_mbps)
    for receiver, found_ms in zip(plan.receivers, worst_ms, strict=True):
        stated_ms = math.inf if receiver.worst_delay_ms is None else receiver.worst_delay_ms
        if not math.isclose(found_ms, stated_ms, abs_tol=1e-12):
            raise InvalidPlan(f"{receiver.name} has a worst delay of {found_ms:g} ms, not as stated")
        if required and not receiver.protected:
            raise InvalidPlan(f"{receiver.name} is not protected")
    if limits.nodes or limits.failovers:
        _check_groups(problem, plan, detours, limits)


def _link(hop: Hop) -> _Link:
    return frozenset([(hop.tail, hop.tail_port), (hop.head, hop.head_port)]), hop.delay_ms, hop.cost


@per_fabric
def _capacities(network: Network) -> dict[_Link, list[float | None]]:
    """One for each of the links that look alike."""
    found = defaultdict(list)
    for k in network.links:
        found[frozenset([(k.a, k.a_port), (k.b, k.b_port)]), k.delay_ms, k.cost].append(k.capacity_mbps)
    return dict(found)


def _check_way(detour: Detour, capacities: Mapping[_Link, list[float | None]], limits: Limits) -> None:
    hop, switches = detour.hop, [detour.hop.tail]
    name, failed = f"the detour from {hop.tail} to {hop.head}", _link(hop)
    for step in detour.links:
        if (link := _link(step)) not in capacities:
            raise InvalidPlan(f"the network has no such link from {step.tail} to {step.head}")
        if link == failed and len(capacities[link]) == 1:
            raise InvalidPlan(f"{name} takes the link that it is to avoid")
        if (step.tail, step.stage) != (switches[-1], hop.stage) or step.head in switches:
            raise InvalidPlan(f"{name} is not a path")
        switches.append(step.head)
    if switches[-1] != hop.head:
        raise InvalidPlan(f"{name} does not rejoin the tree at {hop.head}")
    if hop.tail in limits.without_failover:
        raise InvalidPlan(f"{name} starts at a switch with no fast-failover groups")
    if not limits.frozen.isdisjoint(switches):
        raise InvalidPlan(f"{name} needs a switch that is frozen")


class _Flood:
    """The plan's parts in the order in which the stream comes to them, each with the place of the one before it."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        source, servers = problem.source, {server.name: server for server, _, _ in problem.candidates}
        onward: dict[tuple[str, int] | None, list[tuple[tuple[str, int], float]]] = defaultdict(list)
        if source:
            onward[None].append(((source.switch, 0), source.delay_ms))
        for hop in plan.links:
            onward[hop.tail, hop.stage].append(((hop.head, hop.stage), hop.delay_ms))
        for visit in plan.visits:
            start = (visit.switch, visit.stage_in) if source or visit.stage_in else None
            onward[start].append(((visit.switch, visit.stage_out), servers[visit.server].delay_ms))
        flood: list[tuple[str, int] | None] = [None]
        self._parts: list[tuple[int, float]] = []
        for place, node in enumerate(flood):
            for reached, delay_ms in onward[node]:
                flood.append(reached)
                self._parts.append((place, delay_ms))
        self._places = {node: place for place, node in enumerate(flood)}
        hosts = [problem.receivers[receiver.name] for receiver in plan.receivers]
        self._exits = [(self._places[host.switch, problem.last_stage], host.delay_ms) for host in hosts]

    def delays_ms(self, failed: Mapping[Hop, Detour | None]) -> list[float]:
        """Each receiver's delay while these crossings take their detours. It is infinite for one that gets nothing."""
        parts, arrivals = self._parts.copy(), [0.0]
        for hop, way in failed.items():
            before, place = self._places[hop.tail, hop.stage], self._places[hop.head, hop.stage]
            parts[place - 1] = before, math.inf if way is None else way.delay_ms
        for before, delay_ms in parts:
            arrivals.append(arrivals[before] + delay_ms)
        return [arrivals[place] + access_ms for place, access_ms in self._exits]


def _check_room(
    plan: Plan,
    failed: Mapping[Hop, Detour | None],
    limits: Limits,
    capacities: Mapping[_Link, list[float | None]],
    mbps: float | None,
) -> None:
    steps = [step for detour in failed.values() if detour for step in detour.links]
    ends = {(step.tail, step.tail_port, step.head) for step in steps}
    working = [hop for hop in plan.links if (hop.tail, hop.tail_port, hop.head) in ends and hop not in failed]
    down = next(iter(failed))
    for (switch, port, link), count in Counter((h.tail, h.tail_port, _link(h)) for h in [*steps, *working]).items():
        room = limits.room_in_failure((switch, port), (down.tail, down.tail_port))
        if mbps and None not in capacities[link]:
            bps = max(round(mbps * 1e6), 1)
            room = min(room, sum(round((capacity or 0) * 1e6) // bps for capacity in capacities[link]))
        if count > room:
            raise InvalidPlan(f"{switch} has no room for the detours round the link from {down.tail} to {down.head}")


def _check_groups(problem: Problem, plan: Plan, detours: Mapping[Hop, Detour], limits: Limits) -> None:
    """Every rule has a group, and another for each of its branches that has a detour."""
    rules = [(hop.head, hop.stage) for hop in [*plan.links, *detours]]
    rules += [(visit.switch, visit.stage_out) for visit in plan.visits]
    rules += [(problem.source.switch, 0)] if problem.source and plan.receivers else []
    guarded = Counter((hop.tail, hop.stage) for hop in detours)
    groups = Counter(step.head for detour in detours.values() for step in detour.links[:-1])
    failovers = Counter[str]()
    for switch, stage in rules:
        groups[switch] += 1 + guarded[switch, stage]
        failovers[switch] += guarded[switch, stage]
    for switch, count in groups.items():
        if count > limits.nodes.get(switch, count) or failovers[switch] > limits.failovers.get(switch, count):
            raise InvalidPlan(f"{switch} has no room for {count} groups")
