"""The one way in which a session changes: query, plan, admit, install, store."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from forestcast.control.changes.admission import Admission, Candidate
from forestcast.control.changes.query import Intent, Overtaken, Query
from forestcast.control.changes.requester import PlanRequester, Proposal
from forestcast.control.changes.transaction import Transaction
from forestcast.control.sessions.model import Layout, Phase, Session
from forestcast.control.storage.sessions import SessionStore
from forestcast.errors import Infeasible, NotFound, StoreError

TRIES = 20

Choice = Callable[[Session, Candidate], Layout]
"""Has the last word: gives the layout to install, which may be the one that the session has."""


class Change(NamedTuple):
    old: Layout
    new: Layout


class Pipeline:
    """Owns the order of the steps, and the session's lock. Each change happens whole, or raises and changes nothing."""

    def __init__(
        self, requester: PlanRequester, admission: Admission, transaction: Transaction, store: SessionStore
    ) -> None:
        self._requester, self._admission, self._transaction, self._store = requester, admission, transaction, store

    async def change(self, session: Session, intent: Intent, choose: Choice | None = None) -> Change | None:
        """A change of the controller's own, such as a repair. It never waits for the store."""
        return await self._run(session, intent, choose, revocable=False)

    async def revise(self, session: Session, intent: Intent) -> None:
        """An operator's change, which is taken back unless it can be stored. Repairs go on while it waits for that."""
        self._store.check()
        if change := await self._run(session, intent, None, revocable=True):
            try:
                await self._store.save(session)
            except StoreError:
                async with session.lock:
                    await self._transaction.revoke(session, change.old)
                raise
            self._transaction.release(session, change.old)

    async def create(self, session: Session, intent: Intent) -> None:
        """Make a new session live, once it is installed and stored. On any error nothing is left of it."""
        self._store.check()
        async with session.request_lock:
            try:
                await self._run(session, intent, None, revocable=False)
                await self._store.save(session)
            except Exception:
                await self._transaction.dismantle(session)
                raise
            self._transaction.launch(session)

    async def delete(self, session: Session) -> None:
        await self._store.erase(session)
        _check_exists(session)
        await self._transaction.dismantle(session)

    async def mend(self, session: Session) -> None:
        """Write again what switches lack of the layout that the session has. Raises SwitchFault."""
        async with session.lock:
            _check_exists(session)
            await self._transaction.mend(session)

    async def _run(self, session: Session, intent: Intent, choose: Choice | None, revocable: bool) -> Change | None:
        for _ in range(TRIES):
            async with session.lock:
                with suppress(Overtaken):
                    if (candidate := await self._plan_and_admit(session, intent)) is None:
                        return None
                    # Nothing waits from the admission until the commit has claimed what was admitted.
                    change = Change(session.layout, choose(session, candidate) if choose else candidate.layout)
                    await self._transaction.commit(session, change.new, revocable)
                    return change
        raise Overtaken

    async def _plan_and_admit(self, session: Session, intent: Intent) -> Candidate | None:
        if (query := _ask(intent, session)) is None:
            return None
        with self._admission.contending(session, query):
            try:
                if query.keep is None:
                    proposal = await self._search(session, intent, query)
                else:
                    proposal = await self._requester.propose(session, query)
            except Infeasible as refusal:
                _check_still_asked(refusal, query, _ask(intent, session))
                raise
            while (latest := _ask(intent, session)) is not None:
                candidate = self._admission.draft(session, latest, proposal)
                if (obstacle := self._admission.obstacle(session, candidate.layout)) is None:
                    return candidate
                await obstacle
        return None

    async def _search(self, session: Session, intent: Intent, query: Query) -> Proposal:
        """A fresh plan may take long, so the lock is let go. Members that come or go meanwhile are grafted onto it."""
        async with session.lock.released():
            proposal = await self._requester.propose(session, query)
        latest = _ask(intent, session)
        if latest is None or latest.demand == query.demand:
            return proposal
        if replace(latest.demand, members=query.demand.members) != query.demand:
            raise Overtaken
        return await self._requester.propose(session, replace(latest, keep=proposal.plan))


def _ask(intent: Intent, session: Session) -> Query | None:
    _check_exists(session)
    return intent(session)


def _check_still_asked(refusal: Infeasible, query: Query, latest: Query | None) -> None:
    """A refusal does not count if it is for a receiver that has been cut off, or has left, since the query was made."""
    dropped = {*query.required, *query.reached} - ({*latest.required, *latest.reached} if latest else set())
    if any(receiver.name in dropped for receiver in refusal.receivers):
        raise Overtaken from refusal


def _check_exists(session: Session) -> None:
    if session.phase is Phase.DELETING:
        raise NotFound(f"session {session.id} has been deleted")
