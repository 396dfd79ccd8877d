"""From probe timings to a link's delay and jitter.

Queues and busy processors only ever add time, so the least of several timings is the best one. A probe also spends
time in control channels; a loop probe, which a switch hands straight back, measures just that part.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import islice, pairwise
from statistics import fmean, median_low
from typing import NamedTuple

KEPT = 32
"""Timings kept for each route."""

_FLOOR_CREEP = 0.01
_EVEN_MS = 0.5
"""Directions that are this close to their mean are taken to be alike."""


class Timings:
    """How long the latest probes took on one route."""

    __slots__ = ("_sent_at", "_took_ms", "floor_ms", "latest_sent_at")

    def __init__(self) -> None:
        self._sent_at: deque[float] = deque(maxlen=KEPT)
        self._took_ms: deque[float] = deque(maxlen=KEPT)
        self.latest_sent_at = -math.inf
        self.floor_ms = math.inf
        """The least timing, with a long memory: it takes hundreds of longer ones to raise it."""

    def add(self, sent_at: float, received_at: float) -> bool:
        """Record a probe, unless it is a replay: no newer than one that has arrived already."""
        if sent_at <= self.latest_sent_at:
            return False
        self.latest_sent_at = sent_at
        self._sent_at.appendleft(sent_at)
        self._took_ms.appendleft(took_ms := (received_at - sent_at) * 1000)
        self.floor_ms = took_ms if took_ms < self.floor_ms else self.floor_ms + _FLOOR_CREEP * (took_ms - self.floor_ms)
        return True

    def least_ms(self, latest: int) -> float:
        """The least of the latest few, or zero if there is none."""
        return min(islice(self._took_ms, latest), default=0.0)

    def latest(self, count: int) -> list[float]:
        return list(islice(self._took_ms, count))

    def sent_at(self, back: int) -> float | None:
        """When the probe left that came this many before the latest."""
        return self._sent_at[back] if back < len(self._sent_at) else None

    def since(self, start: float) -> list[float]:
        return [took for sent_at, took in zip(self._sent_at, self._took_ms, strict=True) if sent_at >= start]

    def variation_ms(self) -> float:
        """The median difference between successive timings, which a step or a stall does not move."""
        return median_low([abs(x - y) for x, y in pairwise(islice(self._took_ms, KEPT // 2))] or [0.0])


class Reading(NamedTuple):
    delay_ms: float
    noise_ms: float
    """How far typical timings lay above the least ones: a measure of how wrong `delay_ms` may be."""
    lift_ms: float
    """How much slower than usual the control channels were throughout. `delay_ms` may be too low by this."""
    samples: int


@dataclass(frozen=True, slots=True)
class Circuit:
    """Routes that together cross a link once each way, and the loops of the control channels that they use."""

    routes: tuple[Timings, ...]
    loops: tuple[Timings, ...]

    def closed_at(self) -> float:
        """The latest time at which both directions are known to have worked."""
        return min(self.routes[0].latest_sent_at, self.routes[-1].latest_sent_at)

    def last_round_trip_ms(self) -> float:
        """What the very latest probes took there and back, queues and all."""
        total = 0.0
        for route, loop in zip(self.routes, self.loops, strict=True):
            total += route.least_ms(1) - loop.floor_ms
        return total

    def round_trip_ms(self, latest: int) -> float:
        """The least that the latest few took."""
        return max(0.0, sum(route.least_ms(latest) for route in self.routes) - self._loops_ms())

    def glance_ms(self, latest: int, held_ms: float) -> float:
        """A rough delay from the latest few probes, and loops that may be much older."""
        return _delay_ms([route.least_ms(latest) for route in self.routes], self._loops_ms(), held_ms)

    def _loops_ms(self) -> float:
        return sum([loop.least_ms(8) for loop in self.loops])

    def read(self, start: float, held_ms: float | None = None) -> Reading:
        """The delay from probes and loops that were all sent since `start`, and so met the same conditions."""
        routes = [route.since(start) for route in self.routes]
        loops = [loop.since(start) for loop in self.loops]
        samples = min(map(len, routes + loops))
        if not samples:
            return Reading(0.0, math.inf, 0.0, 0)
        delay_ms = _delay_ms([min(route) for route in routes], sum(map(min, loops)), held_ms)
        noise_ms = fmean(median_low(took) - min(took) for took in routes + loops)
        lift_ms = sum(max(0.0, min(took) - loop.floor_ms) for took, loop in zip(loops, self.loops, strict=True)) / 2
        return Reading(delay_ms, noise_ms, lift_ms, samples)

    def jitter_ms(self) -> float:
        """The variation of the probes that the control channels do not explain."""
        probes = sum(route.variation_ms() ** 2 for route in self.routes)
        loops = sum(loop.variation_ms() ** 2 for loop in self.loops)
        return math.sqrt(max(0.0, probes - loops) / 2)


def _delay_ms(routes_ms: list[float], loops_ms: float, held_ms: float | None) -> float:
    """The mean of both directions, less what only one of them takes: that is a queue which never empties.

    Control channels that are slower one way also set the directions apart, by no more than their loops take. So that
    much of the difference can keep the delay from rising above the one that is held, but never lowers it.
    """
    mean_ms, apart_ms = (sum(routes_ms) - loops_ms) / 2, abs(routes_ms[0] - routes_ms[-1]) / 2
    if apart_ms > _EVEN_MS:
        most_ms = mean_ms - max(0.0, apart_ms - loops_ms / 2)
        mean_ms = most_ms if held_ms is None else max(mean_ms - apart_ms, min(held_ms, most_ms))
    return max(0.0, mean_ms)


class Pauses:
    """The times when the controller did not run. A probe that arrives in one is timed too long."""

    LEAST_S = 0.03

    def __init__(self) -> None:
        self._ticked_at = math.inf
        self._pauses: deque[tuple[float, float]] = deque(maxlen=KEPT)

    def tick(self, now: float, is_busy: bool) -> None:
        """A controller that `is_busy` reads no socket between ticks, however short the time."""
        if now - self._ticked_at > (0 if is_busy else self.LEAST_S):
            self._pauses.append((now, now - self._ticked_at))
        self._ticked_at = now

    def blur_ms(self, start: float, samples: int) -> float:
        """A typical pause since `start`, if there were so many that every one of the samples may have met one."""
        lengths = [length for end, length in self._pauses if end > start]
        return 1000 * median_low(lengths) if 2 * len(lengths) > samples else 0.0
