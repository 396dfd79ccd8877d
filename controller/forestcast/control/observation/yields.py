"""How many packets a server returns for each that it takes."""

from collections import deque
from itertools import pairwise

_SPANS, _LEAST_PACKETS, _TOLERANCE = 4, 50, 0.1


class Yield:
    """Is told both counters of one visit now and then. They may be refreshed apart, so one odd span shows nothing."""

    def __init__(self) -> None:
        self._counts: deque[tuple[int, int]] = deque(maxlen=_SPANS + 1)

    def add(self, fed: int, returned: int) -> None:
        if self._counts and (fed < self._counts[-1][0] or returned < self._counts[-1][1]):
            self._counts.clear()
        if not self._counts or fed >= self._counts[-1][0] + _LEAST_PACKETS:
            self._counts.append((fed, returned))

    @property
    def uneven(self) -> float | None:
        """The ratio, if it has stayed well to one side of one."""
        ratios = [(new[1] - old[1]) / (new[0] - old[0]) for old, new in pairwise(self._counts)]
        if len(ratios) < _SPANS or not (max(ratios) < 1 - _TOLERANCE or min(ratios) > 1 + _TOLERANCE):
            return None
        first, last = self._counts[0], self._counts[-1]
        return (last[1] - first[1]) / (last[0] - first[0])
