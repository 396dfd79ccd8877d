"""Decides how long packets wait on a link, in each direction, beyond its least delay."""

import math
from statistics import median_low

from forestcast.discovery.delay import Circuit, Pauses

Queueing = tuple[float, float]
"""In milliseconds: from the link's lower end, and from its higher one."""

NO_QUEUEING: Queueing = (0.0, 0.0)

_GLANCE_ROUNDS, _FULL_ROUNDS, _FULL_S = 5, 16, 1.8
_FIRST_DEADBANDS, _FIRST_SHARE = 1.5, 0.03
"""What makes a queue. It is more than a link's delay may drift unreported."""
_MOVE_SHARE = 0.02
_NOISE_FACTOR = 3
_WARINESS_HALF_LIFE_S, _MOST_WARINESS_DEADBANDS = 20.0, 10


class SteadyQueueing:
    """The median probe's wait. Like the delay, it moves only when a whole burst bears that out beyond its noise.

    The noise is that of the loop probes alone, since a queue's own unrest is what is being measured.
    """

    __slots__ = ("_alarm_ms", "_deadband_ms", "_wariness_ms", "_wary_since", "ms")

    def __init__(self, deadband_ms: float) -> None:
        self.ms = NO_QUEUEING
        self._deadband_ms = deadband_ms
        self._alarm_ms = self._wariness_ms = self._wary_since = 0.0

    def doubt_ms(self, circuit: Circuit, delay_ms: float, now: float) -> float:
        """By how much the latest few probes contradict it: 0 if too little to call for a burst."""
        if self.ms == NO_QUEUEING and circuit.last_round_trip_ms() - 2 * delay_ms < self._deadband_ms:
            return 0.0
        glance = _glance(circuit, delay_ms, _GLANCE_ROUNDS)
        if self._moved(glance, delay_ms, self._wariness(now)) == self.ms:
            return 0.0
        self._alarm_ms = max(abs(new - old) for new, old in zip(glance, self.ms, strict=True))
        return self._alarm_ms

    def settle(self, circuit: Circuit, delay_ms: float, start: float, pauses: Pauses, now: float) -> bool:
        """Weigh the burst that began at `start`, and move `ms` if it is proof enough. True when it is over."""
        routes, loops = ([timings.since(start) for timings in kind] for kind in (circuit.routes, circuit.loops))
        samples = min(map(len, routes + loops))
        if samples < 3:
            return False
        spread_ms = max(sorted(took)[3 * len(took) // 4] - min(took) for took in loops)
        noise_ms = _NOISE_FACTOR * max(spread_ms, pauses.blur_ms(start, samples))
        moved = self._moved(_waits(routes, loops, delay_ms), delay_ms, noise_ms)
        if moved != self.ms and self._moved(_glance(circuit, delay_ms, 3), delay_ms, 0) != self.ms:
            if samples < (_FULL_ROUNDS if now - start < _FULL_S else _GLANCE_ROUNDS):
                return False
            self.ms, self._wariness_ms = moved, 0.0
        elif self.ms == NO_QUEUEING:
            most_ms = _MOST_WARINESS_DEADBANDS * self._deadband_ms
            self._wariness_ms, self._wary_since = min(self._wariness(now) + self._alarm_ms, most_ms), now
        self._alarm_ms = 0.0
        return True

    def correct(self, circuit: Circuit, delay_ms: float) -> None:
        """Take it from the latest few probes, which are known to have been calm."""
        self.ms = self._moved(_glance(circuit, delay_ms, 3), delay_ms, 0)

    def _moved(self, measured: Queueing, delay_ms: float, noise_ms: float) -> Queueing:
        def move(new_ms: float, old_ms: float) -> float:
            if not old_ms:
                least_ms = max(_FIRST_DEADBANDS * self._deadband_ms, _FIRST_SHARE * delay_ms, noise_ms)
                return round(new_ms, 3) if new_ms > least_ms else 0.0
            if new_ms < self._deadband_ms:
                return 0.0
            least_ms = max(self._deadband_ms, _MOVE_SHARE * old_ms, noise_ms)
            return round(new_ms, 3) if abs(new_ms - old_ms) > least_ms else old_ms

        return move(measured[0], self.ms[0]), move(measured[1], self.ms[1])

    def _wariness(self, now: float) -> float:
        return self._wariness_ms * math.exp2((self._wary_since - now) / _WARINESS_HALF_LIFE_S)


def _glance(circuit: Circuit, delay_ms: float, rounds: int) -> Queueing:
    routes, loops = ([timings.latest(rounds) for timings in kind] for kind in (circuit.routes, circuit.loops))
    return _waits(routes, loops, delay_ms) if all(routes + loops) else NO_QUEUEING


def _waits(routes: list[list[float]], loops: list[list[float]], delay_ms: float) -> Queueing:
    """The sum of both directions is free of the control channels. Only its split takes them to be alike both ways."""
    took = [median_low(route) for route in routes]
    both_ms = max(0.0, sum(took) - sum(map(median_low, loops)) - 2 * delay_ms)
    forth_ms = min(max(0.0, (both_ms + took[0] - took[-1]) / 2), both_ms)
    return forth_ms, both_ms - forth_ms
