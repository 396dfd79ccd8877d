"""The sessions that are due, and when each gets its turn. It knows nothing of what they need."""

import heapq
from collections.abc import Awaitable, Callable, Iterable
from itertools import filterfalse

from forestcast.control.fabric.table_reads import TableReads
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Future, Loop

CALM_TURNS_PER_TICK = 8
"""Good news can touch every session many times over, as after a restart, and must not crowd out the probes."""

RUSH_SESSIONS, LONGEST_RUSH_S = 2 * CALM_TURNS_PER_TICK, 5.0

MOST_TURNS, SLOW_TURN_S = 128, 1.0
"""With thousands under way at once, answers would wait for the controller until their switches seemed not to answer.
A turn that has taken this long no longer counts, so that a stalled switch holds up no other session for longer."""

Reconcile = Callable[[Session], Awaitable[float | None]]
"""Does what a session needs, and gives the loop's time at which to come again, if any."""


class ReconcileQueue:
    """Owns the turns. A session has one at a time, and gets another if it is marked meanwhile."""

    def __init__(self, loop: Loop, status: Status, reads: TableReads, retry_s: float) -> None:
        self._loop, self._status, self._reads, self._retry_s = loop, status, reads, retry_s
        self._urgent: set[Session] = set()
        self._urgent_order: list[tuple[int, int, Session]] = []
        """Those of them that are not having a turn."""
        self._calm: set[Session] = set()
        self._calm_order: list[tuple[int, float, int, Session]] = []
        self._running: dict[Session, Future[None]] = {}
        self._began_at: dict[Session, float] = {}
        """Of the running turns that count, the oldest first."""
        self._alarms: dict[Session, float] = {}
        self._rush_began: float | None = None

    def mark_due(self, sessions: list[Session], *, urgent: bool = True) -> None:
        """Something has changed for these sessions. This is all that an event does."""
        self._status.invalidate(sessions)
        if urgent:
            self._hurry(sessions)
        else:
            self.revisit(sessions)

    def revisit(self, sessions: Iterable[Session]) -> None:
        """Give these a turn when there is time: by priority, then in order of arrival."""
        for session in filterfalse(self._calm.__contains__, sessions):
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
        """Many sessions are being repaired, or large tables read, and all that can wait should."""
        return self._reads.are_queueing or (bool(self._running) and self._rush_began_within(LONGEST_RUSH_S))

    async def calm(self) -> None:
        await self._loop.until(lambda: not self.in_a_rush)

    def tick(self) -> None:
        while self._began_at and self._began_at[oldest := next(iter(self._began_at))] < self._loop.time - SLOW_TURN_S:
            del self._began_at[oldest]
        for _ in range(0 if self._urgent_order or self.in_a_rush else min(CALM_TURNS_PER_TICK, len(self._calm))):
            session = heapq.heappop(self._calm_order)[-1]
            self._calm.remove(session)
            self._hurry([session])

    def start_turns(self, reconcile: Reconcile) -> bool:
        """Start on the sessions that are due, and say whether any were started."""
        # One rush cannot follow at once on another, so that nothing waits for ever.
        if len(self._urgent_order) >= RUSH_SESSIONS and not self._rush_began_within(2 * LONGEST_RUSH_S):
            self._rush_began = self._loop.time
        room = min(len(self._urgent_order), MOST_TURNS - len(self._began_at))
        for _ in range(room):
            self._urgent.remove(session := heapq.heappop(self._urgent_order)[-1])
            if session.live:
                self._began_at[session] = self._loop.time
                self._running[session] = self._loop.background(self._take_turn(session, reconcile))
        return room > 0

    def _hurry(self, sessions: Iterable[Session]) -> None:
        for session in filterfalse(self._urgent.__contains__, sessions):
            self._urgent.add(session)
            if session not in self._running:
                self._line_up(session)

    def _line_up(self, session: Session) -> None:
        heapq.heappush(self._urgent_order, (-session.request.priority, session.number, session))

    async def _take_turn(self, session: Session, reconcile: Reconcile) -> None:
        again_at: float | None = self._loop.time + self._retry_s
        try:
            again_at = await reconcile(session)
        finally:
            del self._running[session]
            self._began_at.pop(session, None)
            if session in self._urgent:
                self._line_up(session)
            if again_at is not None and not self._loop.time < self._alarms.get(session, -1) <= again_at:
                self._alarms[session] = again_at
                self._loop.later(again_at - self._loop.time, lambda: self._ring(session))

    def _ring(self, session: Session) -> None:
        self._alarms.pop(session, None)
        self.revisit([session])

    def _rush_began_within(self, seconds: float) -> bool:
        return self._rush_began is not None and self._loop.time < self._rush_began + seconds
