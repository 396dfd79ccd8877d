"""Who listens to what, kept for each host on each VLAN of each port, so that a leave needs no waiting."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from forestcast.discovery.facts import Place, Segment
from forestcast.discovery.membership.messages import ROBUSTNESS, V1_RESPONSE_S, Kind, Record, Version
from forestcast.discovery.pacing import Agenda

MOST_GROUPS, MOST_LISTENERS, MOST_SOURCES = 1024, 16, 64
"""For each port, for each group on a port, and for each listener. Beyond the last two, a port gets every source."""

_EVERY_SOURCE = b""
_CROWD = b"crowd"
"""Stands for all the listeners that a port has no room to tell apart."""
_V1_HOSTS = b"IGMPv1"
"""Stands for the IGMPv1 hosts, which send no leave and are slow to answer."""
_SLACK_S = 0.25


@dataclass(slots=True)
class Interest:
    """One listener's wish for one source, or for every source but the `excluded`. Each ages by itself."""

    excluded: frozenset[bytes] = frozenset()
    unanswered: int = 0
    expires_at: float | None = None


Listener = dict[bytes, Interest]
"""By source."""


@dataclass(slots=True)
class Audience:
    """The listeners of one group on one segment, by their Ethernet addresses."""

    listeners: dict[bytes, Listener] = field(default_factory=dict)

    def interests(self) -> Iterator[tuple[bytes, bytes, Interest]]:
        for mac, listener in self.listeners.items():
            for source, interest in listener.items():
                yield mac, source, interest

    def wishes(self) -> set[tuple[bytes, frozenset[bytes]]]:
        return {(source, interest.excluded) for _, source, interest in self.interests()}

    def wants(self, source: bytes) -> bool:
        return any(
            source in listener or (_EVERY_SOURCE in listener and source not in listener[_EVERY_SOURCE].excluded)
            for listener in self.listeners.values()
        )

    def hear(self, mac: bytes, record: Record) -> None:
        # Older hosts keep silent when another has reported, so their leave only raises the question who is left.
        if record.kind is Kind.LEAVE:
            return
        if record.version is Version.V1:
            mac = _V1_HOSTS
        elif mac not in self.listeners and len(self.listeners) >= MOST_LISTENERS:
            if _after({}, record):
                self.listeners[_CROWD] = {_EVERY_SOURCE: Interest()}
            return
        if listener := _after(self.listeners.pop(mac, {}), record):
            self.listeners[mac] = listener


def _after(listener: Listener, record: Record) -> Listener:
    """A listener's state after its own record. A current state adds to what is known (RFC 3376, 6.4.1)."""
    sources, everything = record.sources, listener.get(_EVERY_SOURCE)
    if record.kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE):
        listener = {_EVERY_SOURCE: (everything := Interest(sources))}
    elif record.kind is Kind.TO_INCLUDE:
        listener, everything = {source: Interest() for source in sources}, None
    elif record.kind is Kind.BLOCK:
        listener = {source: interest for source, interest in listener.items() if source not in sources}
        if everything:
            everything.excluded |= sources
    else:
        listener = listener | {source: Interest() for source in sources}
        if everything:
            everything.excluded -= sources
    too_many = len(listener) > MOST_SOURCES or (everything and len(everything.excluded) > MOST_SOURCES)
    return {_EVERY_SOURCE: Interest()} if too_many else listener


class Listeners:
    """Listeners age by the queries that they miss, not by the clock: one that cannot be asked stays."""

    def __init__(self) -> None:
        self._ports: dict[Place, dict[int | None, dict[bytes, Audience]]] = {}
        self._groups: dict[bytes, dict[Segment, Audience]] = {}
        self._counts: dict[Place, int] = {}
        self._expiries: Agenda[Segment] = Agenda()
        self.changed: dict[bytes, None] = {}
        """Groups whose listeners have changed, until the reader clears them."""

    def listening(self, group: bytes, sources: Collection[bytes] | None) -> set[Segment]:
        audiences = self._groups.get(group, {}).items()
        return {segment for segment, audience in audiences if sources is None or any(map(audience.wants, sources))}

    def named_sources(self, group: bytes, segment: Segment) -> set[bytes]:
        audience = self.on(segment).get(group, Audience())
        return {source for _, source, _ in audience.interests() if source != _EVERY_SOURCE}

    def filtered(self) -> Iterator[bytes]:
        for group, audiences in self._groups.items():
            if any(at.vlan or any(source for source, _ in one.wishes()) for at, one in audiences.items()):
                yield group

    def on(self, segment: Segment) -> dict[bytes, Audience]:
        return self._ports.get(segment.place, {}).get(segment.vlan, {})

    def vlans(self, place: Place) -> list[int | None]:
        return list(self._ports.get(place, ()))

    def hear(self, segment: Segment, mac: bytes, record: Record) -> bool:
        """Take a record. True if it is a leave of some kind, after which those who remain should be asked."""
        audience = self.on(segment).get(record.group)
        if audience is None and self._counts.get(segment.place, 0) >= MOST_GROUPS:
            return False
        # An IGMPv1 host could not answer in time (RFC 2236, 5).
        ask = audience is not None and _V1_HOSTS not in audience.listeners
        audience = audience or Audience()
        before = audience.wishes()
        audience.hear(mac, record)
        self._file(segment, record.group, audience, before)
        return ask and record.kind in (Kind.LEAVE, Kind.TO_INCLUDE, Kind.BLOCK)

    def asked(self, segment: Segment, group: bytes, response_s: float, now: float) -> None:
        """A query has gone out, about one group or, with all zeros, about every group of that width."""
        audiences = self.on(segment)
        for key in [group] if any(group) else audiences:
            if key not in audiences or len(key) != len(group):
                continue
            for mac, _, interest in audiences[key].interests():
                interest.unanswered += 1
                if interest.unanswered >= ROBUSTNESS:
                    due = now + (V1_RESPONSE_S if mac == _V1_HOSTS else response_s) + _SLACK_S
                    interest.expires_at = min(due, interest.expires_at or due)
                    self._expiries.advance(segment, interest.expires_at)

    def expire(self, now: float) -> None:
        while (segment := self._expiries.pop(now)) is not None:
            for group, audience in list(self.on(segment).items()):
                before = audience.wishes()
                for mac, source, interest in list(audience.interests()):
                    if interest.expires_at is None:
                        continue
                    if interest.expires_at > now:
                        self._expiries.advance(segment, interest.expires_at)
                        continue
                    del audience.listeners[mac][source]
                    if not audience.listeners[mac]:
                        del audience.listeners[mac]
                self._file(segment, group, audience, before)

    def forget(self, place: Place) -> None:
        for vlan, audiences in list(self._ports.get(place, {}).items()):
            for group, audience in list(audiences.items()):
                self._file(Segment(place, vlan), group, Audience(), audience.wishes())

    def _file(
        self, segment: Segment, group: bytes, audience: Audience, before: set[tuple[bytes, frozenset[bytes]]]
    ) -> None:
        """Keep the audience in both indexes, or in neither if it is empty."""
        place, vlan = segment
        after = audience.wishes()
        if after == before:
            return
        self.changed[group] = None
        self._counts[place] = self._counts.get(place, 0) + bool(after) - bool(before)
        if after:
            self._ports.setdefault(place, {}).setdefault(vlan, {})[group] = audience
            self._groups.setdefault(group, {})[segment] = audience
            return
        del self._ports[place][vlan][group], self._groups[group][segment]
        if not self._ports[place][vlan]:
            del self._ports[place][vlan]
        if not self._groups[group]:
            del self._groups[group]
