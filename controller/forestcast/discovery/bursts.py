"""Measurement bursts: quick rounds of probes with loop probes beside them, which set or change a link's delay."""

from forestcast.discovery.delay import Pauses
from forestcast.discovery.facts import LiveLink
from forestcast.discovery.link import Link
from forestcast.discovery.links import Links
from forestcast.discovery.pacing import Allowance
from forestcast.discovery.steady import BURST_ROUNDS, SteadyDelay
from forestcast.discovery.switches import ProbedSwitch

_FIRST_ROUNDS, _FIRST_ROUNDS_IN_A_CROWD, _CROWD = 12, 5, 150
_FIRST_GAP_S, _GAP_S = 0.05, 0.1
_MOST_ROUNDS = 3 * BURST_ROUNDS
_MOST_AT_ONCE, _MOST_AT_ONCE_IF_BUSY = 6, 24
_CALM_LOOP_S = 0.9
_SLIGHT_MS, _HINTS_PER_S, _HINTS_AT_ONCE = 10.0, 2, 8


class Bursts:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._first: set[Link] = set()
        self._repeated: set[Link] = set()
        self._hints = Allowance(_HINTS_PER_S, _HINTS_AT_ONCE)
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
        else:
            self._review_routine(link, link.steady, now)

    def gap_s(self, link: Link) -> float | None:
        """The time between a link's rounds, if a burst is to set it."""
        if link in self._repeated:
            return _GAP_S
        return _FIRST_GAP_S if link in self._first and link.burst_rounds < _MOST_ROUNDS else None

    def count_round(self, link: Link, now: float) -> list[ProbedSwitch]:
        """Count a round, and name the switches to send a loop probe with it. Links share their switches' loops."""
        if link not in self._first and link not in self._repeated:
            awaited = link.steady is not None and link.steady.awaits_loops(link.circuit)
            return [switch for switch in link.switches if awaited and now - switch.loop_sent_at > _CALM_LOOP_S]
        link.burst_rounds += 1
        return [] if link in self._first else _lacking_loops(link, link.burst_rounds)

    def loops_between(self, link: Link) -> list[ProbedSwitch]:
        """The switches to send a loop probe before the next round of a first burst.

        A busy controller reads a loop together with a probe that left with it, and times both alike. That keeps a known
        delay from rising for no reason, but would make a first delay too low.
        """
        return _lacking_loops(link, link.burst_rounds + 1) if link in self._first else []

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
        before, circuit, start = link.view(), link.circuit, link.burst_start
        link.delay_settled = link.delay_settled or steady.settle(circuit, start, self.pauses, now)
        over = link.delay_settled and link.queueing.settle(circuit, steady.delay_ms, start, self.pauses, now)
        if over or link.burst_rounds >= _MOST_ROUNDS:
            self.end(link)
        self._report(link, before)

    def _review_routine(self, link: Link, steady: SteadyDelay, now: float) -> None:
        circuit = link.circuit
        if steady.awaits_loops(circuit):
            before = link.view()
            steady.correct(circuit, self.pauses)
            if not steady.provisional:
                link.queueing.correct(circuit, steady.delay_ms)
            self._report(link, before)
        if len(self._repeated) < (_MOST_AT_ONCE_IF_BUSY if link.busy else _MOST_AT_ONCE) and (
            steady.in_doubt(circuit, link.busy, now) or self._may_queue(link, steady, now)
        ):
            self._repeated.add(link)
            link.burst_start, link.burst_rounds, link.delay_settled = now, 0, False

    def _may_queue(self, link: Link, steady: SteadyDelay, now: float) -> bool:
        """A busy controller sees a slight queue on every link, so such hints share a small allowance."""
        doubt_ms = link.queueing.doubt_ms(link.circuit, steady.delay_ms, now)
        if not doubt_ms or doubt_ms > _SLIGHT_MS or any(link.queueing.ms):
            return doubt_ms > 0
        if self._hints.left(now) < 1:
            return False
        self._hints.spend(1)
        return True

    def _report(self, link: Link, before: LiveLink | None) -> None:
        after = link.view()
        if before is None or after is None:
            return
        if after.delay_ms != before.delay_ms:
            verb = "rose" if after.delay_ms > before.delay_ms else "fell"
            self._links.report(link, before, f"delay {verb} from {before.delay_ms:.1f} ms to {after.delay_ms:.1f} ms")
        elif after.queueing_ms != before.queueing_ms:
            was_ms, is_ms = max(before.queueing_ms), max(after.queueing_ms)
            self._links.report(link, before, f"queueing went from {was_ms:.1f} ms to {is_ms:.1f} ms")


def _lacking_loops(link: Link, wanted: int) -> list[ProbedSwitch]:
    return [switch for switch in link.switches if len(switch.loops.since(link.burst_start)) < wanted]
