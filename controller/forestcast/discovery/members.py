"""Group membership, kept for each listener on each port, and the queries that keep it true."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address
from typing import NamedTuple

from forestcast.discovery.facts import PacketOut, Place
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.reports import ROBUSTNESS, Kind, Record, general_queries, query
from forestcast.discovery.timing import Timing

MOST_GROUPS, MOST_LISTENERS, MOST_SOURCES = 1024, 16, 64
"""For each port, for each group on a port, and for each listener. Beyond the last two, a port gets every source."""

_EVERY_GROUP = b""
_CROWD = b"crowd"
"""Stands for all the listeners that a port has no room to tell apart."""
_MOST_QUESTIONS = 8
"""Groups that one port is asked about at a time. One general query stands for any more."""
_FIRST_QUERY_S, _FIRST_RESPONSE_S, _RESPONSE_S, _SLACK_S = 0.1, 1.0, 10.0, 0.25


class Filter(NamedTuple):
    exclude: bool
    sources: frozenset[bytes]

    def admits(self, source: bytes | None) -> bool:
        return source is None or (source in self.sources) != self.exclude

    def after(self, record: Record) -> "Filter":
        if record.kind in (Kind.ALLOW, Kind.BLOCK):
            grows = (record.kind == Kind.BLOCK) == self.exclude
            changed = Filter(self.exclude, self.sources | record.sources if grows else self.sources - record.sources)
        else:
            changed = Filter(record.kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE), record.sources)
        return changed if len(changed.sources) <= MOST_SOURCES else _EVERYTHING


_NOTHING, _EVERYTHING = Filter(False, frozenset()), Filter(True, frozenset())


@dataclass(slots=True)
class Listener:
    wants: Filter
    unanswered: int = 0
    expires_at: float = math.inf


class Members:
    """Listeners age by the queries that they miss, not by the clock: one that cannot be asked stays."""

    def __init__(self, timing: Timing, can_ask: Callable[[Place], bool]) -> None:
        self._timing = timing
        self._can_ask = can_ask
        self._ports: dict[Place, dict[bytes, dict[bytes, Listener]]] = {}
        self._places: dict[bytes, set[Place]] = {}
        self._queries: Agenda[tuple[Place, bytes]] = Agenda()
        self._quick_queries_left: dict[Place, dict[bytes, int]] = {}
        self._expiries: Agenda[Place] = Agenda()
        self._changed: dict[bytes, None] = {}

    def listeners(self, group: bytes, source: bytes | None) -> set[Place]:
        return {
            place
            for place in self._places.get(group, ())
            if any(listener.wants.admits(source) for listener in self._ports[place][group].values())
        }

    def take_changed_groups(self) -> list[str]:
        changed, self._changed = self._changed, {}
        return [str(ip_address(group)) for group in changed]

    def open(self, place: Place, now: float) -> None:
        """Start to query a port: quickly at first, to learn who is there already."""
        self._ask_quickly(place, _EVERY_GROUP, now + _FIRST_QUERY_S)

    def close(self, place: Place) -> None:
        """Stop querying a port, and forget its listeners."""
        self._queries.cancel((place, _EVERY_GROUP))
        self._quick_queries_left.get(place, {}).pop(_EVERY_GROUP, None)
        self.forget(place)

    def forget(self, place: Place) -> None:
        self._remove(place, lambda listener: True)

    def hear(self, place: Place, mac: bytes, record: Record, now: float) -> None:
        group = record.group
        listeners = self._ports.get(place, {}).get(group, {})
        if mac not in listeners and len(listeners) >= MOST_LISTENERS:
            mac = _CROWD
        before = listeners[mac].wants if mac in listeners else _NOTHING
        wants = before.after(record)
        # Older hosts keep silent when another has reported, so their leave only raises the question who is left.
        unsure = record.kind == Kind.LEAVE or (mac == _CROWD and wants == _NOTHING)
        if listeners and (unsure or record.kind in (Kind.TO_INCLUDE, Kind.BLOCK)):
            self._ask_quickly(place, group, now)
        if not unsure:
            self._set(place, group, mac, _EVERYTHING if mac == _CROWD else wants)

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        while (place := self._expiries.pop(now)) is not None:
            self._expire(place, now)
        out: list[PacketOut] = []
        while len(out) < allowed and (due := self._queries.pop(now)) is not None:
            out += (PacketOut(*due[0], frame) for frame in self._ask(*due, now))
        return out

    def _ask_quickly(self, place: Place, group: bytes, when: float) -> None:
        left = self._quick_queries_left.setdefault(place, {})
        if group not in left and len(left) >= _MOST_QUESTIONS:
            group = _EVERY_GROUP
        if group not in left:
            self._queries.set((place, group), when)
        left[group] = ROBUSTNESS

    def _ask(self, place: Place, group: bytes, now: float) -> list[bytes]:
        key, interval_s = (place, group), self._timing.query_interval_s
        quick = self._quick_queries_left[place].pop(group, 0)
        response_s = min(_FIRST_RESPONSE_S if quick else _RESPONSE_S, interval_s / 2)
        if group:
            response_s = self._timing.leave_query_s
        if quick > 1:
            self._quick_queries_left[place][group] = quick - 1
            self._queries.set(key, now + response_s)
        elif not group:
            self._queries.set(key, now + interval_s)
        if not self._can_ask(place):
            return []
        groups = self._ports.get(place, {})
        for listeners in [groups.get(group, {})] if group else groups.values():
            for listener in listeners.values():
                listener.unanswered += 1
                if listener.unanswered >= ROBUSTNESS:
                    listener.expires_at = min(listener.expires_at, now + response_s + _SLACK_S)
                    self._expiries.advance(place, listener.expires_at)
        return [query(group, response_s, interval_s)] if group else general_queries(response_s, interval_s)

    def _expire(self, place: Place, now: float) -> None:
        self._remove(place, lambda listener: listener.expires_at <= now)
        for listeners in self._ports.get(place, {}).values():
            for listener in listeners.values():
                if listener.expires_at < math.inf:
                    self._expiries.advance(place, listener.expires_at)

    def _remove(self, place: Place, gone: Callable[[Listener], bool]) -> None:
        for group, listeners in list(self._ports.get(place, {}).items()):
            for mac in [mac for mac, listener in listeners.items() if gone(listener)]:
                self._set(place, group, mac, _NOTHING)

    def _set(self, place: Place, group: bytes, mac: bytes, wants: Filter) -> None:
        groups = self._ports.setdefault(place, {})
        if group not in groups and len(groups) >= MOST_GROUPS:
            return
        listeners = groups.setdefault(group, {})
        before = {listener.wants for listener in listeners.values()}
        if wants == _NOTHING:
            listeners.pop(mac, None)
        else:
            listeners[mac] = Listener(wants)
        if before != {listener.wants for listener in listeners.values()}:
            self._changed[group] = None
        places = self._places.setdefault(group, set())
        places.add(place)
        if not listeners:
            del groups[group]
            places.remove(place)
            if not places:
                del self._places[group]
