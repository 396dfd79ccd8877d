"""Each link's MTU: the longest IP packet that crosses it under one of Forestcast's tags, up to what streams need."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from forestcast.control.fabric.conditions import End
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.frames import link_probe
from forestcast.control.observation.links import LinkFindings
from forestcast.control.observation.probes import Probe, Probes
from forestcast.control.policy import Policy
from forestcast.control.tasks import Future, Loop

CHECKS_PER_S, LEAST_ROUND_S = 12, 2.0
"""A check is one frame in one direction, or two on a narrow link."""
MOST_SEARCHES = 4

_CHECKS_AT_ONCE = 3
_SMALL = 64
_PATIENCE_S = 0.3
_SIZES_AT_ONCE, _COPIES, _PROOFS = 7, 3, 8


class MtuGauge:
    """Owns the checks, which go round all links for ever, and the searches that follow when one fails."""

    def __init__(self, loop: Loop, topology: Topology, probes: Probes, findings: LinkFindings, policy: Policy) -> None:
        self._loop, self._topology, self._probes, self._findings = loop, topology, probes, findings
        self._checks: dict[End, Future[None]] = {}
        self._tag, self._searches = policy.tag_range[0], 0
        self._last_found = _SMALL
        """Tried first: where one link is a tunnel, many are."""

    async def run(self, calm: Callable[[], Awaitable[None]]) -> None:
        while True:
            ends, round_ends_at = list(self._topology.spans), self._loop.time + LEAST_ROUND_S
            for start in range(0, len(ends), _CHECKS_AT_ONCE):
                await calm()
                for end in ends[start : start + _CHECKS_AT_ONCE]:
                    self.check(end)
                await self._loop.sleep(_CHECKS_AT_ONCE / CHECKS_PER_S)
            await self._loop.sleep(max(round_ends_at - self._loop.time, 0) if ends else _PATIENCE_S)

    def check(self, end: End) -> Future[None]:
        if end not in self._checks:
            self._checks[end] = self._loop.background(self._check(end))
        return self._checks[end]

    async def _check(self, end: End) -> None:
        try:
            needed = self._topology.conditions.needed_mtu
            mtu: int | None = self._topology.conditions.narrow.get(end, needed)
            if mtu and max(await self._try(end, {mtu, min(mtu + 1, needed)}), default=0) != mtu:
                mtu = await self._search_in_turn(end, needed)
            if mtu and end in self._topology.spans:
                self._findings.measured_mtu(end, mtu, is_narrow=mtu < needed)
        finally:
            del self._checks[end]

    async def _search_in_turn(self, end: End, needed: int) -> int | None:
        if not await self._try(end, [_SMALL]) or self._searches >= MOST_SEARCHES:
            return None
        self._searches += 1
        try:
            return await self._search(end, needed)
        finally:
            self._searches -= 1

    async def _search(self, end: End, needed: int) -> int | None:
        fits, too_long = _SMALL, needed + 1
        sizes = {self._last_found, self._last_found + 1, needed}
        while sizes:
            fits = max([fits, *await self._try(end, sizes, _COPIES)])
            too_long = min(size for size in (too_long, *sizes) if size > fits)
            steps = range(1, _SIZES_AT_ONCE + 1)
            sizes = {fits + (too_long - fits) * step // (_SIZES_AT_ONCE + 1) for step in steps} - {fits}
        if fits == needed:
            return fits
        # Chance loss, and a full queue, also take long frames. Only an MTU draws the line at one byte.
        arrived = await self._try(end, [too_long, fits], _PROOFS)
        if arrived[too_long] or arrived[fits] < _PROOFS - 2:
            return None
        self._last_found = fits
        return fits

    async def _try(self, end: End, sizes: Iterable[int], copies: int = 1) -> Counter[int]:
        """How many frames of each size have crossed."""
        span, switches = self._topology.spans.get(end), self._topology.switches
        if span is None or not (switches[end[0]].writable and switches[span.far.dpid].writable):
            return Counter()
        sent: list[tuple[int, Probe]] = []
        for copy in range(copies):
            if copy:
                await self._loop.sleep(0)
            for size in sizes:
                sent.append((size, self._probes.send(end, span.far, partial(link_probe, size=size, vlan=self._tag))))
        channels_ms = sum(map(self._topology.discovery.channel_ms, (end[0], span.far.dpid)))
        await self._loop.sleep(_PATIENCE_S + (span.link.delay_ms + span.queueing_ms + channels_ms) / 1000)
        return Counter(size for size, probe in sent if probe.took_ms is not None)
