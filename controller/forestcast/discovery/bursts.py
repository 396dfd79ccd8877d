"""Measurement bursts: quick rounds of probes with loop probes beside them, which set or change a link's delay."""

from forestcast.discovery.delay import Pauses
from forestcast.discovery.link import Link
from forestcast.discovery.links import Links
from forestcast.discovery.steady import BURST_ROUNDS, SteadyDelay
from forestcast.discovery.switches import ProbedSwitch

_FIRST_ROUNDS, _FIRST_ROUNDS_IN_A_CROWD, _CROWD = 12, 5, 150
_FIRST_GAP_S, _GAP_S = 0.05, 0.1
_MOST_ROUNDS = 3 * BURST_ROUNDS
_MOST_AT_ONCE, _MOST_AT_ONCE_IF_BUSY = 6, 24


class Bursts:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._first: set[Link] = set()
        self._repeated: set[Link] = set()
        self.pauses = Pauses()

    def begin(self, candidate: Link) -> None:
        self._first.add(candidate)

    def end(self, link: Link) -> None:
        self._first.discard(link)
        self._repeated.discard(link)

    def review(self, link: Link, now: float) -> None:
        """Draw conclusions from a round that was answered: start a burst, go on with it, or end it."""
        if link.steady is None:
            self._review_first(link, now)
        elif link in self._repeated:
            self._review_repeated(link, link.steady, now)
        elif len(self._repeated) < (_MOST_AT_ONCE_IF_BUSY if link.busy else _MOST_AT_ONCE) and link.steady.in_doubt(
            link.circuit, link.busy, now
        ):
            self._repeated.add(link)
            link.burst_start, link.burst_rounds = now, 0

    def gap_s(self, link: Link) -> float | None:
        """The time between a link's rounds, if a burst is to set it."""
        if link in self._repeated:
            return _GAP_S
        return _FIRST_GAP_S if link in self._first and link.burst_rounds < _MOST_ROUNDS else None

    def count_round(self, link: Link) -> list[ProbedSwitch]:
        """Count a round, and name the switches to send a loop probe with it. Links share their switches' loops."""
        if link not in self._first and link not in self._repeated:
            return []
        link.burst_rounds += 1
        return [switch for switch in link.switches if len(switch.loops.since(link.burst_start)) < link.burst_rounds]

    def _review_first(self, link: Link, now: float) -> None:
        needed = _FIRST_ROUNDS if len(self._first) < _CROWD else _FIRST_ROUNDS_IN_A_CROWD
        if link.burst_rounds < needed or now < link.held_until:
            return
        reading = link.circuit.read(link.burst_start)
        if reading.samples >= needed:
            self.end(link)
            held_s = link.held_until - link.found_at
            cause = f"stable for {held_s:.0f} s after repeated failures" if held_s else "probes cross it both ways"
            self._links.publish(link, reading.delay_ms, now, confirmed=True, cause=cause)

    def _review_repeated(self, link: Link, steady: SteadyDelay, now: float) -> None:
        before, before_ms = link.view(), steady.delay_ms
        if steady.settle(link.circuit, link.burst_start, self.pauses, now) or link.burst_rounds >= _MOST_ROUNDS:
            self.end(link)
        if steady.delay_ms != before_ms:
            verb = "rose" if steady.delay_ms > before_ms else "fell"
            self._links.report(link, before, f"delay {verb} from {before_ms:.1f} ms to {steady.delay_ms:.1f} ms")
