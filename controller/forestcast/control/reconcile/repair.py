"""Put one session right, by the quickest means. Making it cheap again is left for later."""

import math
from dataclasses import dataclass, replace

from forestcast.control.changes.pipeline import Editor, outline
from forestcast.control.changes.routing import Query
from forestcast.control.fabric.datapaths import SwitchFault
from forestcast.control.messages import Took
from forestcast.control.parts import Parts
from forestcast.control.reconcile.reoptimize import Improver
from forestcast.control.sessions.members import with_members
from forestcast.control.sessions.model import NO_PLAN, Demand, Layout, Session
from forestcast.control.sessions.registry import some, summarise
from forestcast.errors import ForestcastError

Problem = tuple[str, str]
"""A kind (`cut`, `late`, `drained`, `joining` or `leaving`) and the receiver or server that it concerns."""

_MOST_ATTEMPTS = 10
_MOST_DETOURS = 4


@dataclass
class Care:
    """What is outstanding for a session. Times are the loop's."""

    drift_at: float = math.inf
    """When the receivers that are late will have been so for long enough to be moved."""
    excused: frozenset[Problem] = frozenset()
    """What the last attempt could not cure. These wait for `retry_at`; a new problem never does."""
    retry_at: float = math.inf
    retries: int = 0
    mend_at: float = math.inf
    """When to write again to a switch that has just failed to take the session's rules."""
    complaint: str = ""
    alarm_at: float = math.inf

    def try_again(self) -> None:
        self.retry_at, self.retries = -math.inf, 0

    def due(self, now: float) -> float:
        """When the session next needs attention if nothing happens."""
        drift_at = self.drift_at if self.drift_at > now else math.inf
        return min(drift_at, self.retry_at if self.excused else math.inf, self.mend_at)


class Repairer:
    """Its callers hold the lock of the session's group."""

    def __init__(self, parts: Parts, editor: Editor, improver: Improver) -> None:
        self._parts, self._editor, self._improver = parts, editor, improver
        self._loop, self._registry, self._policy = parts.loop, parts.registry, parts.policy

    async def put_right(self, session: Session, care: Care) -> None:
        for _ in range(_MOST_ATTEMPTS):
            demand = with_members(self._parts, session.demand, self._registry.current(session))
            problems = self._problems(session, demand, care)
            care.excused &= problems
            if problems == care.excused and (not problems or self._loop.time < care.retry_at):
                break
            await self._attempt(session, demand, problems, care)
        else:  # Trouble comes as fast as it is cured. Let go of the lock for a while.
            care.excused |= problems
        await self._mend(session, care)

    def _problems(self, session: Session, demand: Demand, care: Care) -> frozenset[Problem]:
        health, servers, now = session.health, self._parts.inventory.servers, self._loop.time
        care.drift_at = min(care.drift_at, now + self._policy.drift_hold_s) if health.having("late") else math.inf
        kinds = {"cut", "late"} if now >= care.drift_at else {"cut"}
        if self._parts.topology.port_fault(self._parts.topology.place(demand.source)):
            kinds.clear()  # No route helps. The rules and the reservation stay, ready for the source's return.
        return frozenset(
            [(trouble.kind, name) for name, trouble in health.troubles.items() if trouble.kind in kinds]
            + [("drained", name) for name in session.layout.plan.servers if name in servers and servers[name].drained]
            + [("joining", name) for name in demand.members.keys() - session.demand.members.keys()]
            + [("leaving", name) for name in session.demand.members.keys() - demand.members.keys()]
        )

    async def _attempt(self, session: Session, demand: Demand, problems: frozenset[Problem], care: Care) -> None:
        care.retries = care.retries + 1 if problems == care.excused else 0
        care.retry_at = self._loop.time + self._policy.retry_s * 2 ** min(care.retries, 2)
        drains = frozenset(problem for problem in problems if problem[0] == "drained")
        care.excused, complaints = frozenset(), []
        if problems - drains:
            care.excused, complaint = await self._repair(session, demand, problems - drains, care.retries > 1)
            complaints.append(complaint)
        if drains and (complaint := await self._vacate(session, sorted(name for _, name in drains))):
            care.excused |= drains
            complaints.append(complaint)
        self._complain(session, care, "; ".join(filter(None, complaints)))

    async def _repair(
        self, session: Session, demand: Demand, problems: frozenset[Problem], background: bool
    ) -> tuple[frozenset[Problem], str]:
        """Returns what is still wrong, and why if the edit failed. A server in use will do, although it is drained."""
        started, old = self._loop.now, session.layout
        hurt = {(kind, name) for kind, name in problems if kind in ("cut", "late") and name in demand.hosts}
        why = summarise(session, {name for _, name in hurt})
        cut = {name: session.health.troubles[name].cause for kind, name in hurt if kind == "cut"}
        drained = set(old.plan.servers) - self._parts.topology.silent_servers
        query = Query(
            demand, session.working & demand.hosts.keys(), old.plan, drained, background, reached=session.reached
        )
        if cut and self._crosses_unwritable_switch(session):
            # Moving receivers changes the tags on their old path. Letting them leave and then join again does not.
            await self._edit(session, replace(query, withheld=cut))
            query = replace(query, keep=session.layout.plan)
        complaint = await self._edit(session, query)
        if complaint and hurt and demand is not session.demand:  # A stuck join or leave must not hold up a repair.
            await self._edit(session, replace(query, demand=session.demand))
        if session.layout is old:
            return problems, complaint
        event = "rerouted" if not cut else "withdrawn" if cut.keys() <= session.unserved.keys() else "repaired"
        self._record(session, old, event, why, started)
        return self._left_uncured(session) | (problems - hurt if complaint else frozenset()), complaint

    def _crosses_unwritable_switch(self, session: Session) -> bool:
        switches = (self._parts.switches[dpid] for dpid in session.layout.rules)
        return any(not switch.writable and self._parts.topology.is_vouched_for(switch) for switch in switches)

    async def _vacate(self, session: Session, drained: list[str]) -> str:
        """Move off drained servers, unless that would cost a receiver the stream."""
        started, old = self._loop.now, self._registry.current(session).layout
        complaint = await self._edit(session, Query(old.demand, session.working, old.plan, reached=session.reached))
        self._record(session, old, "rerouted", f"{some(drained)} is drained", started)
        return complaint and f"it stays on {some(drained)}, which is being drained, since otherwise {complaint}"

    def _left_uncured(self, session: Session) -> frozenset[Problem]:
        """What the planner could do nothing about, as opposed to what has gone wrong since."""
        plan, silent = session.layout.plan, self._parts.topology.silent_servers
        return frozenset(
            [("cut", name) for name in session.unserved]
            + [("cut", receiver.name) for receiver in plan.receivers if silent.intersection(receiver.servers)]
            + [("late", receiver.name) for receiver in plan.receivers if receiver.delay_ms >= receiver.bound_ms]
        )

    async def _edit(self, session: Session, query: Query) -> str:
        """Carry out the query, going around switches that fail. Returns why that could not be done, or nothing."""
        complaint = ""
        for _ in range(_MOST_DETOURS):
            try:
                await self._editor.edit(session, query, store_first=False)
            except SwitchFault as fault:
                complaint = str(fault)
                if fault.switch.name not in query.avoid:
                    query = replace(query, avoid={**query.avoid, fault.switch.name: complaint})
                elif query.keep is not NO_PLAN:
                    query = replace(query, keep=NO_PLAN)
                else:
                    break
            except ForestcastError as error:
                return complaint or str(error)
            else:
                return ""
        return complaint

    async def _mend(self, session: Session, care: Care) -> None:
        """Write again the rules that switches lack. If one will not take them, go around it."""
        if self._loop.time >= care.mend_at:
            care.mend_at = math.inf
        switches = (self._parts.switches[dpid] for dpid in sorted(session.unconfirmed))
        lacking = [switch.name for switch in switches if switch.writable and switch.reading is None]
        if not lacking or care.mend_at < math.inf:
            return
        old, started, starved = session.layout, self._loop.now, self._parts.installer.starved(session)
        try:
            await self._parts.installer.apply(session, old)
        except SwitchFault as fault:
            care.mend_at = self._loop.time + self._policy.retry_s
            # Those who get nothing have nothing to lose, unless the switch is merely slow and may yet take the rules.
            reached = session.reached - starved if fault.switch.writable else session.reached
            avoid = {fault.switch.name: str(fault)}
            query = Query(session.demand, session.working & reached, NO_PLAN, avoid=avoid, reached=reached)
            if await self._edit(session, query):
                self._complain(session, care, str(fault))
            self._record(session, old, "rerouted", str(fault), started)
        else:
            self._registry.note(session, "mended", f"rules were missing or wrong on {some(lacking)}")
        self._parts.installer.confirm(session)
        self._registry.refresh(session)

    def _record(self, session: Session, old: Layout, event: str, why: str, started: float) -> None:
        if session.layout.tree == old.tree:
            return
        if not why:
            self._improver.after_edit(session, old)
            return
        self._registry.note(session, event, f"{why}; now {outline(session.layout.plan)}")
        self._parts.outbox.send(Took("repair", self._loop.now - started))
        self._improver.after_repair(session, old)

    def _complain(self, session: Session, care: Care, complaint: str) -> None:
        if complaint and complaint != care.complaint:
            self._registry.note(session, "stuck", complaint)
        care.complaint = complaint
