"""Keep every session's promise: decide when each needs attention, and give it in order of priority."""

import math
from collections.abc import Iterable
from contextlib import suppress

from forestcast.control.fabric.datapaths import Datapath, SwitchFault
from forestcast.control.parts import Parts
from forestcast.control.reconcile.repair import Care, Repairer
from forestcast.control.sessions.model import Session
from forestcast.control.tasks import Future, wait_for_all

CALM_WAKES_PER_TICK = 8
"""Good news can touch every session many times over, as after a restart, and must not crowd out the probes."""

RUSH_SESSIONS, LONGEST_RUSH_S = 2 * CALM_WAKES_PER_TICK, 5.0


class Keeper:
    def __init__(self, parts: Parts, repairer: Repairer) -> None:
        self._parts, self._repairer = parts, repairer
        self._loop, self._registry, self._installer = parts.loop, parts.registry, parts.installer
        self._urgent: dict[Session, None] = {}
        self._calm: dict[Session, None] = {}
        self._cares: dict[Session, Care] = {}
        """Only of the sessions that have something outstanding."""
        self._tending: dict[Session, Future[None]] = {}
        self._hopeful = False
        self._rush_began = -math.inf

    @property
    def in_a_rush(self) -> bool:
        return bool(self._tending) and self._loop.time < self._rush_began + LONGEST_RUSH_S

    def wake(self, sessions: Iterable[Session], *, urgent: bool = True) -> None:
        """Something has changed for these sessions."""
        for session in sessions:
            session.stale = True
            (self._urgent if urgent else self._calm)[session] = None

    def hope(self) -> None:
        """Something has come back or been freed, so what could not be put right may be now."""
        self._hopeful = True

    async def attend(self, sessions: list[Session]) -> None:
        """Do at once whatever can be done for these sessions."""
        await wait_for_all(self._loop.spawn(self._attend(session)) for session in _by_priority(sessions))

    def on_read(self, switch: Datapath) -> None:
        """Compare a switch's tables with the sessions: to adopt them after a restart, and to find what is amiss."""
        sessions = set(self._registry.on_switch(switch.dpid))
        orphans = []
        for flow in switch.mirror.flows():
            if (owner := self._registry.owner(flow.session, flow.match.group)) is None:
                orphans.append(flow)
            else:
                sessions.add(owner)
        self._parts.switches.tidy(switch, [write for flow in orphans for write in switch.mirror.remove(flow)])
        for session in sorted(sessions, key=lambda session: session.number):
            session.unchecked.add(switch.dpid)
            if self._registry.lock(session.group).held:
                self._calm[session] = None
            elif self._installer.check(session) or switch.dpid in session.unconfirmed:
                self.wake([session], urgent=switch.dpid in session.unconfirmed)

    def tick(self) -> None:
        if self._hopeful:
            self._hopeful = False
            for session, care in self._cares.items():
                care.try_again()
                if care.excused:
                    self._calm[session] = None
        if self._calm and not self.in_a_rush:  # Within one priority, first come is first served.
            for session in sorted(self._calm, key=lambda session: -session.request.priority)[:CALM_WAKES_PER_TICK]:
                self._urgent[session] = self._calm.pop(session)

    def start(self) -> bool:
        """Start on the sessions that are due, and say whether there were any."""
        if not (due := self._urgent.keys() - self._tending.keys()):
            return False
        # One rush cannot follow at once on another, so that nothing waits for ever.
        if len(due) >= RUSH_SESSIONS and self._loop.time > self._rush_began + 2 * LONGEST_RUSH_S:
            self._rush_began = self._loop.time
        for session in _by_priority(due):
            del self._urgent[session]
            self._calm.pop(session, None)
            self._tending[session] = self._loop.background(self._tend(session))
        return True

    async def _attend(self, session: Session) -> None:
        while session in self._tending:
            await self._tending[session]
        self._cares.setdefault(session, Care()).try_again()
        session.stale = True
        self._tending[session] = self._loop.background(self._tend(session))
        await self._tending[session]

    async def _tend(self, session: Session) -> None:
        care = self._cares.setdefault(session, Care())
        due = self._loop.time + self._parts.policy.retry_s
        try:
            async with self._registry.lock(session.group):
                if session.live:
                    self._installer.check(session)
                    await self._repairer.put_right(session, care)
                    await self._sweep(session)
            due = self._next_due(session, care) if session.live else math.inf
        finally:
            del self._tending[session]
            self._set_alarm(session, care, due)

    async def _sweep(self, session: Session) -> None:
        # After a crash, the switches must still hold the rules of the layout that is in the store.
        if session.retiring and (session.number not in self._registry.unsaved or self._registry.store_error):
            with suppress(SwitchFault):
                await self._installer.sweep(session)

    def _next_due(self, session: Session, care: Care) -> float:
        now, policy = self._loop.time, self._parts.policy
        times = [care.due(now)]
        if session.retiring and not session.unconfirmed:
            times.append(min(session.retiring.values()))
        if session.presumed_members:
            times.append(now + policy.retry_s)
        return max(min(times), now + 0.05)

    def _set_alarm(self, session: Session, care: Care, due: float) -> None:
        if due == math.inf:
            del self._cares[session]
        elif not self._loop.time < care.alarm_at <= due:
            care.alarm_at = due
            self._loop.later(due - self._loop.time, lambda: self._calm.setdefault(session))


def _by_priority(sessions: Iterable[Session]) -> list[Session]:
    return sorted(sessions, key=lambda session: (-session.request.priority, session.number))
