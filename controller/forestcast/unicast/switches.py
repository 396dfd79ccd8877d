"""What each switch holds, or may hold while a write is on its way."""

from dataclasses import dataclass, field

from forestcast.unicast import rules
from forestcast.unicast.messages import ReadRules, RulesRead, RulesWritten, WriteRules
from forestcast.unicast.rules import Actions, Match, Rules

AUDIT_S = 30.0
SLOW_S = 0.5
"""A switch that takes longer to answer is worked around, so that it holds up no other."""


@dataclass(slots=True)
class Bridge:
    """One switch. It is asked one thing at a time."""

    dpid: int
    up: set[int] = field(default_factory=set)
    trunks: set[int] = field(default_factory=set)
    """Ports that have led to a switch since they came up. One whose link is lost is not taken for a host's."""
    connected: bool = True
    held: Rules = field(default_factory=dict)
    known: bool = False
    """Whether `held` has ever been read."""
    in_step: bool = False
    """Whether it has been read on this connection."""
    writing: WriteRules | None = None
    refused: Rules = field(default_factory=dict)
    """Not offered again before the next audit."""
    asked_at: float | None = None
    read_due_at: float = 0

    def connect(self, up: set[int], now: float) -> None:
        self.up, self.connected, self.in_step, self.asked_at, self.read_due_at = up, True, False, None, now

    def writable(self, now: float) -> bool:
        return self.connected and self.in_step and (self.asked_at is None or now < self.asked_at + SLOW_S)

    def possible(self, match: Match) -> list[Actions]:
        """What the rule may do at this moment; nothing if the switch is sure not to have it."""
        tables = [self.held, self.writing.put] if self.writing else [self.held]
        return [table[match] for table in tables if match in table]

    def certain(self, match: Match) -> Actions | None:
        """What the rule does, if the switch has it and no write may change it."""
        changing = self.writing and (match in self.writing.put or match in self.writing.remove)
        return None if changing else self.held.get(match)

    def ports_with(self, actions: Actions) -> set[int]:
        """The working ports that the switch holds as trunks (`DROP`) or as edge ports (`TO_CONTROLLER`)."""
        return {port for port in self.up if self.held.get(rules.anything_from(port)) == actions}

    def read_if_due(self, now: float) -> list[ReadRules]:
        if not self.connected or self.asked_at is not None or now < self.read_due_at:
            return []
        self.asked_at, self.read_due_at = now, now + AUDIT_S
        return [ReadRules(self.dpid)]

    def take_reading(self, reading: RulesRead) -> None:
        offered = self.writing.put if self.writing and self.in_step else {}
        self.refused = self.refused | dict(offered.items() - reading.rules.items()) if offered else {}
        self.held, self.writing, self.asked_at = dict(reading.rules), None, None
        self.known = self.in_step = True

    def write(self, wanted: Rules, now: float) -> list[WriteRules]:
        remove = tuple(self.held.keys() - wanted.keys())
        put = dict(wanted.items() - self.held.items() - self.refused.items())
        if not remove and not put:
            return []
        self.writing, self.asked_at = WriteRules(self.dpid, remove, put), now
        return [self.writing]

    def take_answer(self, answer: RulesWritten, now: float) -> None:
        self.asked_at = None
        if answer.refused:  # Only a reading can tell which part of it took effect.
            self.read_due_at = now
        elif self.writing:
            for match in self.writing.remove:
                del self.held[match]
            self.held |= self.writing.put
            self.writing = None
