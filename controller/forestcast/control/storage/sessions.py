"""Which sessions belong in the store, and getting them there."""

from functools import partial

from forestcast.control.sessions.model import Phase, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.storage.journal import Journal, Key
from forestcast.control.storage.records import to_record
from forestcast.control.storage.store import REMOVE


class SessionStore:
    """Owns the sessions' records."""

    def __init__(self, journal: Journal, registry: Registry, dpids: dict[str, int]) -> None:
        self._journal, self._registry, self._dpids = journal, registry, dpids
        self._erasing: list[Session] = []
        self.check = journal.check

    def save_soon(self, session: Session) -> None:
        if session.live:  # One that is being created is stored by its request, or never.
            self._journal.save_soon(_key(session), partial(self._record, session))

    async def save(self, session: Session) -> None:
        last_number: Key = "meta", "last_session"
        await self._journal.save(
            {_key(session): partial(self._record, session), last_number: lambda: self._registry.last_number}
        )

    async def erase(self, session: Session) -> None:
        self._erasing.append(session)
        try:
            await self.save(session)
        finally:
            self._erasing.remove(session)

    def is_saved(self, session: Session) -> bool:
        return self._journal.is_saved(_key(session))

    def _record(self, session: Session) -> object:
        gone = session.phase is Phase.DELETING or session in self._erasing
        return REMOVE if gone else to_record(session, self._dpids)


def _key(session: Session) -> Key:
    return "session", session.id
