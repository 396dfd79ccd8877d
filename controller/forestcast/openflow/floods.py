"""Rations what each port may send to the controller."""

import enum
from dataclasses import dataclass

from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.standing import Traffic

BURST_S = 5
"""A port may spend this many seconds' ration at once, as a host does that joins hundreds of groups."""


class Verdict(enum.Enum):
    PASS = enum.auto()
    DROP = enum.auto()
    MUZZLE = enum.auto()
    """Drop it, and have the switch drop the rest."""


@dataclass(slots=True)
class _Ration:
    left: float
    counted_at: float
    muzzled_until: float = float("-inf")


class FloodGuard:
    """One switch's token buckets. A flood spends only the ration of its own port and kind."""

    def __init__(self, config: OpenFlowConfig) -> None:
        self._rate, self._muzzle_s = config.flood_packets_per_s, config.flood_muzzle_s
        self._rations: dict[tuple[int, Traffic], _Ration] = {}

    def judge(self, port: int, traffic: Traffic, now: float) -> Verdict:
        burst = self._rate * BURST_S
        ration = self._rations.get((port, traffic))
        if ration is None:
            ration = self._rations[port, traffic] = _Ration(burst, now)
        ration.left = min(burst, ration.left + (now - ration.counted_at) * self._rate)
        ration.counted_at = now
        if ration.left >= 1:
            ration.left -= 1
            return Verdict.PASS
        if now < ration.muzzled_until:
            return Verdict.DROP
        ration.muzzled_until = now + self._muzzle_s
        return Verdict.MUZZLE
