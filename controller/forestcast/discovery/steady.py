"""Decides when a link's delay has really moved."""

import math

from forestcast.discovery.delay import Circuit, Pauses

BURST_ROUNDS = 16
"""Quick rounds of probes and loops that must all bear out a move."""

_BURST_S, _LEAST_ROUNDS = 1.8, 4
"""A long link's rounds are slow. After this time fewer will do, but their noise weighs more."""
_GLANCE_ROUNDS = 3
_DEADBAND_SHARE = 0.02
_LEAP_DEADBANDS = 5
_WARINESS_HALF_LIFE_S = 20.0
_FIRST_CHECK_S, _CHECK_ROUNDS = 1.5, 6


class SteadyDelay:
    """A delay that stays put until a measurement burst shows a move beyond both the deadband and its own noise.

    Routine probes only raise the suspicion that starts a burst. Each false alarm makes the next one harder to
    raise for a while, so a noisy network is not measured all the time.

    The first delay is taken however busy things are, as they often are at a start. So it is measured again, less and
    less often, until one burst has been quiet.
    """

    __slots__ = ("_alarm_ms", "_born_at", "_check_at", "_deadband_ms", "_wariness_ms", "_wary_since", "delay_ms")

    def __init__(self, delay_ms: float, deadband_ms: float, now: float) -> None:
        self.delay_ms = delay_ms
        self._deadband_ms = deadband_ms
        self._born_at, self._check_at = now, now + _FIRST_CHECK_S
        self._alarm_ms = self._wariness_ms = self._wary_since = 0.0

    def in_doubt(self, circuit: Circuit, eager: bool, now: float) -> bool:
        """Whether the latest few probes call for a burst. If `eager`, one probe that is far off is enough."""
        wariness_ms = self._wariness(now)
        glance_ms = circuit.glance_ms(_GLANCE_ROUNDS)
        self._alarm_ms = abs(glance_ms - self.delay_ms)
        if now >= self._check_at or self._differs(glance_ms, wariness_ms):
            return True
        return eager and self._differs(circuit.glance_ms(1), _LEAP_DEADBANDS * self._deadband_ms + wariness_ms)

    def settle(self, circuit: Circuit, start: float, pauses: Pauses, now: float) -> bool:
        """Weigh the burst that began at `start`, and move `delay_ms` if it is proof enough. True when it is over."""
        reading = circuit.read(start)
        if reading.samples < _GLANCE_ROUNDS:
            return False
        noise_ms = max(reading.noise_ms, pauses.blur_ms(start, reading.samples))
        if self._check_at <= start:
            if reading.samples < _CHECK_ROUNDS and now - start < _BURST_S:
                return False
            quiet = noise_ms < self._deadband_ms / 2
            self._check_at = math.inf if quiet else now + (now - self._born_at) / 2
        if self._differs(reading.delay_ms, 0) and self._differs(circuit.glance_ms(_GLANCE_ROUNDS), 0):
            if reading.samples < (BURST_ROUNDS if now - start < _BURST_S else _LEAST_ROUNDS):
                return False
            noise_ms *= max(1, BURST_ROUNDS / reading.samples)
            if reading.delay_ms < self.delay_ms:
                noise_ms += 2 * reading.lift_ms
            if self._differs(reading.delay_ms, noise_ms):
                self.delay_ms, self._wariness_ms = reading.delay_ms, 0.0
                return True
        # Never so wary that a leap could pass unseen for long.
        self._wariness_ms = min(self._wariness(now) + self._alarm_ms, 2 * _LEAP_DEADBANDS * self._deadband_ms)
        self._wary_since = now
        return True

    def _differs(self, delay_ms: float, noise_ms: float) -> bool:
        """Noise inflates timings far more often than it shrinks them, so a rise needs twice the proof of a fall."""
        least_fall_ms = max(self._deadband_ms / 2, _DEADBAND_SHARE * self.delay_ms / 2, noise_ms)
        return not -least_fall_ms <= delay_ms - self.delay_ms <= 2 * least_fall_ms

    def _wariness(self, now: float) -> float:
        if not self._wariness_ms:
            return 0.0
        return self._wariness_ms * 0.5 ** ((now - self._wary_since) / _WARINESS_HALF_LIFE_S)
