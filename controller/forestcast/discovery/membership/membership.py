"""The door to membership: hosts' reports and routers' queries go in; queries and reports come out."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from ipaddress import ip_address

from forestcast.discovery.facts import PacketOut, Place, Segment
from forestcast.discovery.membership.listeners import Listeners
from forestcast.discovery.membership.messages import Kind, Query, Record, is_source_specific, read_query, read_records
from forestcast.discovery.membership.proxy import Proxy
from forestcast.discovery.membership.querier import Querier
from forestcast.discovery.membership.routers import Routers
from forestcast.discovery.pacing import Allowance
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import Datagram, packed

log = logging.getLogger(__name__)

_SENT_PER_S, _SENT_AT_ONCE = 1500, 60
"""Queries, and again reports."""
_MOST_WARNINGS = 16
"""Groups whose refused joins are logged for one port, until it goes down."""
_LEAST_RESPONSE_S = 0.5
"""The least time that listeners get to answer another's query, which might come from a host that means harm."""


class Membership:
    """`can_ask` says whether a port leads to hosts and can be sent to; `is_bridged`, whether to a bridge in a link."""

    def __init__(self, timing: Timing, can_ask: Callable[[Place], bool], is_bridged: Callable[[Place], bool]) -> None:
        self._listeners, self._routers = Listeners(), Routers()
        self._querier = Querier(timing, self._listeners, self._routers, can_ask, is_bridged)
        self._proxy = Proxy(self._routers, can_ask)
        self._senders = [(sender, Allowance(_SENT_PER_S, _SENT_AT_ONCE)) for sender in (self._querier, self._proxy)]
        self._warned: dict[Place, set[bytes]] = {}
        self._now = 0.0

    def listening(self, group: str, sources: Collection[str] | None) -> set[Segment]:
        """Where the group is wanted from any of these sources; or, with None, from whichever."""
        return self._listeners.listening(packed(group), None if sources is None else [*map(packed, sources)])

    def named_sources(self, group: str, segment: Segment) -> set[str]:
        """The sources that source-specific joins name there."""
        return {str(ip_address(source)) for source in self._listeners.named_sources(packed(group), segment)}

    def groups_with_filters(self) -> list[str]:
        """Those that are joined on a VLAN, or for named sources."""
        return [str(ip_address(group)) for group in self._listeners.filtered()]

    def has_querier(self, segment: Segment, group: str) -> bool:
        """Whether another querier is heard there, of the protocol that serves this group."""
        return self._routers.version(segment, len(packed(group)), self._now) is not None

    def subscribe(self, group: str, wanted: Mapping[Segment, Collection[str]]) -> None:
        """Say where the group is to be joined if a querier is there, and from which sources: none stands for all."""
        upstreams = {segment: frozenset(map(packed, sources)) for segment, sources in wanted.items()}
        self._proxy.subscribe(packed(group), upstreams, self._now)

    def query_everywhere(self, vlans: Set[int]) -> None:
        """Say on which VLANs every port is to be queried."""
        self._querier.set_vlans(vlans, self._querier.declared, self._now)

    def query_declared(self, segments: Iterable[Segment]) -> None:
        """Say on which further VLANs single ports are to be queried."""
        self._querier.set_vlans(self._querier.everywhere, segments, self._now)

    def open(self, place: Place, now: float) -> None:
        self._querier.open(place, now)
        self._proxy.open(place, now)

    def close(self, place: Place) -> None:
        self._querier.close(place)
        self._listeners.forget(place)
        self._warned.pop(place, None)

    def became_link(self, place: Place, now: float) -> None:
        """What was heard on this port came from hosts further away."""
        self._listeners.forget(place)
        self._querier.open(place, now)

    def hear(self, segment: Segment, mac: bytes, datagram: Datagram, now: float) -> int:
        """Take any packet. Returns the work that it took, counted in records."""
        if query := read_query(datagram):
            self._hear_query(segment, query, now)
            return 1 if any(query.group) else (len(self._listeners.on(segment)) + self._proxy.count(segment)) // 4
        records = read_records(datagram)
        for record in records:
            self._hear_record(segment, mac, record, now)
        return len(records)

    def tick(self, now: float) -> list[PacketOut]:
        self._now = now
        self._listeners.expire(now)
        out = []
        for sender, allowance in self._senders:
            frames = sender.tick(now, allowance.left(now))
            allowance.spend(len(frames))
            out += frames
        return out

    def take_changed_groups(self) -> list[str]:
        changed, self._listeners.changed = self._listeners.changed, {}
        return [str(ip_address(group)) for group in changed]

    def _hear_query(self, segment: Segment, query: Query, now: float) -> None:
        width = len(query.group)
        is_new = self._routers.version(segment, width, now) is None
        self._routers.hear(segment, query, now)
        self._proxy.answer(segment, bytes(width) if is_new else query.group, now)
        if self._routers.is_elected(segment, width, now) and not query.names_sources:
            self._listeners.asked(segment, query.group, max(query.response_s, _LEAST_RESPONSE_S), now)

    def _hear_record(self, segment: Segment, mac: bytes, record: Record, now: float) -> None:
        if record.kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE) and is_source_specific(record.group):
            self._warn_of_any_source(segment, record.group)
            return
        if self._listeners.hear(segment, mac, record):
            self._querier.ask(segment, record.group, now)
        if self._listeners.on(segment):
            self._querier.keep_asking(segment, now)

    def _warn_of_any_source(self, segment: Segment, group: bytes) -> None:
        warned = self._warned.setdefault(segment.place, set())
        if group not in warned and len(warned) < _MOST_WARNINGS:
            warned.add(group)
            log.warning(
                "the any-source join of %s on port %s is not admitted: the group is in the source-specific range %s, "
                "so a join must name its source, by IGMPv3 or MLDv2 (RFC 4604)",
                ip_address(group),
                segment.place,
                "232.0.0.0/8" if len(group) == 4 else "ff3x::/32",
            )
