"""Asks hosts what they listen to, on every segment where no router does."""

from collections.abc import Callable, Iterable, Set

from forestcast.discovery.facts import PacketOut, Place, Segment
from forestcast.discovery.membership.listeners import Listeners
from forestcast.discovery.membership.messages import ROBUSTNESS, anonymous_query, query, router_advertisements
from forestcast.discovery.membership.routers import Routers
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import tagged

_EVERY_GROUP = b""
_WIDTHS = (4, 16)
_MOST_QUESTIONS = 8
"""Groups that one port is asked about at a time. One general query stands for any more."""
_FIRST_QUERY_S, _FIRST_RESPONSE_S, _RESPONSE_S = 0.1, 1.0, 10.0


class Querier:
    """A port is asked untagged, on the VLANs named for it, and on any other for as long as that has listeners."""

    def __init__(
        self,
        timing: Timing,
        listeners: Listeners,
        routers: Routers,
        can_ask: Callable[[Place], bool],
        is_bridged: Callable[[Place], bool],
    ) -> None:
        self._timing = timing
        self._listeners, self._routers = listeners, routers
        self._can_ask, self._is_bridged = can_ask, is_bridged
        self.everywhere: Set[int] = frozenset()
        self.declared: frozenset[Segment] = frozenset()
        self._declared: dict[Place, set[int | None]] = {}
        self._agenda: Agenda[tuple[Segment, bytes]] = Agenda()
        self._quick_left: dict[Place, dict[tuple[Segment, bytes], int]] = {}
        """For each open port, how many more times each of its urgent queries is to be sent."""

    def open(self, place: Place, now: float) -> None:
        """Start to query a port: quickly at first, to learn who is there already."""
        self._quick_left.setdefault(place, {})
        for vlan in self._named_vlans(place).union(self._listeners.vlans(place)):
            self.ask(Segment(place, vlan), _EVERY_GROUP, now + _FIRST_QUERY_S)

    def close(self, place: Place) -> None:
        self._quick_left.pop(place, None)

    def set_vlans(self, everywhere: Set[int], declared: Iterable[Segment], now: float) -> None:
        declared = frozenset(declared)
        if (everywhere, declared) == (self.everywhere, self.declared):
            return
        before = {place: self._named_vlans(place) for place in self._quick_left}
        self.everywhere, self.declared, self._declared = frozenset(everywhere), declared, {}
        for place, vlan in declared:
            self._declared.setdefault(place, set()).add(vlan)
        for place, vlans in before.items():
            for vlan in self._named_vlans(place) - vlans:
                self.ask(Segment(place, vlan), _EVERY_GROUP, now)

    def keep_asking(self, segment: Segment, now: float) -> None:
        """The segment has listeners, which need queries to age by."""
        if (segment, _EVERY_GROUP) not in self._agenda:
            self._agenda.set((segment, _EVERY_GROUP), now + self._timing.query_interval_s)

    def ask(self, segment: Segment, group: bytes, when: float) -> None:
        """Send ROBUSTNESS queries in quick succession."""
        left = self._quick_left.get(segment.place)
        if left is None:
            return
        if (segment, group) not in left and len(left) >= _MOST_QUESTIONS:
            group = _EVERY_GROUP
        if (segment, group) not in left:
            self._agenda.set((segment, group), when)
        left[segment, group] = ROBUSTNESS

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        out: list[PacketOut] = []
        while len(out) < allowed and (due := self._agenda.pop(now)) is not None:
            place, vlan = due[0]
            if place in self._quick_left:
                out += (PacketOut(*place, tagged(frame, vlan)) for frame in self._attend(*due, now))
        return out

    def _named_vlans(self, place: Place) -> set[int | None]:
        return {None, *self.everywhere, *self._declared.get(place, ())}

    def _attend(self, segment: Segment, group: bytes, now: float) -> list[bytes]:
        key, place, interval_s = (segment, group), segment.place, self._timing.query_interval_s
        quick = self._quick_left[place].pop(key, 0)
        response_s = min(_FIRST_RESPONSE_S if quick else _RESPONSE_S, interval_s / 2)
        if group:
            response_s = self._timing.leave_query_s
        if quick > 1:
            self._quick_left[place][key] = quick - 1
            self._agenda.set(key, now + response_s)
        elif not group:
            if segment.vlan not in self._named_vlans(place) and not self._listeners.on(segment):
                return []
            self._agenda.set(key, now + interval_s)

        if self._is_bridged(place):  # A snooping bridge in a link must not hold back the streams that cross it.
            return [frame for width in _WIDTHS for frame in router_advertisements(width, interval_s)]
        frames: list[bytes] = []
        for asked in ([group] if group else map(bytes, _WIDTHS)) if self._can_ask(place) else ():
            frames += self._queries(segment, asked, bool(quick), response_s, now)
        return frames

    def _queries(self, segment: Segment, group: bytes, urgent: bool, response_s: float, now: float) -> list[bytes]:
        interval_s = self._timing.query_interval_s
        router = self._routers.is_elected(segment, len(group), now)
        frames = router_advertisements(len(group), interval_s) if router and not any(group) else []
        if not router or urgent:
            frames.append(query(group, response_s, interval_s))
        # Beside a router, not every host can hear us. So there only its own queries count against a listener.
        if not router:
            self._listeners.asked(segment, group, response_s, now)
            if len(group) == 4:
                frames.append(anonymous_query(group, response_s, interval_s))
        return frames
