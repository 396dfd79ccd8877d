"""Flap damping: a link that keeps failing must work for longer and longer before it is used again."""

from forestcast.discovery.facts import Place
from forestcast.discovery.timing import Timing

Ends = tuple[Place, Place]

_MOST_FAILURES = 16.0
_MOST_LINKS = 16384


class Damping:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._failures: dict[Ends, tuple[float, float]] = {}

    def failed(self, ends: Ends, now: float) -> None:
        count = min(self._count(ends, now) + 1, _MOST_FAILURES)
        self._failures.pop(ends, None)
        self._failures[ends] = (count, now)
        if len(self._failures) > _MOST_LINKS:
            del self._failures[next(iter(self._failures))]

    def hold_s(self, ends: Ends, now: float) -> float:
        """How long the link must now work before it is used: not at all after a single failure."""
        count = round(self._count(ends, now))
        return 0.0 if count < 2 else min(self._timing.flap_hold_s * 2 ** (count - 2), self._timing.flap_hold_max_s)

    def _count(self, ends: Ends, now: float) -> float:
        count, then = self._failures.get(ends, (0.0, now))
        # After a stall, a probe may be handled after a failure that it arrived before.
        return count * 0.5 ** (max(now - then, 0) / self._timing.flap_half_life_s)
