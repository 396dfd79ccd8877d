"""Put one session right, by the quickest means. Making it cheap again is left to `reoptimize.py`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from forestcast.control.changes.installer import Installer, OutOfGroups
from forestcast.control.changes.pipeline import Pipeline
from forestcast.control.changes.query import Query
from forestcast.control.fabric.datapaths import SwitchFault
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Took
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.sessions.describe import outline
from forestcast.control.sessions.members import Members
from forestcast.control.sessions.model import NO_PLAN, Session
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.errors import ForestcastError, NotFound
from forestcast.network.names import first_few

Problem = tuple[str, str]
"""A kind (`cut`, `late`, `lossy`, `drained`, `joining`, `leaving` or `renumbered`) and what it concerns; or
`exposed`, and what has cost the session some of the protection that its plan gives."""

_MOST_ATTEMPTS = 10
_MOST_SWITCHES_AVOIDED = 4


@dataclass
class RetryState:
    """What is outstanding for a session. Times are the loop's."""

    late_since: float | None = None
    uncured: frozenset[Problem] = frozenset()
    """What the last attempt could not cure. These wait for `retry_at`; a new problem never does."""
    retry_at: float | None = None
    retries: int = 0
    mend_at: float | None = None
    """When to write again to a switch that has just failed to take the session's rules."""
    complaint: str = ""


class _Result(NamedTuple):
    moved: bool = False
    complaint: str = ""
    """Why the change could not be made."""


class Repairer:
    """Owns the retry state of the sessions that have something outstanding."""

    def __init__(
        self,
        loop: Loop,
        outbox: Outbox,
        topology: Topology,
        status: Status,
        members: Members,
        installer: Installer,
        pipeline: Pipeline,
        policy: Policy,
        on_repair: Callable[[Session], None],
    ) -> None:
        self._loop, self._outbox, self._topology, self._status = loop, outbox, topology, status
        self._members, self._installer, self._pipeline, self._policy = members, installer, pipeline, policy
        self._on_repair = on_repair
        self._retries: dict[Session, RetryState] = {}

    def end_waits(self) -> list[Session]:
        """Let every session that is stuck try again at its next turn, and give those sessions."""
        for state in self._retries.values():
            state.retry_at, state.retries = None, 0
        return [session for session, state in self._retries.items() if state.uncured]

    async def repair(self, session: Session) -> list[float]:
        """Do what can be done now, and give the times at which more may be."""
        state, times = self._retries.setdefault(session, RetryState()), []
        try:
            for _ in range(_MOST_ATTEMPTS):
                problems = self._problems(session, state)
                state.uncured &= problems
                if not problems or (problems == state.uncured and self._is_ahead(state.retry_at)):
                    break
                await self._attempt(session, problems, state)
            else:  # Trouble comes as fast as it is cured. Let others have a turn.
                state.uncured |= problems
            await self._mend(session, state)
            times = self._next_times(session, state)
            return times
        finally:
            if not times or not session.live:
                del self._retries[session]

    def _problems(self, session: Session, state: RetryState) -> frozenset[Problem]:
        health, now = self._status.health(session), self._loop.time
        faults, slowed = (health.protection.faults, health.protection.slowed) if health.protection else ((), ())
        state.late_since = (state.late_since or now) if slowed or health.having("late") else None
        held = state.late_since is not None and now >= state.late_since + self._policy.drift_hold_s
        # While the source is away no route helps. The rules and the reservation stay, ready for its return.
        kinds = () if health.with_source else ("cut", "lossy", "late") if held else ("cut", "lossy")
        demand, current = session.demand, self._members.current(session)
        members, wanted = demand.members.keys(), current.members.keys()
        renumbered = [name for name, server in current.servers.items() if server != demand.servers[name]]
        renumbered += [current.source.name] * (current.source != demand.source)
        return frozenset(
            [(trouble.kind, name) for name, trouble in health.troubles.items() if trouble.kind in kinds]
            + [("exposed", fault) for fault in faults]
            + ([("exposed", "a detour has become too slow")] if slowed and held else [])
            + [("drained", name) for name in self._drained(session)]
            + [("joining", name) for name in wanted - members]
            + [("leaving", name) for name in members - wanted]
            + [("renumbered", name) for name in renumbered]
        )

    async def _attempt(self, session: Session, problems: frozenset[Problem], state: RetryState) -> None:
        state.retries = state.retries + 1 if problems == state.uncured else 0
        state.retry_at = self._loop.time + self._policy.retry_s * 2 ** min(state.retries, 2)
        drains = frozenset(problem for problem in problems if problem[0] == "drained")
        uncured, complaints = frozenset[Problem](), []
        if problems - drains:
            uncured, complaint = await self._regraft(session, problems - drains, background=state.retries > 1)
            complaints.append(complaint)
        if drains and (complaint := await self._vacate(session)):
            uncured |= drains
            complaints.append(complaint)
        state.uncured = uncured
        self._complain(session, state, "; ".join(filter(None, complaints)))

    async def _regraft(
        self, session: Session, problems: frozenset[Problem], background: bool
    ) -> tuple[frozenset[Problem], str]:
        """Returns what is still wrong, and why if the change failed. A server in use will do, though it is drained."""
        started = self._loop.now
        hurt = {(kind, name) for kind, name in problems if kind in ("cut", "late", "lossy")}
        cut = {name for kind, name in hurt if kind == "cut"}
        exposed = {problem for problem in problems if problem[0] == "exposed"}
        why = self._status.health(session).summary({name for _, name in hurt})
        why, hurt = why or first_few(sorted(cause for _, cause in exposed)), hurt | exposed

        def intent(session: Session) -> Query:
            excused = set(session.layout.plan.servers) - self._topology.silent_servers
            query = self._graft_query(session, why)
            return replace(query, demand=self._members.current(session), excused=excused, background=background)

        # Moving receivers changes the tags on their old path. Letting them leave and then join again does not.
        withdrew = bool(cut) and self._crosses_unwritable_switch(session) and await self._withdraw(session, intent)
        moved, complaint = await self._change(session, intent)
        if complaint and hurt and hurt != problems:  # A stuck join or leave must not hold up a repair.
            moved |= (await self._change(session, lambda s: replace(intent(s), demand=s.demand))).moved
        if (moved or withdrew) and why:
            event = "rerouted" if not cut else "withdrawn" if cut <= session.layout.unserved.keys() else "repaired"
            self._record(session, event, why, started)
        if complaint and not (moved or withdrew):
            return problems, complaint
        return self._left_uncured(session) | (problems - hurt if complaint else frozenset()), complaint

    async def _vacate(self, session: Session) -> str:
        """Move off drained servers, unless that would cost a receiver the stream."""
        started, names = self._loop.now, first_few(self._drained(session))
        why = f"{names} is drained"
        moved, complaint = await self._change(session, lambda session: self._graft_query(session, why))
        if moved:
            self._record(session, "rerouted", why, started)
        return complaint and f"it stays on {names}, which is being drained, since otherwise {complaint}"

    async def _mend(self, session: Session, state: RetryState) -> None:
        """Write again the rules that switches lack. If one will not take them, go around it."""
        switches = (self._topology.switches[dpid] for dpid in sorted(session.unconfirmed))
        lacking = [switch.name for switch in switches if switch.ready]
        if not lacking or self._is_ahead(state.mend_at):
            return
        started = self._loop.now
        try:
            await self._pipeline.mend(session)
        except SwitchFault as fault:
            state.mend_at = self._loop.time + self._policy.retry_s
            switch, why = fault.switch, str(fault)
            await self._topology.switches.settled([switch.dpid])

            def intent(session: Session) -> Query:
                # Those who get nothing have nothing to lose, unless the switch is slow and may yet take the rules.
                query = self._graft_query(session, why)
                starved = self._installer.starved(session) if switch.writable else set()
                required, reached = {*query.required} - starved, {*query.reached} - starved
                return replace(query, required=required, reached=reached, keep=NO_PLAN, avoid={switch.name: why})

            moved, complaint = await self._change(session, intent)
            if complaint:
                self._complain(session, state, why)
            if moved:
                self._record(session, "rerouted", why, started)
        else:
            self._status.note(session, "mended", f"rules were missing or wrong on {first_few(lacking)}")
        self._status.health(session)

    def _graft_query(self, session: Session, why: str) -> Query:
        health = self._status.health(session)
        return Query(session.demand, health.working, health.reached, session.layout.plan, forced_by=why or None)

    async def _change(self, session: Session, intent: Callable[[Session], Query]) -> _Result:
        """Carry out the intent, going around the switches that fail."""
        avoid: dict[str, str] = {}
        moved, afresh, complaint = False, False, ""

        def around(session: Session) -> Query:
            query = intent(session)
            return replace(query, avoid={**query.avoid, **avoid}, keep=NO_PLAN if afresh else query.keep)

        for _ in range(_MOST_SWITCHES_AVOIDED + 1):
            try:
                change = await self._pipeline.change(session, around)
                return _Result(moved or (change is not None and change.old.tree != change.new.tree))
            except SwitchFault as fault:
                complaint = str(fault)
                if isinstance(fault, OutOfGroups) and not moved and await self._withdraw(session, intent):
                    moved = True  # The rules of those who get nothing anyway make room for their new ones.
                elif fault.switch.name not in avoid:
                    avoid[fault.switch.name] = complaint
                elif not afresh:
                    afresh = True
                else:
                    break
            except NotFound:
                raise
            except ForestcastError as error:
                return _Result(moved, complaint or str(error))
        return _Result(moved, complaint)

    async def _withdraw(self, session: Session, intent: Callable[[Session], Query]) -> bool:
        """Take the receivers that are cut off out of the tree, and say whether that has changed it."""

        def withdrawal(session: Session) -> Query | None:
            troubles = self._status.health(session).of_paths.troubles
            cut = {name: trouble.cause for name, trouble in troubles.items() if trouble.kind == "cut"}
            return replace(intent(session), demand=session.demand, withheld=cut) if cut else None

        try:
            change = await self._pipeline.change(session, withdrawal)
        except ForestcastError:  # The repair that follows meets the same obstacle, and says what it is.
            return False
        if change is None or change.old.tree == change.new.tree:
            return False
        self._installer.end_drain(session, change.old)
        return True

    def _drained(self, session: Session) -> list[str]:
        servers = (self._topology.inventory.servers.get(name) for name in session.layout.plan.servers)
        return sorted(server.name for server in servers if server and self._topology.is_drained(server))

    def _crosses_unwritable_switch(self, session: Session) -> bool:
        switches = self._topology.switches
        return any(self._topology.is_vouched_for(switches[d]) for d in switches.unwritable() & {*session.layout.dpids})

    def _left_uncured(self, session: Session) -> frozenset[Problem]:
        """What the planner could do nothing about, as opposed to what has gone wrong since."""
        plan, silent = session.layout.plan, self._topology.silent_servers
        return frozenset(
            [("cut", name) for name in session.layout.unserved]
            + [("cut", receiver.name) for receiver in plan.receivers if silent.intersection(receiver.servers)]
            + [("late", receiver.name) for receiver in plan.receivers if receiver.delay_ms >= receiver.bound_ms]
            + [("lossy", name) for name in self._status.health(session).having("lossy")]
        )

    def _next_times(self, session: Session, state: RetryState) -> list[float]:
        now, policy = self._loop.time, self._policy
        drift_at = None if state.late_since is None else state.late_since + policy.drift_hold_s
        times = [time for time in (drift_at, state.mend_at) if time is not None and time > now]
        if state.uncured:
            times.append(state.retry_at or now)
        if self._members.presumed.get(session):
            times.append(now + policy.retry_s)
        return times

    def _is_ahead(self, time: float | None) -> bool:
        return time is not None and self._loop.time < time

    def _record(self, session: Session, event: str, why: str, started: float) -> None:
        self._status.note(session, event, f"{why}; now {outline(session.layout.plan)}")
        self._outbox.send(Took("repair", self._loop.now - started))
        self._on_repair(session)

    def _complain(self, session: Session, state: RetryState, complaint: str) -> None:
        if complaint and complaint != state.complaint:
            self._status.note(session, "stuck", complaint)
        state.complaint = complaint
