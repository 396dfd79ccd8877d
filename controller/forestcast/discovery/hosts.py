"""Which port and VLAN each address is on, as the hosts' own traffic and their answers show."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from ipaddress import ip_address

from forestcast.discovery.facts import PacketOut, Place, Segment
from forestcast.discovery.lookups import Lookup, Lookups, Question, Sweep
from forestcast.discovery.neighbours import who_has
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.switches import ProbedSwitches
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import tagged

MOST_ON_A_PORT, MOST_HOSTS, MOST_RIVALS, MOST_CHALLENGES = 256, 65536, 4, 64
_CHALLENGE_GAP_S = 2.0
_SAME_MOMENT_S = 0.25
"""Answers that one machine gives on several ports come within this time."""
_SWEEP_GOOD_S = 5.0
"""For this long a sweep need not be repeated, unless a port comes up."""


@dataclass(slots=True)
class Binding:
    segment: Segment
    heard_at: float
    answers: bool = False
    """It has answered a question here, so its silence means something."""
    rivals: tuple[Segment, ...] = ()
    """Where else the address has been heard, the latest last."""
    challenged_at: float | None = None
    swept_at: float | None = None
    bound_at: float = 0
    alone_at: float | None = None
    """When every port was last asked, and no other answered."""
    latecomers: tuple[Segment, ...] = ()
    """Rivals that took up the address while it was here. Unlike a machine's second port, they leave no doubt."""


class Hosts:
    """The first port to show an address keeps it for as long as the host is there.

    When another port shows it too, both are asked. A host that has been quiet for a while is asked as well.
    """

    def __init__(
        self,
        timing: Timing,
        switches: ProbedSwitches,
        can_ask: Callable[[Place], bool],
        forwards: Callable[[int], bool],
    ) -> None:
        """`forwards(dpid)` says whether a switch that cannot be asked is known to be alive."""
        self._fresh_s = timing.host_fresh_s
        self._switches, self._can_ask, self._forwards = switches, can_ask, forwards
        self._bindings: dict[bytes, Binding] = {}
        self._ports: dict[Place, dict[bytes, None]] = {}
        """Each port's addresses, the longest unheard first."""
        self._checks: Agenda[bytes] = Agenda()
        self._lookups = Lookups(switches, can_ask, self._conclude)
        self._opened_at: dict[Place, float] = {}
        self._now = 0.0
        self.last_opened_at: float | None = None

    def segment(self, address: bytes) -> Segment | None:
        binding = self._bindings.get(address)
        return binding.segment if binding else None

    def place(self, address: bytes) -> Place | None:
        binding = self._bindings.get(address)
        return binding.segment.place if binding else None

    def segments(self) -> dict[str, Segment]:
        return {str(ip_address(address)): binding.segment for address, binding in self._bindings.items()}

    def open(self, place: Place, now: float) -> None:
        """A port has come up, or its switch has connected. Anything may be behind it now."""
        self._opened_at[place] = self.last_opened_at = now
        for address in self._ports.get(place, ()):
            self._bindings[address].latecomers = ()

    def hear(self, address: bytes, segment: Segment, now: float, is_answer: bool) -> None:
        self._lookups.hear(address, segment, is_answer, now)
        known = self._bindings.get(address)
        if known is None or known.segment == segment or not self._holds(known, now):
            self._bind(address, segment, now, is_answer)
            return
        if segment not in (*known.rivals, *known.latecomers) and self._comes_late(known, segment, now, is_answer):
            known.latecomers = (*known.latecomers, segment)[-MOST_RIVALS:]
        known.rivals = (*(rival for rival in known.rivals if rival != segment), segment)[-MOST_RIVALS:]
        rested = known.challenged_at is None or now >= known.challenged_at + _CHALLENGE_GAP_S
        if rested and address not in self._lookups and len(self._lookups) < MOST_CHALLENGES:
            known.challenged_at = now
            self.seek(address, now, Sweep.NEVER)

    def forget(self, place: Place) -> None:
        """Forget what was heard on a port that has turned out to lead to a switch."""
        for address in list(self._ports.get(place, ())):
            self._forget(address)

    def seek(
        self,
        address: bytes,
        now: float,
        sweep: Sweep,
        expected: Iterable[Segment] = (),
        vlans: tuple[int | None, ...] = (None,),
        patience_s: float = 0,
    ) -> Lookup:
        rivals: tuple[Segment, ...] = ()
        if known := self._bindings.get(address):
            expected, rivals = (known.segment, *expected), known.rivals
            swept_lately = known.swept_at is not None and known.swept_at > max(
                now - _SWEEP_GOOD_S, self.last_opened_at or 0
            )
            if sweep is Sweep.ALWAYS and swept_lately:
                sweep = Sweep.IF_MISSING
        expected = tuple(dict.fromkeys(expected))
        rivals = tuple(rival for rival in rivals if rival not in expected)
        return self._lookups.start(Question(address, sweep, expected, rivals, vlans, patience_s), now)

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        self._now = now
        out: list[PacketOut] = []
        while len(out) < allowed and (address := self._checks.pop(now)) is not None:
            out += self._check(address, now)
        return out + self._lookups.tick(now, allowed - len(out))

    def _bind(self, address: bytes, segment: Segment, now: float, is_answer: bool) -> None:
        neighbours, known = self._ports.setdefault(segment.place, {}), self._bindings.get(address)
        if address not in neighbours and (len(neighbours) >= MOST_ON_A_PORT or len(self._bindings) >= MOST_HOSTS):
            oldest = next(iter(neighbours), None)
            if oldest is None or self._holds(self._bindings[oldest], now):
                return
            self._forget(oldest)
        if known:
            del self._ports[known.segment.place][address]
        if known is None or known.segment != segment:
            known = self._bindings[address] = Binding(segment, now, bound_at=now)
        known.heard_at, neighbours[address] = now, None
        known.answers |= is_answer
        self._checks.advance(address, now + self._fresh_s / 2)

    def _conclude(self, lookup: Lookup) -> None:
        address, now = lookup.question.address, self._now
        known = self._bindings.get(address)
        answers = tuple(answer for answer in lookup.answers if self._can_ask(answer.place))
        if known and known.segment in answers:
            answers = tuple(answer for answer in answers if answer not in known.latecomers)
        if known and known.segment not in answers and self._is_beyond_asking(known.segment.place):
            lookup.found = (known.segment,)
        elif not answers:
            lookup.found = (known.segment,) if known and self._is_there_unasked(known, now) else ()
        else:
            lookup.found = answers
            if known is None or known.segment not in answers:
                self._bind(address, answers[0], now, True)
            if known := self._bindings.get(address):
                known.rivals = tuple(answer for answer in answers if answer != known.segment)[:MOST_RIVALS]
                if lookup.swept:
                    known.swept_at = lookup.started_at
                    known.alone_at = None if known.rivals else lookup.started_at

    def _comes_late(self, known: Binding, rival: Segment, now: float, is_answer: bool) -> bool:
        """Whether the rival's port was there, and silent, while the host had the address to itself."""
        opened_at = max(self._opened_at.get(place, 0) for place in (known.segment.place, rival.place))
        if known.alone_at is not None and opened_at < known.alone_at:
            return True
        return not is_answer and opened_at < known.bound_at < now - _SAME_MOMENT_S

    def _is_beyond_asking(self, place: Place) -> bool:
        """Whether a host may well be there, on a switch that works and has no control channel."""
        return self._switches.is_up(place) and not self._switches[place.dpid].answering and self._forwards(place.dpid)

    def _is_there_unasked(self, binding: Binding, now: float) -> bool:
        """Some never answer, as a sender behind a router does not. Their own traffic is all there is to go by."""
        since_opened = binding.heard_at >= self._opened_at.get(binding.segment.place, 0)
        return not binding.answers and since_opened and self._holds(binding, now)

    def _holds(self, binding: Binding, now: float) -> bool:
        return self._switches.is_up(binding.segment.place) and now - binding.heard_at < self._fresh_s

    def _check(self, address: bytes, now: float) -> list[PacketOut]:
        binding = self._bindings[address]
        quiet_s, (place, vlan) = now - binding.heard_at, binding.segment
        if quiet_s < self._fresh_s / 2:
            self._checks.set(address, now + max(self._fresh_s / 2 - quiet_s, 0.001))
            return []
        can_ask = self._can_ask(place)
        if quiet_s < self._fresh_s or not can_ask:
            self._checks.set(address, now + self._fresh_s / 6)
        return [PacketOut(*place, tagged(who_has(address), vlan))] if can_ask else []

    def _forget(self, address: bytes) -> None:
        del self._ports[self._bindings.pop(address).segment.place][address]
        self._checks.cancel(address)
