"""How much a search may do. Work is counted in steps, so that the same input gives the same tree."""

import time
from collections.abc import Iterator
from typing import NamedTuple

_SLICE = 2_000_000


class Budget(NamedTuple):
    work: float
    until: float
    """By `time.monotonic`. Only `exact` has a finite one."""

    def marks(self) -> Iterator[float]:
        """The counts of steps at which a kernel, which cannot read the clock, is to pause. They end when time does."""
        mark = 0.0
        while mark < self.work and time.monotonic() < self.until:
            yield (mark := float(min(mark + _SLICE, self.work)))
