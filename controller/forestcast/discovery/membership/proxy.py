"""Joins groups upstream, as a host would, so that a multicast router sends their streams (RFC 4605, 4.1)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from forestcast.discovery.facts import PacketOut, Place, Segment
from forestcast.discovery.membership.messages import ROBUSTNESS, Kind, Record, Version, old_report, reports
from forestcast.discovery.membership.routers import Routers
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.wire import tagged

Sources = frozenset[bytes]
"""The sources that are wanted of a group. Empty for every source."""

_REPEAT_S = 0.5
_GROUPS_AT_ONCE = 32


@dataclass(slots=True)
class _Change:
    """What the router may still believe of a group, and how many more reports are to put that right."""

    every_source: bool = False
    sources: Sources = frozenset()
    left: int = ROBUSTNESS


@dataclass(slots=True)
class _Upstream:
    wanted: dict[bytes, Sources] = field(default_factory=dict)
    changes: dict[bytes, _Change] = field(default_factory=dict)


class Proxy:
    """Says nothing on a segment where no querier is heard, and speaks the querier's version."""

    def __init__(self, routers: Routers, can_send: Callable[[Place], bool]) -> None:
        self._routers, self._can_send = routers, can_send
        self._ports: dict[Place, dict[int | None, _Upstream]] = {}
        self._groups: dict[bytes, dict[Segment, Sources]] = {}
        self._agenda: Agenda[tuple[Segment, bytes]] = Agenda()

    def subscribe(self, group: bytes, wanted: Mapping[Segment, Sources], now: float) -> None:
        """Say all that is now wanted of a group. Only the differences are reported."""
        before = self._groups.pop(group, {})
        if wanted:
            self._groups[group] = dict(wanted)
        for segment in before.keys() | wanted.keys():
            if before.get(segment) == wanted.get(segment):
                continue
            upstream = self._ports.setdefault(segment.place, {}).setdefault(segment.vlan, _Upstream())
            change = upstream.changes.setdefault(group, _Change())
            change.left = ROBUSTNESS
            if segment in before:
                change.every_source |= not before[segment]
                change.sources |= before[segment]
            if segment in wanted:
                upstream.wanted[group] = wanted[segment]
            else:
                del upstream.wanted[group]
            self._agenda.set((segment, group), now)

    def answer(self, segment: Segment, group: bytes, now: float) -> None:
        """Report one group or, for all zeros, every group of that width."""
        wanted = self._upstream(segment).wanted
        for each in [group] if any(group) else wanted:
            if each in wanted and len(each) == len(group):
                self._agenda.advance((segment, each), now)

    def count(self, segment: Segment) -> int:
        return len(self._upstream(segment).wanted)

    def open(self, place: Place, now: float) -> None:
        """The port, or its switch's control channel, is back: queries may have gone unanswered."""
        for vlan, upstream in self._ports.get(place, {}).items():
            for group in upstream.wanted:
                self._agenda.advance((Segment(place, vlan), group), now)

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        out: list[PacketOut] = []
        while len(out) < allowed and (batches := self._take_due(now)):
            for (segment, width), groups in batches.items():
                frames = self._frames(segment, width, groups, now)
                if self._can_send(segment.place):
                    out += (PacketOut(*segment.place, tagged(frame, segment.vlan)) for frame in frames)
        return out

    def _upstream(self, segment: Segment) -> _Upstream:
        return self._ports.get(segment.place, {}).get(segment.vlan) or _Upstream()

    def _take_due(self, now: float) -> dict[tuple[Segment, int], list[bytes]]:
        batches: dict[tuple[Segment, int], list[bytes]] = {}
        for _ in range(_GROUPS_AT_ONCE):
            if (due := self._agenda.pop(now)) is None:
                break
            batches.setdefault((due[0], len(due[1])), []).append(due[1])
        return batches

    def _frames(self, segment: Segment, width: int, groups: list[bytes], now: float) -> list[bytes]:
        upstream, version = self._upstream(segment), self._routers.version(segment, width, now)
        records = []
        for group in groups:
            change = upstream.changes.get(group)
            records += _records(group, upstream.wanted.get(group), change)
            if change:
                change.left -= 1
                if change.left and version is not None:
                    self._agenda.set((segment, group), now + _REPEAT_S)
                else:
                    del upstream.changes[group]
        if version is None:
            return []
        if version is Version.V3:
            return list(reports(records))
        return [frame for group in groups if (frame := old_report(group, version, joined=group in upstream.wanted))]


def _records(group: bytes, wanted: Sources | None, change: _Change | None) -> list[Record]:
    """A change of state (RFC 3376, 5.1), or else the current state. Either names all that is wanted."""
    if wanted is not None and not wanted:
        return [Record(Kind.TO_EXCLUDE if change else Kind.IS_EXCLUDE, group)]
    sources = wanted or frozenset()
    if change is None:
        records = [Record(Kind.IS_INCLUDE, group, sources)]
    elif change.every_source:
        return [Record(Kind.TO_INCLUDE, group, sources)]
    else:
        records = [Record(Kind.ALLOW, group, sources), Record(Kind.BLOCK, group, change.sources - sources)]
    return [record for record in records if record.sources]
