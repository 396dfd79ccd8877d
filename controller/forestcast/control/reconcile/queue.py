"""The sessions that are due, and when each gets its turn. It knows nothing of what they need."""

import heapq
from collections.abc import Awaitable, Callable, Iterable

from forestcast.control.sessions.model import Session
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Future, Loop

CALM_TURNS_PER_TICK = 8
"""Good news can touch every session many times over, as after a restart, and must not crowd out the probes."""

RUSH_SESSIONS, LONGEST_RUSH_S = 2 * CALM_TURNS_PER_TICK, 5.0

Reconcile = Callable[[Session], Awaitable[float | None]]
"""Does what a session needs, and gives the loop's time at which to come again, if any."""


class ReconcileQueue:
    """Owns the turns. A session has one at a time, and gets another if it is marked meanwhile."""

    def __init__(self, loop: Loop, status: Status, retry_s: float) -> None:
        self._loop, self._status, self._retry_s = loop, status, retry_s
        self._urgent: set[Session] = set()
        self._calm: set[Session] = set()
        self._calm_order: list[tuple[int, float, int, Session]] = []
        self._running: dict[Session, Future[None]] = {}
        self._alarms: dict[Session, float] = {}
        self._rush_began: float | None = None

    def mark_due(self, sessions: list[Session], *, urgent: bool = True) -> None:
        """Something has changed for these sessions. This is all that an event does."""
        self._status.invalidate(sessions)
        if urgent:
            self._urgent.update(sessions)
        else:
            self.revisit(sessions)

    def revisit(self, sessions: Iterable[Session]) -> None:
        """Give these a turn when there is time: by priority, then in order of arrival."""
        for session in sessions:
            if session not in self._calm:
                self._calm.add(session)
                heapq.heappush(self._calm_order, (-session.request.priority, self._loop.time, session.number, session))

    async def attend(self, sessions: list[Session]) -> None:
        """Return once each of these has had a whole turn."""
        self.mark_due(sessions)
        for session in sessions:
            await self._loop.until(lambda: session not in self._urgent)  # noqa: B023
            if turn := self._running.get(session):
                await turn

    @property
    def in_a_rush(self) -> bool:
        """A failure has just hit many sessions, and all that can wait for their repair should."""
        return bool(self._running) and self._rush_began_within(LONGEST_RUSH_S)

    async def calm(self) -> None:
        await self._loop.until(lambda: not self.in_a_rush)

    def tick(self) -> None:
        for _ in range(0 if self.in_a_rush else min(CALM_TURNS_PER_TICK, len(self._calm))):
            session = heapq.heappop(self._calm_order)[-1]
            self._calm.remove(session)
            self._urgent.add(session)

    def start_turns(self, reconcile: Reconcile) -> bool:
        """Start on the sessions that are due, and say whether there were any."""
        due = [session for session in self._urgent if session not in self._running]
        # One rush cannot follow at once on another, so that nothing waits for ever.
        if len(due) >= RUSH_SESSIONS and not self._rush_began_within(2 * LONGEST_RUSH_S):
            self._rush_began = self._loop.time
        for session in sorted(due, key=lambda session: (-session.request.priority, session.number)):
            self._urgent.remove(session)
            if session.live:
                self._running[session] = self._loop.background(self._take_turn(session, reconcile))
        return bool(due)

    async def _take_turn(self, session: Session, reconcile: Reconcile) -> None:
        again_at: float | None = self._loop.time + self._retry_s
        try:
            again_at = await reconcile(session)
        finally:
            del self._running[session]
            if again_at is not None and not self._loop.time < self._alarms.get(session, -1) <= again_at:
                self._alarms[session] = again_at
                self._loop.later(again_at - self._loop.time, lambda: self._ring(session))

    def _ring(self, session: Session) -> None:
        self._alarms.pop(session, None)
        self.revisit([session])

    def _rush_began_within(self, seconds: float) -> bool:
        return self._rush_began is not None and self._loop.time < self._rush_began + seconds
