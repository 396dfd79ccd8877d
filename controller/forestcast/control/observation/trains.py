"""A link's loss from a train of small probes: for links that carry no stream, or too thin a one to count."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise

from forestcast.control.fabric.conditions import End
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.frames import link_probe
from forestcast.control.observation.links import LinkFindings
from forestcast.control.observation.probes import Probe, Probes
from forestcast.control.policy import Policy
from forestcast.control.tasks import Loop

MOST_AT_ONCE, GAP_S = 4, 0.02
"""With the tick, at most 200 probes a second in all. A port's share of the control channel has room for them."""

_TURN_S, _PATIENCE_S, _IDLE_S = 10.0, 1.0, 0.1
_KEPT, _JUDGED_EVERY = 3000, 10
_LEAST_GAPS, _SURE = 4, 2.3


@dataclass
class _Train:
    channels: tuple[float | None, ...]
    """When the switches at its ends connected."""
    turn_began_at: float | None = None
    on_the_way: deque[Probe] = field(default_factory=deque)
    lost: deque[bool] = field(default_factory=lambda: deque(maxlen=_KEPT))
    """The latest first."""
    unjudged: int = 0
    lost_one_at: float | None = None


class Trains:
    """Owns the trains. One runs from when a link is suspected until it is found clean."""

    def __init__(self, loop: Loop, topology: Topology, probes: Probes, findings: LinkFindings, policy: Policy) -> None:
        self._loop, self._topology, self._probes, self._findings = loop, topology, probes, findings
        self._threshold = policy.loss_threshold
        self._trains: dict[End, _Train] = {}

    def suspect(self, end: End) -> None:
        if end not in self._trains and end in self._topology.spans:
            self._trains[end] = _Train(self._channels(end))

    def forget(self, end: End) -> None:
        self._trains.pop(end, None)

    def has_lost_since(self, end: End, time: float) -> bool:
        train = self._trains.get(end)
        return train is not None and train.lost_one_at is not None and train.lost_one_at > time

    async def run(self) -> None:
        while True:
            await self._loop.sleep(GAP_S if self._trains else _IDLE_S)
            for end in self._topology.conditions.loss.keys() - self._trains.keys():
                self.suspect(end)
            for end, train in list(islice(self._trains.items(), MOST_AT_ONCE)):
                self._advance(end, train)

    def _advance(self, end: End, train: _Train) -> None:
        span, now = self._topology.spans[end], self._loop.time
        if None in train.channels or train.channels != self._channels(end):  # Probes were lost with a channel.
            del self._trains[end]
            return
        train.on_the_way.append(self._probes.send(end, span.far, link_probe))
        overdue_at = now - _PATIENCE_S - (span.link.delay_ms + span.queueing_ms) / 1000
        # A link keeps its frames in order, so one that has been overtaken is lost.
        back_to = max((n for n, probe in enumerate(train.on_the_way) if probe.took_ms is not None), default=-1)
        while back_to >= 0 or train.on_the_way[0].made_at < overdue_at:
            probe, back_to = train.on_the_way.popleft(), back_to - 1
            train.lost.appendleft(probe.took_ms is None)
            train.unjudged += 1
            if probe.took_ms is None:
                train.lost_one_at = probe.made_at

        if train.unjudged >= _JUDGED_EVERY:
            train.unjudged = 0
            if (loss := judge(list(train.lost), self._threshold)) is not None:
                self._findings.probed(end, loss)
                if not loss:
                    del self._trains[end]
                    return
        if train.turn_began_at is None:
            train.turn_began_at = now
        elif now > train.turn_began_at + _TURN_S and len(self._trains) > MOST_AT_ONCE:
            train.turn_began_at = None
            train.on_the_way.clear()
            self._trains[end] = self._trains.pop(end)

    def _channels(self, end: End) -> tuple[float | None, ...]:
        switches = (self._topology.switches[dpid] for dpid in (end[0], self._topology.spans[end].far.dpid))
        return tuple(switch.connected_at if switch.writable else None for switch in switches)


def judge(lost: Sequence[bool], threshold: float) -> float | None:
    """The loss that these probes show, the latest first; or None if it could still be on either side of `threshold`.

    A loss at the threshold would leave `3 / threshold` in a row unharmed once in twenty times. One outage, however
    long, is not loss that stays.
    """
    enough = min(math.ceil(3 / threshold), _KEPT)
    if len(lost) >= enough and not any(lost[:enough]):
        return 0.0
    share, gaps = sum(lost) / len(lost), sum(one and not other for one, other in pairwise(lost))
    if gaps < _LEAST_GAPS:
        return None
    error = math.sqrt(threshold * (1 - threshold) / len(lost))
    return share if share > threshold + 2 * _SURE * error or len(lost) >= min(3 * enough, _KEPT) else None
