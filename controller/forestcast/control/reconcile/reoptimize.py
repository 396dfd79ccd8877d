"""Move sessions to cheaper plans, in the background, once the network has been calm for a while."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from forestcast.control.changes.jobs import Outcome
from forestcast.control.changes.pipeline import Editor, outline
from forestcast.control.changes.routing import Query
from forestcast.control.parts import Parts
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.tasks import Lock
from forestcast.errors import ForestcastError, Unavailable

_LEAST_SAVING = 1e-6


@dataclass
class _Pace:
    settle_s: float
    repaired_at: float = -math.inf
    due: float = math.inf
    waiting: bool = False


class Improver:
    """Only events start a search, never the passing of time or noise in a delay. So a calm network moves nothing."""

    def __init__(self, parts: Parts, editor: Editor, rush_over: Callable[[], Awaitable[None]]) -> None:
        self._parts, self._editor, self._rush_over = parts, editor, rush_over
        self._loop, self._registry, self._policy = parts.loop, parts.registry, parts.policy
        self._paces: WeakKeyDictionary[Session, _Pace] = WeakKeyDictionary()
        # One search at a time leaves the workers free for requests. Slow `exact` ones queue apart.
        self._turn, self._exact_turn = Lock(), Lock()
        self._since: float | None = None

    def after_repair(self, session: Session, old: Layout) -> None:
        """A session that keeps needing repair waits longer each time before it moves back."""
        pace, now, policy = self._pace(session), self._loop.time, self._policy
        again = now < pace.repaired_at + policy.max_settle_s
        pace.settle_s = min(pace.settle_s * 2, policy.max_settle_s) if again else policy.settle_s
        pace.repaired_at = now
        if session.home_cost is None and old.plan.receivers:
            session.home_cost = old.plan.cost
        self._schedule(session, now + pace.settle_s)

    def after_edit(self, session: Session, old: Layout) -> None:
        """Joins and leaves wear a tree out of shape, but more of them may follow."""
        if session.home_cost is None:
            self._schedule(session, self._loop.time + self._policy.tidy_s)
            return
        if session.home_cost:
            session.home_cost += session.layout.plan.cost - old.plan.cost
        self.reconsider(session)

    def reconsider(self, session: Session) -> None:
        pace = self._pace(session)
        self._schedule(session, min(pace.due, self._loop.time + pace.settle_s))

    def network_improved(self, since: float) -> None:
        """Look again at the sessions planned at or after `since`, and at all that a failure has displaced."""
        if self._since is None:
            self._loop.later(0.25, self._reconsider_many)
        self._since = since if self._since is None else min(self._since, since)

    def _reconsider_many(self) -> None:
        since, self._since = self._since, None
        for session in self._registry.live():
            if session.home_cost is not None or (since is not None and session.planned_at >= since):
                self.reconsider(session)

    def _pace(self, session: Session) -> _Pace:
        return self._paces.setdefault(session, _Pace(self._policy.settle_s))

    def _schedule(self, session: Session, due: float) -> None:
        pace = self._pace(session)
        pace.due = due
        if not pace.waiting:
            pace.waiting = True
            self._loop.background(self._wait_and_search(session, pace))

    async def _wait_and_search(self, session: Session, pace: _Pace) -> None:
        try:
            while session.live and pace.due < math.inf:
                if self._loop.time < pace.due:  # in steps, as `due` may be brought forward
                    await self._loop.sleep(min(pace.due - self._loop.time, self._policy.settle_s))
                    continue
                turn = self._exact_turn if session.request.algorithm == "exact" else self._turn
                await turn.acquire(session.request.priority)
                try:
                    await self._rush_over()
                    if session.live and self._loop.time >= pace.due:
                        pace.due = math.inf
                        if not await self._search(session):
                            pace.due = min(pace.due, self._loop.time + max(pace.settle_s, 4 * self._policy.retry_s))
                finally:
                    turn.release()
        finally:
            pace.waiting = False

    async def _search(self, session: Session) -> bool:
        """Whether the search came to a conclusion."""
        old = self._registry.current(session).layout
        if session.health.having("unconfirmed"):
            return False
        if not session.health.delays_ms or session.health.having("late"):  # Speed is all that matters then.
            return True
        query = Query(old.demand, session.working, background=True)
        with suppress(ForestcastError):
            try:
                outcome = await self._editor.route(query, session)
                async with self._registry.lock(session.group):
                    if not session.live or session.layout.tree != old.tree or session.demand is not old.demand:
                        return False
                    await self._move_if_better(session, query, outcome)
            except Unavailable:
                return False
        return True

    async def _move_if_better(self, session: Session, query: Query, outcome: Outcome) -> None:
        health, updater = self._registry.current(session).health, self._parts.updater
        serves_the_same = {receiver.name for receiver in outcome.plan.receivers} == health.delays_ms.keys()
        if serves_the_same and outcome.plan.cost < health.cost - _LEAST_SAVING:
            layout, seamless = await updater.prepare(session, query, outcome)
            # A saving alone is no reason to risk a packet. Undoing what a failure or a drain has forced is.
            if seamless or session.home_cost:
                await updater.commit(session, layout, outcome, store_first=True)
                self._registry.note(session, "improved", f"from cost {health.cost:g} to {outline(layout.plan)}")
            else:
                updater.abandon(session)
        health = self._registry.current(session).health
        if session.home_cost is not None and not health.troubles and health.cost <= session.home_cost + _LEAST_SAVING:
            session.home_cost = None
            self._registry.unsaved[session.number] = session
