"""Ask the planner for a plan that uses only what is working and has room."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from forestcast.control.changes.jobs import Outcome, PlanJob
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Lane, RunJob, Took
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.sessions.conflicts import endpoint_ports, server_ports_in_use
from forestcast.control.sessions.model import NO_PLAN, Demand, Session
from forestcast.control.sessions.reservations import Ledger, Resource, to_bps
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.errors import Conflict, Infeasible, InvalidInput, Unserved
from forestcast.network.model import Server
from forestcast.network.names import quoted, suggest_or_list
from forestcast.planning.limits import Limits
from forestcast.planning.problem import check_covered, start_in
from forestcast.planning.request import MAX_PRIORITY
from forestcast.planning.result import Plan

BACKGROUND = -MAX_PRIORITY - 1
"""A job priority below every session's."""


@dataclass(frozen=True, slots=True)
class Query:
    """What to plan for. The query fails unless every `required` receiver can be served in time."""

    demand: Demand
    required: Collection[str] = ()
    keep: Plan | None = None
    """Keep this plan's paths if possible, and else take the quickest plan to find."""
    excused: Collection[str] = ()
    """Servers that may be used although they are drained or silent."""
    background: bool = False
    avoid: Mapping[str, str] = field(default_factory=dict)
    """Switches to treat as unwritable, and why."""
    withheld: Mapping[str, str] = field(default_factory=dict)
    """Receivers to leave out, and why."""
    reached: Collection[str] = ()
    """Receivers that may be late, but not left out."""


def fits(server: Server, chain: tuple[str, ...]) -> bool:
    """Whether the server's functions are a run of the chain. With no chain, a named server holds all of it."""
    return not chain or start_in(chain, server) is not None


class Router:
    def __init__(self, loop: Loop, outbox: Outbox, topology: Topology, ledger: Ledger, policy: Policy) -> None:
        self._loop, self._outbox, self._topology, self._ledger, self._policy = loop, outbox, topology, ledger, policy

    def check_servers(self, demand: Demand) -> None:
        """Refuse servers and functions that no state of the network could make right."""
        request, known = demand.request, self._topology.inventory.servers
        for name in request.servers or ():
            if name not in known:
                raise InvalidInput(f"unknown server {quoted(name)}{suggest_or_list(name, list(known))}")
            if not fits(known[name], request.chain):
                offers = ", ".join(known[name].functions) or "nothing"
                raise InvalidInput(f"server {name} applies {offers}, which is not a run of the chain")
        check_covered(request.chain, self._candidates(demand), known.values())

    async def route(self, query: Query, session: Session | None, siblings: Iterable[Session]) -> Outcome:
        """`siblings` are the other sessions of the group. Raises Infeasible, Conflict or Unavailable."""
        demand, number = query.demand, session.number if session else 0
        servers, passed_over, taken = self._usable_servers(query, number, siblings)
        blocked = {**query.withheld, **self._blocked_receivers(demand, number)}
        if demand.has_chain and not _covers(servers, demand.request.chain):
            cause = "; ".join([*passed_over, *taken]) or "no servers are left that together hold the chain"
            blocked = {name: blocked.get(name, cause) for name in demand.hosts}
        try:
            if refused := [name for name in blocked if name in query.required]:
                raise _unreachable(demand, refused, blocked)
            outcome = await self._run(query, session, servers, blocked)
            unserved = {**blocked, **outcome.unserved}
            if lost := [name for name in unserved if name in query.reached]:
                raise _unreachable(demand, lost, unserved)
        except Infeasible as refusal:
            if taken:
                raise Conflict("; ".join(taken)) from refusal
            unsaid = [cause for cause in passed_over if cause not in str(refusal)]
            raise Infeasible(refusal.receivers, [*refusal.bottlenecks, *unsaid]) from None
        return replace(outcome, unserved=unserved)

    async def _run(
        self, query: Query, session: Session | None, servers: list[Server], blocked: Mapping[str, str]
    ) -> Outcome:
        demand, request = query.demand, query.demand.request
        bounds = {name: bound_ms for name, bound_ms in demand.bounds.items() if name not in blocked}
        if not bounds:
            return Outcome(replace(NO_PLAN, algorithm=request.algorithm), {})
        keep = query.keep
        algorithm = "pa" if keep is not None and request.algorithm != "ca" else request.algorithm
        names = tuple(server.name for server in servers) if demand.has_chain else None
        limits, shortages = self._limits(query, session)
        job = PlanJob(
            request=request.model_copy(update={"servers": names, "algorithm": algorithm, "receivers": ()}),
            bounds=bounds,
            hosts=tuple({**demand.hosts, demand.source.name: demand.source}.values()),
            servers=tuple(servers),
            required=frozenset(query.required),
            headroom_ms=self._policy.headroom_ms,
            limits=limits,
            shortages=shortages,
            previous=keep if keep and keep.receivers else None,
            delays_ms=session.health.of_paths.delays_ms if session and keep is session.layout.plan else {},
        )
        lane: Lane = "urgent" if keep is not None else "exact" if algorithm == "exact" else "normal"
        priority = BACKGROUND if query.background else request.priority
        started = self._loop.now
        done = await self._outbox.ask(lambda token: RunJob(token, lane, priority, self._topology.fabric(), job))
        self._outbox.send(Took("plan", self._loop.now - started))
        if done.error is not None:
            raise done.error
        return done.result

    def _candidates(self, demand: Demand) -> list[Server]:
        request, known = demand.request, self._topology.inventory.servers
        names = (known if request.chain else ()) if request.servers is None else request.servers
        return [known[name] for name in names if name in known and fits(known[name], request.chain)]

    def _usable_servers(
        self, query: Query, number: int, siblings: Iterable[Session]
    ) -> tuple[list[Server], list[str], list[str]]:
        """The candidates that can be used; why others cannot; and which are taken by other sessions of the group."""
        topology, demand = self._topology, query.demand
        source, receivers = topology.place(demand.source), set(map(topology.place, demand.hosts.values()))
        claimed = {
            place: other.id
            for other in siblings
            for place in server_ports_in_use(other.layout) | endpoint_ports(other.layout, topology)
        }
        usable, passed_over, taken = [], [], []
        for server in self._candidates(demand):
            places = topology.places(server)
            intake = Place(topology.dpids.get(server.switch, 0), server.port or 0)
            excused = server.name in query.excused
            if server.drained and not excused:
                passed_over.append(f"server {server.name} is drained")
            elif fault := topology.server_fault(server, excused) or self._shortage(demand, number, server.name, intake):
                passed_over.append(fault)
            elif source in places or intake in receivers:
                passed_over.append(f"server {server.name} shares a port with an endpoint, which would bypass it")
            elif not server.transparent and (rival := next((claimed[p] for p in places if p in claimed), None)):
                taken.append(
                    f"session {rival} already uses the port of server {server.name} for group {demand.group}, "
                    "and only a transparent server keeps two such streams apart"
                )
            else:
                usable.append(replace(server, drained=False) if excused else server)
        return usable, passed_over, taken

    def _blocked_receivers(self, demand: Demand, number: int) -> dict[str, str]:
        """The receivers that no route could help, and why."""
        topology = self._topology
        # A session that exists keeps its paths and its bandwidth for the source's return.
        if not number and (fault := topology.port_fault(topology.place(demand.source))):
            return dict.fromkeys(demand.hosts, f"the source is cut off: {fault}")
        places = {name: topology.place(host) for name, host in demand.hosts.items()}
        faults = {name: topology.port_fault(p) or self._shortage(demand, number, p) for name, p in places.items()}
        return {name: fault for name, fault in faults.items() if fault}

    def _shortage(self, demand: Demand, number: int, *resources: Resource) -> str | None:
        if mbps := demand.request.bandwidth_mbps:
            for resource in resources:
                if self._ledger.room_bps(resource, number) < to_bps(mbps):
                    return self._ledger.describe_shortage(resource, number)
        return None

    def _limits(self, query: Query, session: Session | None) -> tuple[Limits, dict[tuple[str, int] | str, str]]:
        topology, request = self._topology, query.demand.request
        number, own_rules = (session.number, session.layout.rules) if session else (0, {})
        stages = 1 + (len(request.chain) or query.demand.has_chain)
        crossings, nodes = {}, {}
        shortages: dict[tuple[str, int] | str, str] = {}
        frozen = dict(query.avoid)
        for switch in topology.switches.values():
            if not switch.writable:
                frozen[switch.name] = f"switch {switch.name} (dpid {switch.dpid}) {switch.why_unwritable}"
            elif (free := switch.mirror.free_groups) < stages:
                nodes[switch.name] = free + len(own_rules.get(switch.dpid, ()))
                shortages[switch.name] = (
                    f"switch {switch.name} has {free} of its {switch.mirror.max_groups} groups free"
                )
        if request.bandwidth_mbps:
            bps = to_bps(request.bandwidth_mbps)
            for link in topology.discovery.links():
                for place in link.a, link.b:
                    if (room := self._ledger.room_bps(place, number)) < stages * bps:
                        key = topology.switches[place.dpid].name, place.port
                        crossings[key], shortages[key] = int(room // bps), self._ledger.describe_shortage(place, number)
        shortages.update(frozen)
        return Limits(crossings, nodes, frozenset(frozen)), shortages


def _unreachable(demand: Demand, names: list[str], why: Mapping[str, str]) -> Infeasible:
    causes = dict.fromkeys(why[name] for name in names)
    return Infeasible([Unserved(name, demand.bounds[name], None) for name in names], list(causes))


def _covers(servers: list[Server], chain: tuple[str, ...]) -> bool:
    """Whether some of these servers, one after another, apply exactly the chain."""
    if not chain:
        return bool(servers)
    stages = {0}
    for stage in range(len(chain)):
        if stage in stages:
            stages |= {stage + len(server.functions) for server in servers if server.functions[0] == chain[stage]}
    return len(chain) in stages
