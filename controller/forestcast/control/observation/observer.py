"""Builds the parts that look at streams, links and servers, and is the one door to them."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import PacketIn
from forestcast.control.observation.frames import read_sample
from forestcast.control.observation.links import LinkFindings
from forestcast.control.observation.mtu import MtuGauge
from forestcast.control.observation.notices import Notices
from forestcast.control.observation.outlets import Outlets
from forestcast.control.observation.paths import Paths
from forestcast.control.observation.patrol import Patrol
from forestcast.control.observation.probes import Probes
from forestcast.control.observation.server_probes import ServerProbes
from forestcast.control.observation.server_watch import ServerWatch
from forestcast.control.observation.shuns import Shuns
from forestcast.control.observation.trace import Tracer
from forestcast.control.observation.traffic import Traffic
from forestcast.control.observation.trains import Trains
from forestcast.control.observation.unclaimed import Unclaimed
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import LinkChanged, Place
from forestcast.discovery.wire import LLDP

_SUSPECTS_S = 0.25


class Observer:
    """What it finds goes into the topology's `conditions`, by which sessions are judged and planned."""

    def __init__(
        self,
        loop: Loop,
        outbox: Outbox,
        topology: Topology,
        registry: Registry,
        status: Status,
        triggers: Triggers,
        policy: Policy,
        deadband_ms: float,
        clock: Callable[[], float],
    ) -> None:
        self._loop, self._topology = loop, topology
        probes = self._probes = Probes(loop, outbox)
        traffic = self._traffic = Traffic(loop, topology, registry, status, policy, triggers)
        findings = self._findings = LinkFindings(loop, topology, policy, triggers)
        self._mtu = MtuGauge(loop, topology, probes, findings, policy)
        self._trains = Trains(loop, topology, probes, findings, policy)
        self._patrol = Patrol(loop, topology, registry, traffic, self._mtu, findings, policy)
        self._servers = ServerProbes(loop, topology, registry, probes, deadband_ms, triggers)
        self._watch = ServerWatch(loop, topology, registry, traffic, self._servers, policy, triggers)
        outlets = self._outlets = Outlets(loop, topology, registry, status, traffic)
        shuns = Shuns(loop, topology, traffic, self._trains, policy, triggers)

        self.unclaimed = Unclaimed(loop, topology, registry, clock)
        self.paths = Paths(topology, traffic, outlets)
        self.tracer = Tracer(loop, topology, registry, status, self.paths, policy)
        status.observed = self.paths.observed
        notices = Notices(topology, traffic, self.paths, self.unclaimed, self._servers, policy)
        status.notice_sources += [notices.of, shuns.notices]
        registry.move_watchers.append(shuns.moved)
        topology.link_watchers.append(self._link_changed)

    def tasks(self, calm: Callable[[], Awaitable[None]]) -> list[Coroutine[Any, Any, None]]:
        return [
            self._traffic.count_sources(calm),
            self._traffic.count_returns(calm),
            self._patrol.run(calm),
            self._outlets.run(calm),
            self._mtu.run(calm),
            self._trains.run(),
            self._servers.run(),
            self._watch.run(),
            self._gather_suspects(),
        ]

    def hear(self, packet: PacketIn) -> bool:
        """Take a probe or a sample, and say whether it was one. A stream's packet says nothing of where hosts are."""
        place, frame = Place(packet.dpid, packet.port), packet.frame
        if self._probes.hear(place, frame, packet.received_at):
            return True
        sample = None if frame[12:14] == LLDP else read_sample(frame)
        if sample is not None and packet.dpid in self._topology.switches:
            self.unclaimed.hear(place, sample)
        return sample is not None

    async def _gather_suspects(self) -> None:
        """One probe that discovery has lost is little, but it says where to look closely."""
        while True:
            await self._loop.sleep(_SUSPECTS_S)
            for end in self._topology.discovery.take_missed():
                if (span := self._topology.spans.get(end)) is not None:
                    for way in end, span.far:
                        self._trains.suspect(way)
                        self._patrol.suspect(way)

    def _link_changed(self, change: LinkChanged) -> None:
        if change.before is not None and change.after is None:
            for end in change.before.a, change.before.b:
                for part in self._topology.conditions, self._findings, self._trains, self._patrol:
                    part.forget(end)
