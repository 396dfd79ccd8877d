"""The judge of every plan. It shares no code with the stage graph or the algorithms, and trusts nothing in the plan."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from forestcast.errors import InvalidPlan
from forestcast.network.model import Network
from forestcast.planning.limits import Limits
from forestcast.planning.memo import per_fabric
from forestcast.planning.problem import Problem, switches_of
from forestcast.planning.result import Hop, Plan, Visit

_Node = tuple[str, int]
"""A switch and a stage."""


class _Arrival(NamedTuple):
    parent: _Node | None
    delay_ms: float
    path: tuple[str, ...]
    servers: tuple[str, ...]


def check(
    problem: Problem,
    plan: Plan,
    limits: Limits | None = None,
    previous: Plan | None = None,
    *,
    timely: bool = True,
    bandwidth_mbps: float | None = None,
) -> None:
    """Raise InvalidPlan unless the plan is a tree of real links and candidate servers, with no idle branch, that
    takes the stream through the whole chain to each receiver under its bound, and states its delays and cost truly.

    `previous` is the plan whose paths may cross frozen switches. With `timely` false, bounds may be broken.
    `bandwidth_mbps` must fit the capacities of the links and servers.
    """
    if sorted(receiver.name for receiver in plan.receivers) != sorted(problem.receivers):
        raise InvalidPlan("the plan's receivers differ from the request's")
    arrivals, cost = _follow(problem, plan)
    idle = set(arrivals)
    for receiver in plan.receivers:
        name, host = receiver.name, problem.receivers[receiver.name]
        node: _Node | None = (host.switch, problem.last_stage)
        if node not in arrivals:
            raise InvalidPlan(f"the processed stream does not reach {name}")
        _, delay_ms, path, servers = arrivals[node]
        delay_ms, cost, bound_ms = delay_ms + host.delay_ms, cost + host.cost, problem.bounds_ms[name]
        if timely and not delay_ms < bound_ms:
            raise InvalidPlan(f"{name} gets the stream after {delay_ms:g} ms, not under its bound of {bound_ms:g} ms")
        if not math.isclose(delay_ms, receiver.delay_ms) or receiver.bound_ms != bound_ms:
            raise InvalidPlan(f"{name} has a delay of {delay_ms:g} ms and a bound of {bound_ms:g} ms, not as stated")
        if (receiver.path, receiver.servers) != (path if name == host.switch else (*path, name), servers):
            raise InvalidPlan(f"the stream does not take the stated path to {name}")
        while node in idle:
            idle.remove(node)
            node = arrivals[node].parent
    if idle:
        raise InvalidPlan("{} at stage {} serves no one".format(*min(idle)))
    if not math.isclose(cost, plan.cost):
        raise InvalidPlan(f"the plan costs {cost:g}, not {plan.cost:g}")
    if limits is not None:
        _check_counts(plan, arrivals, limits)
        _check_frozen(problem, plan, limits.frozen, previous)
    if bandwidth_mbps:
        _check_capacities(problem, plan, bandwidth_mbps)


@per_fabric
def _real_hops(network: Network) -> set[tuple[object, ...]]:
    hops: set[tuple[object, ...]] = {(k.a, k.b, k.a_port, k.b_port, k.delay_ms, k.cost) for k in network.links}
    return hops | {(k.b, k.a, k.b_port, k.a_port, k.delay_ms, k.cost) for k in network.links}


def _follow(problem: Problem, plan: Plan) -> tuple[dict[_Node, _Arrival], float]:
    """Flood the plan from where the stream starts. Returns how it arrives everywhere, and the cost."""
    real_hops, source = _real_hops(problem.network), problem.source
    servers = {Visit(s.name, s.switch, stage_in, stage_out): s for s, stage_in, stage_out in problem.candidates}
    onward: dict[_Node | None, list[Hop | Visit]] = defaultdict(list)
    for hop in plan.links:
        if (hop.tail, hop.head, hop.tail_port, hop.head_port, hop.delay_ms, hop.cost) not in real_hops:
            raise InvalidPlan(f"the network has no such link from {hop.tail} to {hop.head}")
        onward[hop.tail, hop.stage].append(hop)
    for visit in plan.visits:
        if visit not in servers:
            raise InvalidPlan(f"server {visit.server} may not take stage {visit.stage_in} to {visit.stage_out}")
        onward[(visit.switch, visit.stage_in) if source or visit.stage_in else None].append(visit)

    arrivals: dict[_Node, _Arrival] = {}
    flood: list[tuple[_Node | None, _Arrival]] = [(None, _Arrival(None, 0.0, (), ()))]
    cost: float = 0
    if source and plan.receivers:
        start = tuple(dict.fromkeys((source.name, source.switch)))
        arrivals[source.switch, 0] = _Arrival(None, source.delay_ms, start, ())
        flood, cost = list(arrivals.items()), source.cost
    for node, (_, delay_ms, path, passed) in flood:
        for part in onward.pop(node, ()):
            if isinstance(part, Hop):
                reached, cost = (part.head, part.stage), cost + part.cost
                arrival = _Arrival(node, delay_ms + part.delay_ms, (*path, part.head), passed)
            else:
                server = servers[part]
                reached, cost = (part.switch, part.stage_out), cost + server.cost
                through = (path or (part.switch,)) if part.server == part.switch else (*path, part.server, part.switch)
                arrival = _Arrival(node, delay_ms + server.delay_ms, through, (*passed, part.server))
            if reached in arrivals:
                raise InvalidPlan("{} gets stage {} twice".format(*reached))
            arrivals[reached] = arrival
            flood.append((reached, arrival))
    if onward:
        raise InvalidPlan(f"the stream never comes to {next(iter(onward.values()))[0]}")
    return arrivals, cost


def _check_counts(plan: Plan, arrivals: dict[_Node, _Arrival], limits: Limits) -> None:
    if limits.crossings:
        for (switch, port), count in Counter((hop.tail, hop.tail_port) for hop in plan.links).items():
            if port is not None and count > limits.crossings.get((switch, port), count):
                raise InvalidPlan(f"port {port} of {switch} has no room for {count} stages")
    if limits.nodes:
        for switch, count in Counter(switch for switch, _ in arrivals).items():
            if count > limits.nodes.get(switch, count):
                raise InvalidPlan(f"{switch} has no room for {count} stages")


def _check_capacities(problem: Problem, plan: Plan, mbps: float) -> None:
    def streams(capacity_mbps: float | None) -> float:
        return math.inf if capacity_mbps is None else round(capacity_mbps * 1e6) // max(round(mbps * 1e6), 1)

    # Parallel links that a hop cannot tell apart pool their room.
    room: dict[tuple[object, ...], float] = defaultdict(float)
    for k in problem.network.links:
        room[k.a, k.b, k.a_port, k.b_port, k.delay_ms, k.cost] += streams(k.capacity_mbps)
        room[k.b, k.a, k.b_port, k.a_port, k.delay_ms, k.cost] += streams(k.capacity_mbps)
    for hop, count in Counter(
        (h.tail, h.head, h.tail_port, h.head_port, h.delay_ms, h.cost) for h in plan.links
    ).items():
        if count > room[hop]:
            raise InvalidPlan(f"the link from {hop[0]} to {hop[1]} has no room for {count * mbps:g} Mbit/s")
    for server, _, _ in problem.candidates:
        if server.name in plan.servers and not streams(server.capacity_mbps):
            raise InvalidPlan(f"server {server.name} has no room for {mbps:g} Mbit/s")


def _check_frozen(problem: Problem, plan: Plan, frozen: frozenset[str], previous: Plan | None) -> None:
    def uses(plan: Plan) -> set[tuple[object, ...]]:
        """What the plan has frozen switches do, each led by the switch."""
        found: list[tuple[object, ...]] = [(visit.switch, visit) for visit in plan.visits]
        for hop in plan.links:
            found += [(end, hop.tail, hop.tail_port, hop.head, hop.stage) for end in (hop.tail, hop.head)]
        found += [(r.path[-1 if r.name in switches else -2], r.name) for r in plan.receivers]
        return {use for use in found if use[0] in frozen}

    switches = switches_of(problem.network)
    if frozen and (new := uses(plan) - (uses(previous) if previous else set())):
        raise InvalidPlan(f"the plan changes {min(str(use[0]) for use in new)}, which is frozen")
