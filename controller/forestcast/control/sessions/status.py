"""What is said of each session: its health, its history and its notices, in the API, in the log and to watchers."""

import itertools
import logging
from collections.abc import Callable, Iterable

from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Notice
from forestcast.control.outbox import Outbox
from forestcast.control.sessions.describe import describe_session, describe_time
from forestcast.control.sessions.health import Health, assess
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.views import ObservedView, SessionView

log = logging.getLogger(__name__)

_UNCONFIRMED = Health("degraded")

NoticeSource = Callable[[Session], Iterable[str]]
"""Gives sentences about what does not change a session's state, but what its operator should know."""


class Status:
    """Owns health and history. Health can be had only from here, and so is never out of date."""

    def __init__(
        self, outbox: Outbox, topology: Topology, clock: Callable[[], float], save_soon: Callable[[Session], None]
    ) -> None:
        self._outbox, self._topology, self._clock, self._save_soon = outbox, topology, clock, save_soon
        self._health: dict[Session, Health] = {}
        self._stale: set[Session] = set()
        self._unannounced: dict[Session, None] = {}
        self.notice_sources: list[NoticeSource] = [self._unprotected]
        self.observed: Callable[[Session, Health], list[ObservedView]] = lambda _session, _health: []

    def start(self, session: Session, event: str, detail: str) -> None:
        """Begin with a session that has just become live."""
        if session.unconfirmed:  # It cannot be active, and ten thousand need not be judged before the first repair.
            self._health[session] = _UNCONFIRMED
            self._stale.add(session)
        else:
            self._health[session] = assess(session.layout, self._topology, session.unconfirmed)
        self.note(session, event, detail)

    def stop(self, session: Session) -> None:
        del self._health[session]
        self._stale.discard(session)
        self._unannounced.pop(session, None)
        log.info("session %s (%s from %s) deleted", session.id, session.group, session.request.source)
        self._outbox.send(Notice("session_deleted", {"id": session.id}))

    def invalidate(self, sessions: Iterable[Session]) -> None:
        """Something that their health depends on has changed. They are judged again when they are next asked about."""
        self._stale.update(filter(self._health.__contains__, sessions))

    def health(self, session: Session) -> Health:
        if session in self._stale:
            self._stale.remove(session)
            old = self._health[session]
            new = self._health[session] = assess(session.layout, self._topology, session.unconfirmed)
            if new.state != old.state:
                plain = "the source is cut off" if new.with_source else "every receiver is served under its bound"
                self.note(session, new.state, new.summary() or plain)
            elif new != old:
                self.announce_soon(session)
        return self._health.get(session) or Health()

    def view(self, session: Session) -> SessionView:
        notices = [notice for source in self.notice_sources for notice in source(session)]
        health = self.health(session)
        return describe_session(session, health, self.observed(session, health), notices)

    def _unprotected(self, session: Session) -> Iterable[str]:
        protection = self.health(session).protection
        return protection.notices() if protection else ()

    def note(self, session: Session, event: str, detail: str) -> None:
        """Add to the session's history and to the log."""
        session.history.append({"time": describe_time(self._clock()), "event": event, "detail": detail})
        level = logging.WARNING if event in ("degraded", "down", "stuck", "moved") else logging.INFO
        log.log(
            level, "session %s (%s from %s) %s: %s", session.id, session.group, session.request.source, event, detail
        )
        self._save_soon(session)
        self.announce_soon(session)

    def announce_soon(self, session: Session) -> None:
        if session.live:
            self._unannounced[session] = None

    def drop_announcements(self) -> None:
        self._unannounced.clear()

    def announce(self, most: int) -> None:
        """Tell watchers of changed sessions, a few at a time, so that a large failure is repaired first."""
        for session in list(itertools.islice(self._unannounced, most)):
            self._outbox.send(Notice("session", dict(self.view(session))))
            del self._unannounced[session]
