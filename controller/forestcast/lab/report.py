"""What became of a stream at one receiver."""

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Arrival(NamedTuple):
    number: int
    arrived_ns: int
    delay_ms: float
    dscp: int
    functions: int
    sender: str
    size: int


@dataclass(frozen=True, slots=True)
class Report:
    sent: int
    received: int
    """Distinct packets."""
    lost: int
    doubled: int
    median_ms: float
    """Not a number if nothing arrived, so that it is under no bound."""
    p99_ms: float
    outage_ms: float
    """How long the source took to send the longest run of lost packets."""
    longest_gap_ms: float
    """The longest silence between two arrivals. Unlike `outage_ms`, it counts stalls of the machine too."""
    marks: frozenset[int]
    """Every DSCP seen."""
    functions: frozenset[int]
    """Every count of network functions that a packet had been through."""
    senders: frozenset[str]
    sizes: frozenset[int]

    @property
    def exactly_once(self) -> bool:
        return self.sent > 0 and self.lost == 0 and self.doubled == 0


def summarise(arrivals: Sequence[Arrival], numbers: range, rate_pps: float) -> Report:
    """Judge the packets with these `numbers`. `arrivals` are in the order in which they came."""
    arrivals = [arrival for arrival in arrivals if arrival.number in numbers]
    seen = sorted({arrival.number for arrival in arrivals})
    delays = sorted(arrival.delay_ms for arrival in arrivals)
    longest_run = max(b - a - 1 for a, b in itertools.pairwise([numbers.start - 1, *seen, numbers.stop]))
    gaps_ns = [b.arrived_ns - a.arrived_ns for a, b in itertools.pairwise(arrivals)]
    return Report(
        sent=len(numbers),
        received=len(seen),
        lost=len(numbers) - len(seen),
        doubled=len(arrivals) - len(seen),
        median_ms=statistics.median(delays) if delays else math.nan,
        p99_ms=delays[math.ceil(0.99 * len(delays)) - 1] if delays else math.nan,
        outage_ms=1000 * longest_run / rate_pps,
        longest_gap_ms=max(gaps_ns, default=0) / 1e6,
        marks=frozenset(arrival.dscp for arrival in arrivals),
        functions=frozenset(arrival.functions for arrival in arrivals),
        senders=frozenset(arrival.sender for arrival in arrivals),
        sizes=frozenset(arrival.size for arrival in arrivals),
    )
