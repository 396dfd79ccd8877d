"""What each session's source sends, and what its servers return, from the counters where packets enter the tree."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary, WeakSet

from forestcast.control.fabric.conditions import FULL_MTU, JUMBO_MTU
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.counters import Counters, Counts, visits
from forestcast.control.observation.yields import Yield
from forestcast.control.policy import Policy
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.rules.entries import Match

LEAST_ROUND_S = 1.0
BRISK_SWITCHES_PER_S, BRISK_SESSIONS_PER_S = 8, 200
"""A network that is small enough for these is read more often than `counters_s`."""
MOST_SESSIONS_PER_S = 1000
RETURNS_PER_S = 20

QUIET_S, _LONGEST_QUIET_S = 3.0, 25.0
_POLICING_MEMORY = 0.7
_ETHERNET_BYTES, _TAG_BYTES = 18, 4
"""Some switches count the frame check sequence."""


@dataclass(slots=True)
class Inflow:
    """One rule's counters. A switch may refresh them only every ten seconds, so its own pace says what a pause is."""

    match: Match
    packets: int
    octets: int
    grew_at: float
    gap_s: float | None = None
    """Between its last two rises, or from the first reading to the first."""
    is_quiet: bool = False
    packets_per_s: float = 0
    packet_bytes: float = 0
    """The mean IP packet."""

    def add(self, packets: int, octets: int, now: float) -> None:
        if packets > self.packets:
            self.gap_s, self.grew_at = max(now - self.grew_at, 1e-3), now
            self.packets_per_s = (packets - self.packets) / self.gap_s
            framing = _ETHERNET_BYTES + _TAG_BYTES * (self.match.vid is not None)
            self.packet_bytes = max((octets - self.octets) / (packets - self.packets) - framing, 0)
        self.packets, self.octets = packets, octets
        self.is_quiet = now - self.grew_at >= min(max(QUIET_S, 2 * (self.gap_s or 0)), _LONGEST_QUIET_S)

    @property
    def is_flowing(self) -> bool:
        return self.gap_s is not None and not self.is_quiet


@dataclass(slots=True)
class _Policing:
    """A meter's totals, and what they have risen by lately."""

    offered: int
    dropped: int
    lately_offered: float = 0
    lately_dropped: float = 0


class Traffic:
    """Owns each session's `packets` and `bytes`, its inflows, and the conditions' `oversize`."""

    def __init__(
        self, loop: Loop, topology: Topology, registry: Registry, status: Status, policy: Policy, triggers: Triggers
    ) -> None:
        self._loop, self._topology, self._registry, self._status = loop, topology, registry, status
        self._policy, self._triggers, self._counters = policy, triggers, Counters(topology.switches)
        self.sources: WeakKeyDictionary[Session, Inflow] = WeakKeyDictionary()
        self.sending: WeakSet[Session] = WeakSet()
        self._servers: WeakKeyDictionary[Session, dict[str, tuple[Inflow, Inflow, Yield]]] = WeakKeyDictionary()
        """What goes into each of a session's servers, and what comes back."""
        self._policing: WeakKeyDictionary[Session, _Policing] = WeakKeyDictionary()

    def packets_per_s(self, session: Session) -> float:
        return self.sources[session].packets_per_s if session in self.sending else 0

    def policed(self, session: Session) -> float:
        """The share of the stream that its meter has lately dropped."""
        policing = self._policing.get(session) if session in self.sending else None
        return policing.lately_dropped / policing.lately_offered if policing and policing.lately_offered else 0

    def is_returned(self, session: Session, server: str) -> bool | None:
        """None if that is not known, or if the server is given nothing."""
        fed, returned, _ = self._servers.get(session, {}).get(server, (None, None, None))
        if fed is None or returned is None or not fed.is_flowing or session not in self.sending:
            return None
        return False if returned.is_quiet else returned.is_flowing or None

    def uneven_yield(self, session: Session, server: str) -> float | None:
        """The packets that a server returns for each that it takes, if it returns some, but not one for one."""
        return self._servers[session][server][2].uneven if self.is_returned(session, server) else None

    async def count_sources(self, calm: Callable[[], Awaitable[None]]) -> None:
        """Ask each source's switch in turn, for ever."""
        while True:
            rooted: dict[int, list[Session]] = {}
            for session in (sessions := self._registry.live()):
                if session.layout.tree.nodes:
                    rooted.setdefault(session.layout.tree.nodes[0].dpid, []).append(session)
                elif self.sources.pop(session, None):
                    self.sending.discard(session)
            self._forget_ended_streams()
            brisk_s = max(LEAST_ROUND_S, len(rooted) / BRISK_SWITCHES_PER_S, len(sessions) / BRISK_SESSIONS_PER_S)
            round_s = max(min(brisk_s, self._policy.counters_s), len(sessions) / MOST_SESSIONS_PER_S)
            del sessions
            if not rooted:
                await self._loop.sleep(round_s)
            for dpid, sourced in rooted.items():
                await calm()
                self._loop.background(self._count(dpid, sourced))
                await self._loop.sleep(round_s / len(rooted))

    async def count_returns(self, calm: Callable[[], Awaitable[None]]) -> None:
        """Go round the servers of the sessions that are sending, for ever."""
        while True:
            round_ends_at = self._loop.time + LEAST_ROUND_S
            for session in [session for session in self.sending if session.layout.plan.visits]:
                await calm()
                self._loop.background(self._count_returns(session))
                await self._loop.sleep(len(session.layout.plan.visits) / RETURNS_PER_S)
            await self._loop.sleep(max(round_ends_at - self._loop.time, 0))

    async def _count(self, dpid: int, sessions: list[Session]) -> None:
        ports = {session.layout.tree.nodes[0].in_port for session in sessions if session.layout.tree.nodes}
        answer = await self._counters.of_entries(dpid, ports, filter(self.sending.__contains__, sessions))
        for session in sessions:
            if (tree := session.layout.tree).nodes and tree.nodes[0].dpid == dpid and session.live:
                match = Match(tree.nodes[0].in_port, None, tree.group, tree.source_ip, tree.nodes[0].vlan)
                if match in answer.flows:
                    self._count_source(session, match, answer)

    def _count_source(self, session: Session, match: Match, answer: Counts) -> None:
        packets, octets = answer.flows[match]
        inflow = self.sources.get(session)
        if inflow is None or inflow.match != match or packets < inflow.packets:  # A new rule counts from zero.
            inflow = self.sources[session] = Inflow(match, packets, octets, self._loop.time)
            session.packets, session.bytes = session.packets + packets, session.bytes + octets
        else:
            session.packets += packets - inflow.packets
            session.bytes += max(octets - inflow.octets, 0)
            was_quiet = inflow.is_quiet
            inflow.add(packets, octets, self._loop.time)
            if inflow.is_quiet != was_quiet:
                self._status.announce_soon(session)
        if inflow.is_flowing != (session in self.sending):
            (self.sending.add if inflow.is_flowing else self.sending.discard)(session)
            self._status.announce_soon(session)
        if inflow.is_flowing:
            self._note_size(session, 0, inflow)
            self._note_policing(session, answer.policed.get(match))

    async def _count_returns(self, session: Session) -> None:
        counted, known = {}, self._servers.get(session, {})
        for visit in visits(session.layout.tree):
            answer = await self._counters.of_session(visit.dpid, session)
            fed, now = answer.passed_on(visit.feed), self._loop.time
            if fed is None or visit.back not in answer.flows or not session.live:
                continue
            inflows = known.get(visit.server)
            if inflows is None or (inflows[0].match, inflows[1].match) != (visit.feed, visit.back):
                inflows = Inflow(visit.feed, fed, 0, now), Inflow(visit.back, *answer.flows[visit.back], now), Yield()
            inflows[0].add(fed, 0, now)
            inflows[1].add(*answer.flows[visit.back], now)
            inflows[2].add(fed, inflows[1].packets)
            counted[visit.server] = inflows
            if inflows[1].is_flowing:
                self._note_size(session, visit.stage, inflows[1])
        self._servers[session] = counted

    def _note_policing(self, session: Session, totals: tuple[int, int] | None) -> None:
        policing = self._policing.get(session)
        if totals is None:
            self._policing.pop(session, None)
        elif policing is None or totals[0] < policing.offered:
            self._policing[session] = _Policing(*totals)
        else:
            policing.lately_offered = _POLICING_MEMORY * policing.lately_offered + totals[0] - policing.offered
            policing.lately_dropped = _POLICING_MEMORY * policing.lately_dropped + totals[1] - policing.dropped
            policing.offered, policing.dropped = totals

    def _note_size(self, session: Session, stage: int, inflow: Inflow) -> None:
        conditions, stream = self._topology.conditions, session.demand.stream
        if inflow.packet_bytes > FULL_MTU:
            conditions.needed_mtu = JUMBO_MTU
        if not conditions.narrow and stream not in conditions.oversize:
            return
        exceeded = max((mtu for mtu in set(conditions.narrow.values()) if mtu < inflow.packet_bytes), default=0)
        before = conditions.oversize.pop(stream, {})
        if any((after := {**before, stage: exceeded}).values()):
            conditions.oversize[stream] = after
        if conditions.oversize.get(stream, {}) != before:
            self._triggers.stream_changed(session)

    def _forget_ended_streams(self) -> None:
        for facts in self._topology.conditions.oversize, self._topology.conditions.overflows:
            for stream in list(facts):
                if all(session.demand.stream != stream for session in self._registry.in_group(stream[0])):
                    del facts[stream]
