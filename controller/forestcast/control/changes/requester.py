"""Ask the planner for a plan that uses only what is working and has room."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from forestcast.control.changes.avoiding import AvoidingJob
from forestcast.control.changes.jobs import Outcome, PlanJob
from forestcast.control.changes.protecting import ProtectingJob
from forestcast.control.changes.query import Query
from forestcast.control.changes.room import Offer, Room, covers
from forestcast.control.fabric.snapshots import Snapshot, Snapshots
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Job, Lane, RunJob, Took
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.sessions.health import Health
from forestcast.control.sessions.model import NO_PLAN, Demand, Session
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.errors import Conflict, Infeasible, Unserved
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.request import MAX_PRIORITY
from forestcast.planning.result import Plan

BACKGROUND = -MAX_PRIORITY - 1
"""A job priority below every session's."""


class Proposal(NamedTuple):
    """The planner's answer, with what it was made from. It has yet to be admitted."""

    demand: Demand
    plan: Plan
    unserved: Mapping[str, str]
    snapshot: Snapshot | None
    """None for a graft."""
    shortages: Mapping[str, int]
    on_trial: Collection[str] = ()
    """Silent servers that it uses for want of any other."""


class PlanRequester:
    """Turns a query into a job for a worker. It owns no state."""

    def __init__(
        self,
        loop: Loop,
        outbox: Outbox,
        topology: Topology,
        snapshots: Snapshots,
        room: Room,
        status: Status,
        policy: Policy,
    ) -> None:
        self._loop, self._outbox, self._topology, self._snapshots = loop, outbox, topology, snapshots
        self._room, self._status, self._policy = room, status, policy

    async def propose(self, session: Session, query: Query) -> Proposal:
        """Raises Infeasible, Conflict or Unavailable."""
        proposal = await self._propose(session, query)
        if proposal.plan.receivers or query.required or query.keep is None:
            return proposal
        # With no other way left, feed the silent servers in turn: only that can show that one works again.
        servers = self._topology.inventory.servers
        silent = {name for name in self._topology.silent_servers if not self._topology.is_drained(servers[name])}
        for names in filter(None, [silent - set(session.layout.plan.servers), silent]):
            if (tried := await self._propose(session, replace(query, excused={*query.excused, *names}))).plan.receivers:
                return tried._replace(on_trial=names)
        return proposal

    async def _propose(self, session: Session, query: Query) -> Proposal:
        demand, offer = query.demand, self._room.offer(session, query)
        snapshot = self._snapshots.present() if query.keep is None else None
        blocked = {**query.withheld, **offer.blocked}
        if demand.has_chain and not covers(offer.servers, demand.request.chain):
            cause = "; ".join([*offer.passed_over, *offer.taken]) or "no servers are left that together hold the chain"
            blocked = {name: blocked.get(name, cause) for name in demand.hosts}
        try:
            if refused := [name for name in blocked if name in query.required]:
                raise _unreachable(demand, refused, blocked)
            outcome = await self._run(session, query, offer, blocked)
            unserved = {**blocked, **outcome.unserved}
            if lost := [name for name in unserved if name in query.reached]:
                raise _unreachable(demand, lost, unserved)
        except Infeasible as refusal:
            if offer.taken:
                raise Conflict("; ".join(offer.taken)) from refusal
            unsaid = [cause for cause in offer.passed_over if cause not in str(refusal)]
            raise Infeasible(refusal.receivers, [*refusal.bottlenecks, *unsaid]) from None
        shortages = offer.shortages
        if offer.detour_shortages and not all(receiver.protected for receiver in outcome.plan.receivers):
            shortages = shortages | offer.detour_shortages
        return Proposal(demand, outcome.plan, unserved, snapshot, shortages)

    async def _run(self, session: Session, query: Query, offer: Offer, blocked: Mapping[str, str]) -> Outcome:
        demand, request, keep = query.demand, query.demand.request, query.keep
        bounds = {name: bound_ms for name, bound_ms in demand.bounds.items() if name not in blocked}
        if not bounds:
            return Outcome(replace(NO_PLAN, algorithm=request.algorithm), {})
        algorithm = "pa" if keep is not None and request.algorithm != "ca" else request.algorithm
        names = tuple(server.name for server in offer.servers) if demand.has_chain else None
        health = self._status.health(session).of_paths if keep is session.layout.plan else Health()
        unharmed = frozenset(health.working - health.having("lossy")) if offer.hazards else frozenset()
        kind = partial(AvoidingJob, hazards=offer.hazards, unharmed=unharmed) if offer.hazards else PlanJob
        planning = kind(
            request=request.model_copy(update={"servers": names, "algorithm": algorithm, "receivers": ()}),
            bounds=bounds,
            hosts=tuple({**demand.hosts, demand.source.name: demand.source}.values()),
            servers=tuple(offer.servers),
            required=frozenset(query.required),
            headroom_ms=self._policy.headroom_ms,
            limits=offer.limits,
            shortages=offer.limits_in_words,
            previous=keep if keep and keep.receivers else None,
            delays_ms=health.needed_ms,
        )
        job: Job = ProtectingJob(planning, frozenset(query.protected)) if demand.wants_protection else planning
        lane: Lane = "urgent" if keep is not None else "exact" if ALGORITHMS[algorithm].slow else "normal"
        priority = BACKGROUND if query.background else request.priority
        started = self._loop.now
        done = await self._outbox.ask(lambda token: RunJob(token, lane, priority, self._topology.fabric(), job))
        self._outbox.send(Took("plan", self._loop.now - started))
        if done.error is not None:
            raise done.error
        return done.result


def _unreachable(demand: Demand, names: list[str], why: Mapping[str, str]) -> Infeasible:
    causes = dict.fromkeys(why[name] for name in names)
    return Infeasible([Unserved(name, demand.bounds[name], None) for name in names], list(causes))
