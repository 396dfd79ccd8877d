"""All sessions: the indexes that find them, their health and history, and their place in the store."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple
from weakref import WeakValueDictionary

from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Notice
from forestcast.control.outbox import Outbox
from forestcast.control.sessions.describe import describe_session, describe_time
from forestcast.control.sessions.health import assess
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.sessions.reservations import Ledger, usage_of
from forestcast.control.storage.records import to_record
from forestcast.control.storage.store import REMOVE, Record, Store
from forestcast.control.tasks import Lock
from forestcast.discovery.facts import Place
from forestcast.errors import NotFound, StoreError
from forestcast.network.names import quoted

log = logging.getLogger(__name__)


class _Footprint(NamedTuple):
    endpoints: list[Place]
    switches: set[int]
    link_ends: set[tuple[int, int]]
    """The lower end of each."""


_NOTHING = _Footprint([], set(), set())


class Registry:
    def __init__(
        self, store: Store, outbox: Outbox, topology: Topology, ledger: Ledger, clock: Callable[[], float]
    ) -> None:
        self._store, self._outbox, self._topology, self._ledger, self._clock = store, outbox, topology, ledger, clock
        self._sessions: dict[int, Session] = {}
        self._by_group: dict[str, list[Session]] = {}
        # Lists, because sets would take a tenth of the controller's memory.
        self._by_link: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._by_switch: dict[int, list[int]] = defaultdict(list)
        self._by_key: dict[str, Session] = {}
        self._locks: WeakValueDictionary[str, Lock] = WeakValueDictionary()
        self._key_locks: WeakValueDictionary[str, Lock] = WeakValueDictionary()
        self._last_number: int = store.read("meta").get("last_session", 0)
        self._unannounced: dict[int, Session] = {}
        self.unsaved: dict[int, Session] = {}
        self.store_error: str | None = None

    def live(self) -> list[Session]:
        return [session for session in self._sessions.values() if session.live]

    def get(self, session_id: str) -> Session:
        is_number = session_id.isascii() and session_id.isdigit() and len(session_id) < 20
        session = self._sessions.get(int(session_id)) if is_number else None
        if session is None or not session.live:
            raise NotFound(f"there is no session {quoted(session_id)}")
        return session

    def owner(self, number: int, group: str) -> Session | None:
        """The session that a flow belongs to, also while it is being created or deleted."""
        session = self._sessions.get(number)
        return session if session is not None and session.group == group else None

    def with_key(self, key: str) -> Session | None:
        session = self._by_key.get(key)
        return session if session is not None and session.live else None

    def in_group(self, group: str, but: Session | None = None) -> list[Session]:
        return [session for session in self._by_group.get(group, ()) if session is not but]

    def over_link(self, end: Place) -> list[Session]:
        """The sessions that cross a link, given its lower end."""
        return [self._sessions[number] for number in sorted(self._by_link.get(end, ()))]

    def on_switch(self, dpid: int) -> list[Session]:
        """The sessions with a rule or an endpoint on the switch."""
        return [self._sessions[number] for number in sorted(self._by_switch.get(dpid, ()))]

    def through(self, server: str) -> list[Session]:
        return [session for session in self.live() if server in session.layout.plan.servers]

    def lock(self, group: str) -> Lock:
        """Held while rules are written. Sessions of one group share it, as they share tags and entry points."""
        return self._locks.setdefault(group, Lock())

    async def updates_done(self) -> None:
        """Wait for the updates that are under way. Until one ends, no index shows where it is going."""
        for lock in [lock for lock in self._locks.values() if lock.held]:
            async with lock:
                pass

    def key_lock(self, key: str) -> Lock:
        """Held while a request with this idempotency key is served, so that its retry waits for the outcome."""
        return self._key_locks.setdefault(key, Lock())

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def add(self, session: Session) -> None:
        self._sessions[session.number] = session
        self._by_group.setdefault(session.group, []).append(session)
        if session.key:
            self._by_key[session.key] = session
        self._reindex(session, _NOTHING, self._footprint(session.layout))

    def make_live(self, session: Session, event: str, detail: str) -> None:
        session.live, session.stale = True, False
        session.health = assess(session.layout, self._topology, session.unconfirmed, session.unserved)
        self.note(session, event, detail)

    def set_layout(self, session: Session, layout: Layout) -> None:
        old, session.layout, session.stale = session.layout, layout, True
        self._reindex(session, self._footprint(old), self._footprint(layout))

    def drop(self, session: Session) -> None:
        self._reindex(session, self._footprint(session.layout), _NOTHING)
        self._ledger.hold(session.number, usage_of(session.layout.emptied()))
        del self._sessions[session.number]
        if self._by_key.get(session.key or "") is session:
            del self._by_key[session.key or ""]
        self._by_group[session.group].remove(session)
        if not self._by_group[session.group]:
            del self._by_group[session.group]

    def refresh(self, session: Session) -> None:
        """Judge the session afresh, and record a change of state."""
        old, new = session.health, assess(session.layout, self._topology, session.unconfirmed, session.unserved)
        session.health, session.stale = new, False
        if new.state != old.state:
            self.note(session, new.state, summarise(session) or "every receiver is served under its bound")
        elif new != old:
            self._unannounced[session.number] = session

    def current(self, session: Session) -> Session:
        if session.stale and session.live:
            self.refresh(session)
        return session

    def note(self, session: Session, event: str, detail: str) -> None:
        """Add to the session's history and to the log."""
        session.history.append({"time": describe_time(self._clock()), "event": event, "detail": detail})
        level = logging.WARNING if event in ("degraded", "down", "stuck") else logging.INFO
        log.log(
            level, "session %s (%s from %s) %s: %s", session.id, session.group, session.request.source, event, detail
        )
        self.unsaved[session.number] = self._unannounced[session.number] = session

    def save(self, session: Session, layout: Layout) -> None:
        self._write([self._record(session, layout), ("meta", "last_session", self._last_number)])

    def erase(self, session: Session) -> None:
        self._write([("session", session.id, REMOVE)])
        session.live = False
        log.info("session %s (%s from %s) deleted", session.id, session.group, session.request.source)
        self._outbox.send(Notice("session_deleted", {"id": session.id}))

    def flush(self, most: int | None = None) -> None:
        """Store what repairs have changed, in one transaction. A full disk must not stop repairs, so it only logs."""
        batch = list(self.unsaved.values())[:most]
        was_failing = self.store_error is not None
        records = [self._record(session, session.layout) for session in batch if session.live]
        if was_failing:  # Only a write can show that there is room again.
            records.append(("meta", "last_session", self._last_number))
        try:
            if records:
                self._write(records)
        except StoreError as error:
            if not was_failing:
                log.error("%s; sessions are still repaired, and will be stored once it can be written", error)
        else:
            for session in batch:
                del self.unsaved[session.number]

    def announce(self, most: int) -> None:
        """Tell watchers of changed sessions, a few at a time, so that a large failure is repaired first."""
        for number in list(self._unannounced)[:most]:
            if (session := self._unannounced.pop(number)).live:
                self._outbox.send(Notice("session", dict(describe_session(self.current(session)))))

    def _record(self, session: Session, layout: Layout) -> Record:
        return "session", session.id, to_record(session, layout, self._topology.dpids)

    def _write(self, records: list[Record]) -> None:
        try:
            self._store.write(records)
        except StoreError as error:
            self.store_error = str(error)
            raise
        self.store_error = None

    def _reindex(self, session: Session, old: _Footprint, new: _Footprint) -> None:
        number, discovery = session.number, self._topology.discovery
        self._ledger.hold(number, usage_of(session.layout))
        if old.endpoints != new.endpoints:
            self._topology.pin(new.endpoints)
            self._topology.unpin(old.endpoints)
        for dpid in new.switches - old.switches:
            self._by_switch[dpid].append(number)
        for dpid in old.switches - new.switches:
            self._by_switch[dpid].remove(number)
        for end in new.link_ends - old.link_ends:
            if not self._by_link[end]:
                discovery.set_busy(Place(*end), True)
            self._by_link[end].append(number)
        for end in old.link_ends - new.link_ends:
            self._by_link[end].remove(number)
            if not self._by_link[end]:
                discovery.set_busy(Place(*end), False)

    def _footprint(self, layout: Layout) -> _Footprint:
        demand, nodes, topology = layout.demand, layout.tree.nodes, self._topology
        hops = (
            ((nodes[node.parent].dpid, node.parent_port), (node.dpid, node.in_port))
            for node in nodes
            if node.parent is not None and node.server is None
        )
        return _Footprint(
            [topology.place(host) for host in (demand.source, *demand.receivers.values())],
            {*layout.rules, *(topology.dpids[host.switch] for host in (demand.source, *demand.hosts.values()))},
            {near if near < far else far for near, far in hops},
        )


def summarise(session: Session, names: Iterable[str] | None = None) -> str:
    """The troubles of these receivers, or of all, in one line of bounded length."""
    troubles = session.health.troubles
    by_cause: dict[str, list[str]] = defaultdict(list)
    for name in troubles if names is None else sorted(names):
        by_cause[troubles[name].cause].append(name)
    return some((f"{some(names)}: {cause}" for cause, names in by_cause.items()), "; ")


def some(items: Iterable[str], separator: str = ", ", most: int = 4) -> str:
    listed = list(items)
    return separator.join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")
