"""Compares the counters at both ends of links that carry streams, a few links at a time.

One session stands witness for a link, so the cost is the same for any number of them.
"""

import random
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from forestcast.control.fabric.conditions import End
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.comparison import Comparison
from forestcast.control.observation.counters import Counters, Counts
from forestcast.control.observation.links import LinkFindings
from forestcast.control.observation.mtu import MtuGauge
from forestcast.control.observation.traffic import Traffic
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.tasks import Future, Loop
from forestcast.discovery.facts import Place
from forestcast.rules.entries import Match
from forestcast.rules.tree import Tree, compile_rules

MOST_READS, ROUND_S = 8, 0.13
"""The routine: about 60 reads a second. Hops of one session share the reads of the switch between them."""
MOST_CLOSE, CLOSE_ROUND_S = 3, 0.04
"""Hops under suspicion: at most 150 more."""

_TURN_S, _CLOSE_TURN_S, _WITNESS_S, _SUSPICION_S = 5.0, 20.0, 90.0, 6.0
_JUDGED_EVERY_S, _SLOWEST_READ_S = 0.5, 0.3
_ENDS_PER_ROUND, _CANDIDATES = 6, 8

_Reads = dict[tuple[int, Session], Future[Counts]]


class _Hop(NamedTuple):
    sender: Match
    receiver: Match


@dataclass(eq=False)
class _Look:
    end: End
    far_dpid: int
    session: Session
    tree: Tree
    hop: _Hop
    began_at: float
    judged_at: float
    comparison: Comparison = field(default_factory=Comparison)
    suspect_until: float = 0
    is_reading: bool = False

    @property
    def reads(self) -> tuple[tuple[int, Session], ...]:
        return (self.end[0], self.session), (self.far_dpid, self.session)


class Patrol:
    """Owns which links are being looked at, and through which sessions."""

    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        registry: Registry,
        traffic: Traffic,
        mtu: MtuGauge,
        findings: LinkFindings,
        policy: Policy,
    ) -> None:
        self._loop, self._topology, self._registry, self._traffic = loop, topology, registry, traffic
        self._mtu, self._findings, self._threshold = mtu, findings, policy.loss_threshold
        self._counters = Counters(topology.switches)
        self._looks: dict[End, _Look] = {}
        self._suspects: dict[End, None] = {}
        self._to_visit: list[End] = []
        self._random = random.Random(0)

    def suspect(self, end: End) -> None:
        if (look := self._looks.get(end)) is not None:
            look.suspect_until = self._loop.time + _SUSPICION_S
        else:
            self._suspects[end] = None

    def forget(self, end: End) -> None:
        self._looks.pop(end, None)

    async def run(self, calm: Callable[[], Awaitable[None]]) -> None:
        round_at = 0.0
        while True:
            await calm()
            due = self._close_looks()
            # At uneven times, or the reads could keep step with the switches' refreshing of their counters.
            gap_s = (CLOSE_ROUND_S if due else ROUND_S) * self._random.uniform(0.6, 1.4)
            if self._loop.time >= round_at:
                round_at = self._loop.time + ROUND_S - CLOSE_ROUND_S if due else 0
                self._looks = {end: look for end, look in self._looks.items() if self._still_serves(look)}
                self._recruit()
                due = list(self._looks.values())
            reads: _Reads = {}
            for look in due:
                if not look.is_reading:
                    look.is_reading = True
                    self._loop.background(self._read(look, reads))
            await self._loop.sleep(gap_s)

    def _close_looks(self) -> list[_Look]:
        return [look for look in self._looks.values() if look.suspect_until > self._loop.time][:MOST_CLOSE]

    def _still_serves(self, look: _Look) -> bool:
        session = look.session
        if session.layout.tree is not look.tree and _hop_of(session.layout.tree, look.end) == look.hop:
            look.tree = session.layout.tree
        # Only a stream's own counters show whether it fits a narrow link, so there the witnesses take turns.
        most_s = _CLOSE_TURN_S if look.end in self._topology.conditions.narrow else _WITNESS_S
        is_current = session.live and session.layout.tree is look.tree and session in self._traffic.sending
        return is_current and self._loop.time < look.began_at + most_s

    def _recruit(self) -> None:
        """Start on the next few links. Each takes the place of one that has had its turn, if there is no room."""
        if not self._traffic.sending:
            self._suspects.clear()
            return
        for _ in range(_ENDS_PER_ROUND):
            self._to_visit = self._to_visit or list(self._topology.spans)
            if not self._to_visit:
                return
            end = next(iter(self._suspects), self._to_visit[-1])
            is_suspect = end in self._suspects or end in self._topology.conditions.loss
            if end not in self._looks and (look := self._new_look(end)) is not None:
                if not self._make_room(look, is_suspect):
                    return
                self._looks[end] = look
                if is_suspect:
                    self.suspect(end)
            if end in self._suspects:
                del self._suspects[end]
            else:
                self._to_visit.pop()

    def _make_room(self, new: _Look, is_suspect: bool) -> bool:
        now, close = self._loop.time, self._close_looks()
        spare = [
            look
            for look in self._looks.values()
            if now >= look.began_at + (_CLOSE_TURN_S if look in close else 0 if is_suspect else _TURN_S)
        ]
        for count in range(len(spare) + 1):
            staying = (look for look in self._looks.values() if look not in spare[:count])
            if len({read for look in (new, *staying) for read in look.reads}) <= MOST_READS:
                for look in spare[:count]:
                    del self._looks[look.end]
                return True
        return False

    def _new_look(self, end: End) -> _Look | None:
        if (span := self._topology.spans.get(end)) is None:
            return None
        for session in self._witnesses(min(Place(*end), span.far), by_chance=end in self._topology.conditions.narrow):
            if (hop := _hop_of(session.layout.tree, end)) is not None:
                now = self._loop.time
                return _Look(end, span.far.dpid, session, session.layout.tree, hop, now, now)
        return None

    def _witnesses(self, lower_end: Place, by_chance: bool) -> Iterator[Session]:
        """Some of the streams on a link, in either direction, the thickest first."""
        sessions = self._registry.over_link(lower_end)
        start = self._random.randrange(len(sessions) or 1)
        some = (sessions[start:] + sessions[:start])[: 8 * _CANDIDATES]
        sending = [session for session in some if session in self._traffic.sending][:_CANDIDATES]
        read = {look.session for look in self._looks.values()}
        if not by_chance:
            sending.sort(key=lambda session: -self._traffic.packets_per_s(session) * (1 + (session in read)))
        return iter(sending)

    async def _read(self, look: _Look, reads: _Reads) -> None:
        try:
            asked_at, session = self._loop.now, look.session
            for read in look.reads:
                if read not in reads:
                    reads[read] = self._loop.spawn(self._counters.of_session(*read))
            near, far = [await reads[read] for read in look.reads]
            sent, arrived = near.passed_on(look.hop.sender), far.passed_on(look.hop.receiver)
            # While rules are being changed, a hop may rightly be fed by one of them and not by the other.
            is_settled = session.layout.tree is look.tree and not (session.claims or session.unconfirmed)
            if sent is None or arrived is None or not is_settled or self._loop.now > asked_at + _SLOWEST_READ_S:
                return
            look.comparison.add(sent, arrived, asked_at, far.is_counting)
            if self._loop.time >= look.judged_at + _JUDGED_EVERY_S:
                look.judged_at = self._loop.time
                await self._judge(look)
        finally:
            look.is_reading = False

    async def _judge(self, look: _Look) -> None:
        conditions, loss = self._topology.conditions, look.comparison.loss(self._threshold / 2)
        if loss or look.comparison.is_suspect(self._threshold):
            look.suspect_until = self._loop.time + _SUSPICION_S / 2
        if loss and look.end not in conditions.loss and look.end not in conditions.narrow:
            await self._mtu.check(look.end)  # If that is the cause, streams of shorter packets need not move.
        if loss is not None and self._looks.get(look.end) is look:
            self._findings.counted(look.end, look.session, loss)


def _hop_of(tree: Tree, end: End) -> _Hop | None:
    for index, node in enumerate(tree.nodes):
        if node.parent_port == end[1] and node.parent is not None and tree.nodes[node.parent].dpid == end[0]:
            rules = compile_rules(tree)
            return _Hop(rules[node.parent].match, rules[index].match)
    return None
