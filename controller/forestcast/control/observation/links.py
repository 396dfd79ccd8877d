"""Weighs what counters and probes say of each link's loss and MTU, and tells those whom it concerns."""

import logging

from forestcast.control.fabric.conditions import FULL_MTU, End, Overflow, percent
from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.model import Session
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place

_COUNT_HOLDS_S = 8.0
"""For this long after counters have shown a loss, probes cannot gainsay it."""


class LinkFindings:
    """Owns the links' part of the conditions. Counters see the stream itself, so a loss that they show comes first."""

    def __init__(self, loop: Loop, topology: Topology, policy: Policy, triggers: Triggers) -> None:
        self._loop, self._topology, self._threshold, self._triggers = loop, topology, policy.loss_threshold, triggers
        self._conditions = topology.conditions
        self._counted_at: dict[End, float] = {}
        self._probed: dict[End, float] = {}

    def counted(self, end: End, session: Session, loss: float) -> None:
        """Counters show that the link loses this share of this session's packets."""
        mtu, stream = self._conditions.narrow.get(end), session.demand.stream
        is_troubled = end in self._probed or self._topology.spans[end].queueing_ms > 0
        if mtu is not None and ((mtu < FULL_MTU and not is_troubled) or self._conditions.too_long(stream, end)):
            self._overflowed(session, Overflow(mtu, loss))
        elif loss:
            self._counted_at[end] = self._loop.time
            self._set_loss(end, loss)
        else:
            self._counted_at.pop(end, None)
            self._set_loss(end, self._probed.get(end, 0))

    def probed(self, end: End, loss: float) -> None:
        self._probed[end] = loss
        if loss <= self._threshold / 2:
            del self._probed[end]
        if end not in self._counted_at or self._loop.time > self._counted_at[end] + _COUNT_HOLDS_S:
            self._counted_at.pop(end, None)
            self._set_loss(end, loss)

    def measured_mtu(self, end: End, mtu: int, is_narrow: bool) -> None:
        conditions = self._conditions
        before, conditions.mtu[end] = conditions.narrow.pop(end, None), mtu
        if is_narrow:
            conditions.narrow[end] = mtu
        if conditions.narrow.get(end) != before:
            news = f"has an MTU of {mtu}" if is_narrow else "carries full-size packets again"
            self._tell(end, news, is_better=before is not None and mtu > before)

    def forget(self, end: End) -> None:
        self._counted_at.pop(end, None)
        self._probed.pop(end, None)

    def _overflowed(self, session: Session, overflow: Overflow) -> None:
        overflows, stream = self._conditions.overflows, session.demand.stream
        before = overflows.get(stream)
        if overflow.share > self._threshold:
            overflows[stream] = overflow
        elif before is not None and before.mtu >= overflow.mtu and not overflow.share:
            del overflows[stream]
        if (before is None) == (stream in overflows):
            self._triggers.stream_changed(session)

    def _set_loss(self, end: End, loss: float) -> None:
        conditions = self._conditions
        before, was_lossy = conditions.loss.pop(end, 0), end in conditions.lossy
        if loss:
            conditions.loss[end] = loss
        is_lossy = loss > self._threshold / (2 if was_lossy else 1)
        (conditions.lossy.add if is_lossy else conditions.lossy.discard)(end)
        if is_lossy != was_lossy:
            news = f"loses {percent(loss)} of its packets" if is_lossy else "has stopped losing packets"
            self._tell(end, news, is_better=was_lossy)
        elif is_lossy and percent(loss) != percent(before):
            self._triggers.link_condition_changed(end, is_better=False)

    def _tell(self, end: End, news: str, is_better: bool) -> None:
        name = self._topology.describe(Place(*end))
        self._triggers.tell(f"{name} {news}", logging.INFO if is_better else logging.WARNING)
        self._triggers.link_condition_changed(end, is_better)
