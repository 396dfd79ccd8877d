"""A hop's loss, from the packet counters of the rules before and after it.

Switches refresh their counters only now and then: Open vSwitch twice a second, each at its own moment. Two counters
read together can thus differ by half a second of the stream, which would hide any loss under a tenth for many seconds.
So they are read far more often than they change, which dates each value, and are compared as of the same moment.
"""

import math
from bisect import bisect_left
from collections import deque
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

WINDOW_S = 60.0
FROZEN_S = 3.0
"""A counter that has stood still for this long, and for three of its usual gaps, counts nothing any more."""

_VAGUEST_S = 0.6
_LEAST_POINTS = 6
_LEAST_SPAN_S = 2.0
_POINT_GAP_S = 0.3
_SURE, _SUSPECT, _CHANGED = 5, 3, 4
"""In standard errors."""


class Estimate(NamedTuple):
    loss: float
    error: float
    """One standard error."""
    packets: float


class _Value(NamedTuple):
    at: float
    packets: int
    vagueness_s: float
    """The width of the interval, around `at`, in which the switch took the count."""


class _Point(NamedTuple):
    at: float
    sent: float
    missing: float
    vagueness_s: float


class _Counter:
    """Dates the values of a counter by when they were first seen."""

    def __init__(self) -> None:
        self.values: deque[_Value] = deque(maxlen=256)
        self.packets = 0
        self.changed_at: float | None = None
        self.gap_s: float | None = None
        """The time between its last two changes."""
        self._read_at: float | None = None
        self._has_changed = False

    def add(self, packets: int, now: float) -> None:
        if self._read_at is None or self.changed_at is None:
            self.changed_at = now
        elif packets != self.packets:
            self.gap_s = now - self.changed_at if self._has_changed else None
            self.changed_at, self._has_changed = now, True
            if now - self._read_at > _VAGUEST_S:
                self.values.clear()
            else:
                self.values.append(_Value((self._read_at + now) / 2, packets, now - self._read_at))
        self.packets, self._read_at = packets, now


class Comparison:
    """Is told both counters many times a second, at irregular intervals."""

    def __init__(self) -> None:
        self._restart()

    def add(self, sent: int, arrived: int, now: float, is_counting: bool = False) -> None:
        """`is_counting`: the switch at the far end is known to keep counters."""
        if sent < self._sent.packets or arrived < self._arrived.packets:  # A rule was written afresh.
            self._restart()
        self._is_counting = is_counting or arrived > 0
        if arrived != self._arrived.packets:
            self._unanswered_s = 0.0
        elif sent != self._sent.packets and self._sent.changed_at is not None:
            self._unanswered_s += min(now - self._sent.changed_at, _VAGUEST_S)
        self._sent.add(sent, now)
        self._arrived.add(arrived, now)
        self._pair_values()

    def is_suspect(self, threshold: float) -> bool:
        """Whether the latest counts hint at loss. Now and then they do so by chance."""
        tails = (list(self._points)[-count:] for count in (_LEAST_POINTS, 2 * _LEAST_POINTS, len(self._points)))
        estimates = (_estimate(tail) for tail in tails if len(tail) >= _LEAST_POINTS)
        return self._is_frozen() or any(e.loss > max(threshold / 2, _SUSPECT * e.error) for e in estimates)

    def loss(self, negligible: float) -> float | None:
        """The share that has kept being lost; 0 if it is surely under `negligible`; None if neither is sure yet."""
        if self._is_frozen():
            return 1.0
        points = list(self._points)
        if len(points) < _LEAST_POINTS or points[-1].at - points[0].at < _LEAST_SPAN_S:
            return None
        whole, middle = _estimate(points), len(points) // 2
        halves = _estimate(points[:middle]), _estimate(points[middle:])
        # One burst of loss, or a path that has become longer, shows in one half only.
        if whole.loss > _SURE * whole.error and all(half.loss > whole.loss / 4 for half in halves):
            return min(whole.loss, 1.0)
        return 0.0 if whole.loss + 2 * whole.error < negligible else None

    def _restart(self) -> None:
        self._sent, self._arrived = _Counter(), _Counter()
        self._points: deque[_Point] = deque()
        self._is_counting = False
        self._unanswered_s = 0.0
        """For how long packets have been sent since the last arrival, leaving out the source's pauses."""

    def _is_frozen(self) -> bool:
        """Some switches never count. Others do so only every ten seconds."""
        return self._is_counting and self._unanswered_s > max(FROZEN_S, 3 * (self._arrived.gap_s or 4))

    def _pair_values(self) -> None:
        """Compare each count of arrivals with what had been sent by then, once a later count of that is known."""
        sent, arrived = self._sent.values, self._arrived.values
        while arrived and sent and arrived[0].at <= sent[-1].at:
            value = arrived.popleft()
            index = bisect_left(sent, (value.at,))
            if not index or (self._points and value.at - self._points[-1].at < _POINT_GAP_S):
                continue
            before, after = sent[index - 1], sent[index]
            packets = before.packets + (after.packets - before.packets) * (value.at - before.at) / (
                after.at - before.at
            )
            self._points.append(_Point(value.at, packets, packets - value.packets, value.vagueness_s))
            self._forget_the_past()

    def _forget_the_past(self) -> None:
        """Keep as long a window as the loss has been steady for: chance alone moves a short one by whole points."""
        points = self._points
        while points[-1].at - points[0].at > WINDOW_S:
            points.popleft()
        if len(points) >= 2 * _LEAST_POINTS:
            old, new = _estimate(list(points)[:-_LEAST_POINTS]), _estimate(list(points)[-_LEAST_POINTS:])
            chance = math.sqrt(max(old.loss * (1 - old.loss), 0) / new.packets)
            if abs(new.loss - old.loss) > _CHANGED * math.hypot(old.error, new.error, chance):
                self._points = deque(list(points)[-2:])


def _estimate(points: list[_Point]) -> Estimate:
    """The slope from the mean of the first few points to that of the last few."""
    few = max(1, min(len(points) // 3, 8))
    head, tail = points[:few], points[-few:]
    packets = max(fmean(p.sent for p in tail) - fmean(p.sent for p in head), 1)
    loss = (fmean(p.missing for p in tail) - fmean(p.missing for p in head)) / packets
    scatter = fmean((b.missing - a.missing - loss * (b.sent - a.sent)) ** 2 for a, b in pairwise(points)) / 2
    rate = (points[-1].sent - points[0].sent) / (points[-1].at - points[0].at)
    dating = rate**2 * fmean(p.vagueness_s**2 for p in points) / 6
    # Between two counts the stream is taken to be even. The less it is, the more that may be out.
    unevenness = fmean((b.sent - a.sent - rate * (b.at - a.at)) ** 2 for a, b in pairwise(points)) / 16
    return Estimate(loss, math.sqrt(2 * max(scatter, dating + unevenness, 0.25) / few) / packets, packets)
