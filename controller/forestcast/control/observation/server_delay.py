"""Decides what a server's delay is, from probes through it and loop probes that left with them."""

from collections import deque
from statistics import median

from forestcast.discovery.delay import Pauses

_WINDOW, _LEAST = 9, 5
_DEADBAND_SHARE, _NOISE_FACTOR = 0.02, 3


class SteadyServerDelay:
    """The median probe's time. It moves only when all but one of the latest bear that out, beyond their noise."""

    def __init__(self, deadband_ms: float) -> None:
        self.ms: float | None = None
        self._deadband_ms = deadband_ms
        self._samples: deque[tuple[float, float, float]] = deque(maxlen=_WINDOW)

    def add(self, sent_at: float, took_ms: float, loop_ms: float, declared_ms: float, pauses: Pauses) -> None:
        self._samples.append((sent_at, took_ms, loop_ms))
        if (count := len(self._samples)) < _LEAST:
            return
        loops = sorted(sample[2] for sample in self._samples)
        delays = sorted(max(sample[1] - median(loops), 0) for sample in self._samples)
        noise_ms = _NOISE_FACTOR * max(loops[3 * count // 4] - loops[0], pauses.blur_ms(self._samples[0][0], count))
        held_ms = declared_ms if self.ms is None else self.ms
        least_ms = max(self._deadband_ms, _DEADBAND_SHARE * held_ms, noise_ms)
        has_moved = delays[1] > held_ms + least_ms or delays[-2] < held_ms - least_ms / 2
        if has_moved or (self.ms is None and noise_ms <= _NOISE_FACTOR * self._deadband_ms):
            self.ms = round(median(delays), 3)
