"""A port's loss, from the packets that rules have given it and those that it has sent.

The port also sends other traffic, so only a shortfall shows anything. Either counter may lag by one of its refreshes:
what the rules' count lacks at one reading is in its next rise, and the port's count has all that came before its last.
"""

from typing import NamedTuple

_SLOWEST_REFRESH_S = 12.0
_LEAST_MISSING, _MEMORY = 10, 0.8


class Reading(NamedTuple):
    given: int
    sent: int
    at: float


class Shortfall:
    """Is told both counters now and then. No lag of either, and no burst, makes it report a loss."""

    def __init__(self, first: Reading) -> None:
        self._last = self._proven = first
        self._lately_given = self._lately_missing = 0.0
        self._readings_since_proof = 0
        self._start, self._sent_at = first, first.at
        self._fresh: Reading | None = None
        """The first reading since the start at which the rules' count had risen."""
        self._covered = first.given
        """Of the packets given, those that the port's count is sure to reflect."""

    @property
    def loss(self) -> float:
        return self._lately_missing / self._lately_given if self._lately_given else 0

    def goes_on_with(self, new: Reading) -> bool:
        """A rule that is written afresh, or a port that is made anew, counts from zero."""
        return new.given >= self._last.given and new.sent >= self._last.sent

    def add(self, new: Reading) -> None:
        last, start, self._last = self._last, self._start, new
        self._readings_since_proof += 1
        if new.sent > last.sent:
            self._covered, self._sent_at = last.given, new.at
        elif new.at > self._sent_at + _SLOWEST_REFRESH_S:
            self._covered = last.given
        if self._fresh is None and new.given > last.given:
            self._fresh = new
        if new.given - start.given <= new.sent - start.sent:
            self._restart()
        elif self._fresh and self._covered - self._fresh.given - (new.sent - start.sent) >= _LEAST_MISSING:
            self._prove(self._proven if self.loss else self._fresh)
        given, missing = self._since(self._proven)
        if self._readings_since_proof * self.loss >= 3 and missing < given * self.loss / 2:
            self._lately_given = self._lately_missing = 0

    def _prove(self, since: Reading) -> None:
        given, missing = self._since(since)
        self._lately_given = _MEMORY * self._lately_given + given
        self._lately_missing = max(_MEMORY * self._lately_missing + missing, 0)
        self._proven, self._readings_since_proof = self._last, 0
        self._restart()

    def _since(self, old: Reading) -> tuple[int, int]:
        given = self._last.given - old.given
        return given, given - (self._last.sent - old.sent)

    def _restart(self) -> None:
        self._start, self._sent_at, self._fresh, self._covered = self._last, self._last.at, None, self._last.given
