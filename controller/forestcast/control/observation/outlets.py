"""What receivers' own ports drop, for a low MTU or a full queue. No probe comes back from there, so counters tell."""

from collections import Counter
from collections.abc import Awaitable, Callable
from itertools import islice
from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.counters import Counters
from forestcast.control.observation.shortfall import Reading, Shortfall
from forestcast.control.observation.traffic import LEAST_ROUND_S, Traffic
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.rules.tree import Tree, compile_rules

READS_PER_S, MOST_SESSIONS = 20, 8
"""In all, and on one switch."""


class _Watch(NamedTuple):
    trees: list[Tree]
    """The tree of each copy that the port is given."""
    shortfall: Shortfall

    def goes_on_with(self, trees: list[Tree], reading: Reading) -> bool:
        """An equal tree will not do: the receiver may have left and joined since the last reading."""
        return [*map(id, trees)] == [*map(id, self.trees)] and self.shortfall.goes_on_with(reading)


class Outlets:
    """Owns the loss of each port by which streams leave. Streams that share a port share its figure."""

    def __init__(self, loop: Loop, topology: Topology, registry: Registry, status: Status, traffic: Traffic) -> None:
        self._loop, self._registry, self._status, self._traffic = loop, registry, status, traffic
        self._switches, self._counters = topology.switches, Counters(topology.switches)
        self._watched: dict[int, dict[int, _Watch]] = {}
        """By dpid and port."""
        self.loss: dict[Place, float] = {}
        """Where there is any."""

    async def run(self, calm: Callable[[], Awaitable[None]]) -> None:
        while True:
            round_ends_at = self._loop.time + LEAST_ROUND_S
            for dpid in list(self._switches if self._traffic.sending else self._watched):
                await calm()
                sending = filter(self._traffic.sending.__contains__, self._registry.on_switch(dpid))
                sessions = list(islice((one for one in sending if _has_exits(one, dpid)), MOST_SESSIONS))
                if sessions or dpid in self._watched:
                    self._loop.background(self._read(dpid, sessions))
                await self._loop.sleep(len(sessions) / READS_PER_S)
            await self._loop.sleep(max(round_ends_at - self._loop.time, 0))

    async def _read(self, dpid: int, sessions: list[Session]) -> None:
        feeds: dict[int, list[Tree]] = {}
        given, sent = Counter[int](), dict[int, int]()
        for session in sessions:
            tree = session.layout.tree
            counts = await self._counters.of_session(dpid, session, with_ports=session is sessions[-1])
            sent = dict(counts.sent)
            for node, rule in zip(tree.nodes, compile_rules(tree), strict=False):
                if node.dpid == dpid and (packets := counts.passed_on(rule.match)) is not None:
                    for port in node.exits:
                        feeds.setdefault(port, []).append(tree)
                        given[port] += packets
        before, watched = self._watched.pop(dpid, {}), {}
        for port in filter(sent.get, feeds):  # Every port has sent queries, so at zero it does not count.
            reading = Reading(given[port], sent[port], self._loop.now)
            if port in before and before[port].goes_on_with(feeds[port], reading):
                watched[port] = before[port]
                watched[port].shortfall.add(reading)
            else:
                watched[port] = _Watch(feeds[port], Shortfall(reading))
        if watched:
            self._watched[dpid] = watched
        for port in before:
            self._publish(Place(dpid, port), watched[port].shortfall.loss if port in watched else 0)

    def _publish(self, place: Place, loss: float) -> None:
        if loss != self.loss.pop(place, 0):
            for session in self._registry.on_port(place):
                self._status.announce_soon(session)
        if loss:
            self.loss[place] = loss


def _has_exits(session: Session, dpid: int) -> bool:
    return any(node.exits and node.dpid == dpid for node in session.layout.tree.nodes)
