"""Limits the rate of what each port may send to the controller."""

import enum
from dataclasses import dataclass

from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.standing import Traffic

BURST_S = 5
"""A port may spend this many seconds' worth at once, as a host does that joins hundreds of groups."""


class Verdict(enum.Enum):
    PASS = enum.auto()
    DROP = enum.auto()
    BLOCK = enum.auto()
    """Drop it, and have the switch drop the rest."""


@dataclass(slots=True)
class _TokenBucket:
    left: float
    counted_at: float
    blocked_until: float = float("-inf")


class FloodGuard:
    """One switch's token buckets. A flood spends only the tokens of its own port and kind."""

    def __init__(self, config: OpenFlowConfig) -> None:
        self._rate, self._block_s = config.flood_packets_per_s, config.flood_muzzle_s
        self._buckets: dict[tuple[int, Traffic], _TokenBucket] = {}

    def judge(self, port: int, traffic: Traffic, now: float) -> Verdict:
        burst = self._rate * BURST_S
        bucket = self._buckets.get((port, traffic))
        if bucket is None:
            bucket = self._buckets[port, traffic] = _TokenBucket(burst, now)
        bucket.left = min(burst, bucket.left + (now - bucket.counted_at) * self._rate)
        bucket.counted_at = now
        if bucket.left >= 1:
            bucket.left -= 1
            return Verdict.PASS
        if now < bucket.blocked_until:
            return Verdict.DROP
        bucket.blocked_until = now + self._block_s
        return Verdict.BLOCK
