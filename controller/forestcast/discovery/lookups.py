"""Ask where an address is now: first where it is expected, then on every port without a link."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from forestcast.discovery.facts import PacketOut, Place, Segment
from forestcast.discovery.neighbours import who_has
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.switches import ProbedSwitches
from forestcast.discovery.wire import tagged

_WAITS_S = (0.25, 0.35, 0.4)
"""How long the answers to each round of questions may take."""


class Sweep(Enum):
    """When to ask on every port."""

    NEVER = auto()
    IF_MISSING = auto()
    ALWAYS = auto()
    """A machine with two ports answers on both, and only asking on all shows that."""


@dataclass(frozen=True, slots=True)
class Question:
    address: bytes
    sweep: Sweep
    expected: tuple[Segment, ...] = ()
    """Where the address is taken to be. Each is asked three times before it counts as silent."""
    rivals: tuple[Segment, ...] = ()
    """Where else it has been heard."""
    vlans: tuple[int | None, ...] = (None,)
    """A sweep is made on the first of these, and on all if nobody answers."""
    patience_s: float = 0
    """The least time for which to wait if nobody answers."""


@dataclass(eq=False, slots=True)
class Lookup:
    question: Question
    started_at: float
    rounds: int = 0
    swept: bool = False
    answers: list[Segment] = field(default_factory=list)
    found: tuple[Segment, ...] | None = None
    """Where the address is. None until the lookup is over."""


class Lookups:
    """The lookups under way. Sweeps take turns, and questions for single ports go ahead of them."""

    def __init__(
        self, switches: ProbedSwitches, can_ask: Callable[[Place], bool], conclude: Callable[[Lookup], None]
    ) -> None:
        self._switches, self._can_ask, self._conclude = switches, can_ask, conclude
        self._open: dict[bytes, list[Lookup]] = {}
        self._due: Agenda[Lookup] = Agenda()
        self._sweeps: deque[tuple[Lookup, Iterator[PacketOut]]] = deque()

    def __len__(self) -> int:
        return len(self._open)

    def __contains__(self, address: bytes) -> bool:
        return address in self._open

    def start(self, question: Question, now: float) -> Lookup:
        """Those who ask the same at the same time share one lookup."""
        lookups = self._open.setdefault(question.address, [])
        lookup = next((lookup for lookup in lookups if lookup.question == question), None)
        if lookup is None:
            lookups.append(lookup := Lookup(question, now))
            self._due.set(lookup, now)
        return lookup

    def hear(self, address: bytes, segment: Segment, is_answer: bool, now: float) -> None:
        """Where the address is expected, any frame shows it to be there. Elsewhere only an answer does."""
        for lookup in self._open.get(address, ()):
            question = lookup.question
            if segment not in lookup.answers and (is_answer or segment in question.expected):
                lookup.answers.append(segment)
                if lookup.rounds and not lookup.swept and not self._silent(lookup, question.expected + question.rivals):
                    self._due.set(lookup, now)

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        out: list[PacketOut] = []
        while len(out) < allowed and (lookup := self._due.pop(now)) is not None:
            if self._is_over(lookup):
                self._close(lookup)
            else:
                out += self._start_round(lookup, now)
        while len(out) < allowed and self._sweeps:
            lookup, questions = self._sweeps[0]
            if packet := next(questions, None):
                out.append(packet)
            else:
                self._sweeps.popleft()
                self._await_answers(lookup, now)
        return out

    def _is_over(self, lookup: Lookup) -> bool:
        if lookup.rounds and lookup.answers and not self._silent(lookup, lookup.question.expected):
            return True
        return lookup.rounds == len(_WAITS_S)

    def _close(self, lookup: Lookup) -> None:
        address = lookup.question.address
        self._open[address].remove(lookup)
        if not self._open[address]:
            del self._open[address]
        self._conclude(lookup)

    def _start_round(self, lookup: Lookup, now: float) -> list[PacketOut]:
        question, first = lookup.question, not lookup.rounds
        lookup.rounds += 1
        if first:
            lookup.answers.clear()  # Each place is to be asked, and to have its time.
        asked = self._silent(lookup, question.expected + question.rivals)
        missing = not lookup.answers and not (first and asked)
        if (question.sweep is Sweep.ALWAYS and first) or (question.sweep is not Sweep.NEVER and missing):
            lookup.swept = True
            self._sweeps.append((lookup, self._sweep(question, asked, first)))
        else:
            self._await_answers(lookup, now)
        frame = who_has(question.address)
        return [PacketOut(*place, tagged(frame, vlan)) for place, vlan in asked]

    def _await_answers(self, lookup: Lookup, now: float) -> None:
        due = now + _WAITS_S[lookup.rounds - 1]
        if lookup.rounds == len(_WAITS_S) and not lookup.answers:
            due = max(due, lookup.started_at + lookup.question.patience_s)
        self._due.set(lookup, due)

    def _silent(self, lookup: Lookup, segments: tuple[Segment, ...]) -> list[Segment]:
        return [one for one in segments if one not in lookup.answers and self._can_ask(one.place)]

    def _sweep(self, question: Question, asked: list[Segment], first: bool) -> Iterator[PacketOut]:
        """At first a port is asked only on the VLAN where the address was heard: Linux would answer on each."""
        frame, skipped = who_has(question.address), {segment.place for segment in asked} if first else set()
        for vlan in question.vlans[:1] if first else question.vlans:
            for switch in list(self._switches.values()):
                for place in [Place(switch.dpid, number) for number in switch.ports or ()]:
                    if place not in skipped and (place, vlan) not in asked and self._can_ask(place):
                        yield PacketOut(*place, tagged(frame, vlan))
