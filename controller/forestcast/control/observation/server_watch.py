"""Finds watched servers that take packets and return none, from the counters of a few of their sessions.

It is opt-in because a firewall that rightly drops a whole stream looks just like a dead server.
"""

import itertools
from dataclasses import dataclass, field

from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.counters import Counters, Visit, visits
from forestcast.control.observation.server_probes import ServerProbes
from forestcast.control.observation.traffic import Traffic
from forestcast.control.policy import Policy
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.tasks import Loop
from forestcast.rules.tree import Tree

GAP_S, MOST_READS_PER_S = 0.12, 80
PANEL = 6
"""The most sessions that are read for one server. While it works, one is enough."""

_REFILL_S, _REFRESH_S, _PAUSE_S = 1.0, 0.4, 3.0
_MOST_CANDIDATES = 200
_DOUBT_FACTOR = 3
"""A server that returns probes, and has more sessions than are read, gets this many times as long."""


@dataclass
class _Witness:
    tree: Tree
    visit: Visit
    counts: tuple[int, int] | None = None


@dataclass
class _Watch:
    panel: dict[Session, _Witness] = field(default_factory=dict)
    refill_at: float = 0
    sessions: int = 0
    next_session: int = 0
    returned_at: float | None = None
    swallowed: tuple[float, float] | None = None
    """The first and the last time at which it was seen to take packets, since it last returned any."""
    is_looking: bool = False


class ServerWatch:
    """Owns the verdict that a server is silent."""

    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        registry: Registry,
        traffic: Traffic,
        probes: ServerProbes,
        policy: Policy,
        triggers: Triggers,
    ) -> None:
        self._loop, self._topology, self._registry, self._traffic = loop, topology, registry, traffic
        self._probes, self._silence_s, self._triggers = probes, policy.server_silence_s, triggers
        self._counters = Counters(topology.switches)
        self._watches: dict[str, _Watch] = {}

    async def run(self) -> None:
        while True:
            names = [server.name for server in self._topology.inventory.servers.values() if server.watch]
            self._watches = {name: self._watches.get(name) or _Watch() for name in names}
            for name, watch in self._watches.items():
                if not watch.is_looking:
                    watch.is_looking = True
                    self._loop.background(self._look(name, watch))
            reads = sum(len(watch.panel) for watch in self._watches.values())
            await self._loop.sleep(max(GAP_S, reads / MOST_READS_PER_S) if names else _REFILL_S / 2)

    async def _look(self, name: str, watch: _Watch) -> None:
        try:
            watch.panel = {s: w for s, w in watch.panel.items() if s.live and _still_visits(s, w)}
            if self._loop.time >= watch.refill_at:
                self._refill(name, watch)
            reads = {s: self._loop.spawn(self._read(s, witness)) for s, witness in watch.panel.items()}
            grown = {session: await read for session, read in reads.items()}
        finally:
            watch.is_looking = False
        if self._watches.get(name) is watch and name in self._topology.inventory.servers:
            takers = [session for session, (took, _) in grown.items() if took]
            self._judge(name, watch, takers, [session for session, (_, returned) in grown.items() if returned])

    def _judge(self, name: str, watch: _Watch, takers: list[Session], returners: list[Session]) -> None:
        now, silent = self._loop.time, self._topology.silent_servers
        if returners:
            watch.panel = {returners[0]: watch.panel[returners[0]]}
            watch.returned_at, watch.swallowed, watch.refill_at = now, None, now + _REFILL_S
            if name in silent:
                silent.remove(name)
                self._triggers.server_changed(name)
        elif name in silent:
            watch.swallowed = None
        elif takers and (watch.swallowed is None or now > watch.swallowed[1] + max(_PAUSE_S, self._silence_s)):
            watch.swallowed, watch.refill_at = (now, now), now
        elif watch.swallowed is not None:
            watch.swallowed = watch.swallowed[0], now if takers else watch.swallowed[1]
            if self._has_swallowed_enough(name, watch, *watch.swallowed):
                silent.add(name)
                self._probes.fell_silent(name, (takers or [*watch.panel])[0].group)
                self._triggers.server_changed(name)

    def _has_swallowed_enough(self, name: str, watch: _Watch, first_at: float, last_at: float) -> bool:
        silence_s = self._silence_s * (
            _DOUBT_FACTOR if watch.sessions > PANEL and self._probes.is_answering(name) else 1
        )
        delay_s = self._topology.conditions.server_delay_ms(self._topology.inventory.servers[name]) / 1000
        # A stream that was flowing has been swallowed since its last return. One that has just begun has not.
        was_flowing = watch.returned_at is not None and first_at < watch.returned_at + 2 * _REFRESH_S
        since = watch.returned_at if was_flowing and watch.returned_at is not None else first_at
        has_gone_on = last_at - first_at >= max(_REFRESH_S, silence_s - 2 * _REFRESH_S) + delay_s
        return bool(watch.panel) and has_gone_on and self._loop.time >= since + silence_s + delay_s

    def _refill(self, name: str, watch: _Watch) -> None:
        """Add the next few sessions that are sending. Those that have been read longest make room, but for one."""
        sessions = self._registry.using(name)
        watch.refill_at, watch.sessions = self._loop.time + (_REFILL_S if sessions else _REFILL_S / 4), len(sessions)
        start = watch.next_session if watch.next_session < len(sessions) else 0
        if len(sessions) > PANEL:
            watch.panel = dict(itertools.islice(watch.panel.items(), 1 if watch.swallowed else 0))
        else:
            start = 0
        for index, session in enumerate(sessions[start : start + _MOST_CANDIDATES], start + 1):
            watch.next_session = index
            if session not in watch.panel and (len(sessions) <= PANEL or session in self._traffic.sending):
                tree = session.layout.tree
                for visit in visits(tree):
                    if visit.server == name:
                        watch.panel[session] = _Witness(tree, visit)
            if len(watch.panel) >= PANEL:
                return

    async def _read(self, session: Session, witness: _Witness) -> tuple[bool, bool]:
        """Whether packets have gone in since the last reading, and whether any have come out."""
        answer = await self._counters.of_session(witness.visit.dpid, session)
        fed, returned = answer.passed_on(witness.visit.feed), answer.passed_on(witness.visit.back)
        before, witness.counts = witness.counts, None
        if fed is None or returned is None or session.unconfirmed or session.claims:
            return False, False
        witness.counts = fed, returned
        return (False, False) if before is None else (fed > before[0], returned > before[1])


def _still_visits(session: Session, witness: _Witness) -> bool:
    tree = session.layout.tree
    if tree is not witness.tree and witness.visit in visits(tree):
        witness.tree = tree
    return tree is witness.tree
