"""The table of links: which ports are joined, and the record of every change."""

from forestcast.discovery.damping import Damping
from forestcast.discovery.facts import LinkChanged, LiveLink, Place
from forestcast.discovery.link import Link
from forestcast.discovery.steady import SteadyDelay
from forestcast.discovery.switches import ProbedSwitches
from forestcast.discovery.timing import Timing


class Links:
    """A port is an end of at most one link or candidate."""

    def __init__(self, switches: ProbedSwitches, timing: Timing) -> None:
        self._switches = switches
        self._timing = timing
        self._damping = Damping(timing)
        self._busy_places: set[Place] = set()
        self._by_switch: dict[int, dict[Link, None]] = {}
        self.at: dict[Place, Link] = {}
        self.busy_count = 0
        self.changes: list[LinkChanged] = []
        self.missed: set[Place] = set()
        """The lower ends of links that have lost a probe, until the reader takes them."""
        self.new_ends: list[Place] = []
        """Ports that have turned out to lead to a switch, until the reader clears the list."""

    def __len__(self) -> int:
        return len(self.at) // 2

    def of(self, dpid: int) -> list[Link]:
        return list(self._by_switch.get(dpid, ()))

    def live(self) -> list[LiveLink]:
        views = (link.view() for place, link in self.at.items() if place == link.ends[0])
        return sorted((view for view in views if view), key=lambda view: view.a)

    def add(self, one: Place, other: Place, now: float) -> Link:
        """Enter a candidate between two free ports."""
        a, b = sorted((one, other))
        switches = self._switches[a.dpid], self._switches[b.dpid]
        link = self.at[a] = self.at[b] = Link(a, b, switches, self._timing.deadband_ms, now)
        link.held_until = now + self._damping.hold_s(link.ends, now)
        for end in link.ends:
            self._by_switch.setdefault(end.dpid, {})[link] = None
        self._recount(link)
        return link

    def publish(self, link: Link, delay_ms: float, now: float, *, confirmed: bool, cause: str) -> None:
        link.steady, link.confirmed = SteadyDelay(delay_ms, self._timing.deadband_ms, now), confirmed
        self.new_ends += link.ends
        self.report(link, None, cause)

    def confirm(self, link: Link, confirmed: bool, cause: str) -> None:
        if link.steady and link.confirmed != confirmed:
            before, link.confirmed = link.view(), confirmed
            self.report(link, before, cause)

    def report(self, link: Link, before: LiveLink | None, cause: str) -> None:
        self.changes.append(LinkChanged(before, link.view(), cause))

    def remove(self, link: Link, cause: str, failed_at: float | None) -> None:
        """Drop a link. A failure, unlike a change of configuration, counts against it when it returns."""
        for end in link.ends:
            del self.at[end], self._by_switch[end.dpid][link]
        self.busy_count -= link.busy
        if failed_at is not None and link.proven_at >= link.found_at:
            self._damping.failed(link.ends, failed_at)
        if before := link.view():
            self.changes.append(LinkChanged(before, None, cause))

    def set_busy(self, place: Place, busy: bool) -> None:
        if busy:
            self._busy_places.add(place)
        else:
            self._busy_places.discard(place)
        if link := self.at.get(place):
            self._recount(link)

    def _recount(self, link: Link) -> None:
        busy = not self._busy_places.isdisjoint(link.ends)
        self.busy_count += busy - link.busy
        link.busy = busy
