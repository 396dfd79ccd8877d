"""Decides when a link's delay has really moved."""

from forestcast.discovery.delay import Circuit, Pauses, Reading

BURST_ROUNDS = 16
"""Quick rounds of probes and loops that must all bear out a move."""

_BURST_S, _LEAST_ROUNDS = 1.8, 4
"""A long link's rounds are slow. After this time fewer will do, but their noise weighs more."""
_GLANCE_ROUNDS = 3
_DEADBAND_SHARE = 0.02
_LEAP_DEADBANDS = 5
_WARINESS_HALF_LIFE_S = 20.0
_FIRST_CHECK_S, _CHECK_ROUNDS = 1.5, 6
_CALM_ROUNDS = 4


class SteadyDelay:
    """A delay that stays put until a measurement burst shows a move beyond both the deadband and its own noise.

    Routine probes only raise the suspicion that starts a burst. Each false alarm makes the next one harder to
    raise for a while, so a noisy network is not measured all the time.

    The first delay is taken however busy things are, as they often are at a start. So it is provisional, and is
    measured again, less and less often, until one burst has been quiet. Few links can have a burst at once, so calm
    routine probes will do as well: those put a thousand links right in the time of one.
    """

    __slots__ = (
        "_alarm_ms",
        "_born_at",
        "_check_at",
        "_deadband_ms",
        "_wariness_ms",
        "_wary_since",
        "delay_ms",
        "provisional",
    )

    def __init__(self, delay_ms: float, deadband_ms: float, now: float) -> None:
        self.delay_ms = delay_ms
        self.provisional = True
        self._deadband_ms = deadband_ms
        self._born_at, self._check_at = now, now + _FIRST_CHECK_S
        self._alarm_ms = self._wariness_ms = self._wary_since = 0.0

    def in_doubt(self, circuit: Circuit, eager: bool, now: float) -> bool:
        """Whether the latest few probes call for a burst. If `eager`, one probe that is far off is enough."""
        wariness_ms = self._wariness(now)
        glance_ms = circuit.glance_ms(_GLANCE_ROUNDS, self.delay_ms)
        self._alarm_ms = abs(glance_ms - self.delay_ms)
        if (self.provisional and now >= self._check_at) or self._differs(glance_ms, wariness_ms):
            return True
        leap_ms = _LEAP_DEADBANDS * self._deadband_ms + wariness_ms
        return eager and self._differs(circuit.glance_ms(1, self.delay_ms), leap_ms)

    def awaits_loops(self, circuit: Circuit) -> bool:
        """Whether the delay is provisional and routine probes have calmed down, so that loops should go with them."""
        return self.provisional and all(self._is_calm(route.latest(3), 1) for route in circuit.routes)

    def correct(self, circuit: Circuit, pauses: Pauses) -> None:
        """Take a provisional delay from the routine probes, if the latest few and their loops have all been calm."""
        start = circuit.routes[0].sent_at(_CALM_ROUNDS - 1)
        # The first burst cannot vouch for itself, and a controller that runs in even slices times all probes alike.
        if start is None or start < self._born_at or pauses.blur_ms(start, _CALM_ROUNDS):
            return
        series = [timings.since(start) for timings in (*circuit.routes, *circuit.loops)]
        if all(len(took) >= _GLANCE_ROUNDS and self._is_calm(took, len(took) // 4) for took in series):
            reading = circuit.read(start, self.delay_ms)
            self.provisional = self._may_be_too_low(reading)
            if not self.provisional and self._differs(reading.delay_ms, 0):
                self.delay_ms = reading.delay_ms

    def _may_be_too_low(self, reading: Reading) -> bool:
        """A busy controller reads a loop together with the probe that follows it, and times both alike, every time."""
        return reading.lift_ms >= self._deadband_ms / 4 and reading.delay_ms < self.delay_ms

    def _is_calm(self, took_ms: list[float], but: int) -> bool:
        """Whether the timings agree, `but` for the slowest few."""
        return len(took_ms) > 1 + but and sorted(took_ms)[-1 - but] - min(took_ms) < self._deadband_ms / 2

    def settle(self, circuit: Circuit, start: float, pauses: Pauses, now: float) -> bool:
        """Weigh the burst that began at `start`, and move `delay_ms` if it is proof enough. True when it is over."""
        reading = circuit.read(start, self.delay_ms)
        if reading.samples < _GLANCE_ROUNDS:
            return False
        noise_ms = max(reading.noise_ms, pauses.blur_ms(start, reading.samples))
        if self.provisional and self._check_at <= start:
            if reading.samples < _CHECK_ROUNDS and now - start < _BURST_S:
                return False
            self.provisional = noise_ms >= self._deadband_ms / 2 or self._may_be_too_low(reading)
            self._check_at = now + (now - self._born_at) / 2
            if not self.provisional and self._differs(reading.delay_ms, 0):
                self.delay_ms = reading.delay_ms
                return True
        if self._differs(reading.delay_ms, 0) and self._differs(circuit.glance_ms(_GLANCE_ROUNDS, self.delay_ms), 0):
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
