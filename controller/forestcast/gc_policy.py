"""When Python's cycle collector may run. A full collection visits every rule of every session, and stops the probes."""

import gc
import sys

LOOK_S = 3600.0
GROWTH = 1.25


class Collector:
    """Young objects are collected as usual, except in a rush of repairs. Old ones are only when memory has grown."""

    def __init__(self, now: float) -> None:
        gc.freeze()
        gc.set_threshold(10_000, 1, 1 << 30)
        self._look_at, self._blocks = now + LOOK_S, sys.getallocatedblocks()

    def tick(self, now: float, in_a_rush: bool) -> None:
        if in_a_rush:
            gc.disable()
            return
        gc.enable()
        if now >= self._look_at:
            self._look_at = now + LOOK_S
            if sys.getallocatedblocks() > GROWTH * self._blocks:
                gc.collect()
                self._blocks = sys.getallocatedblocks()
