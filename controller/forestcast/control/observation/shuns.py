"""Keeps a stream off what it has itself overloaded.

Such a link looks perfect as soon as the stream has left it, so the stream would go back, and leave again, for ever.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from forestcast.control.fabric.conditions import End, Stream
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.traffic import Traffic
from forestcast.control.observation.trains import Trains
from forestcast.control.policy import Policy
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.model import Session
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.rules.tree import Tree

_LINK_TRIAL_S, _SERVER_TRIAL_S, _DRAIN_S = 4.5, 2.5, 0.5
"""Time enough for a queue to drain, and for that to be measured."""
_LOOK_S, _MOST_DOUBLINGS = 10.0, 4
_SLOW_MS = 2.0


@dataclass
class _Record:
    strikes: int = 0
    is_held: bool = False


class Shuns:
    """Owns the conditions' `shunned`. A trouble that ends just when a stream leaves is taken to be its doing."""

    def __init__(
        self, loop: Loop, topology: Topology, traffic: Traffic, trains: Trains, policy: Policy, triggers: Triggers
    ) -> None:
        self._loop, self._topology, self._traffic, self._trains = loop, topology, traffic, trains
        self._hold_s, self._triggers = policy.max_settle_s, triggers
        self._records: WeakKeyDictionary[Session, dict[End | str, _Record]] = WeakKeyDictionary()

    def moved(self, session: Session, old: Tree) -> None:
        if session in self._traffic.sending:
            stream, shunned = session.demand.stream, self._topology.conditions.shunned
            for left in _used(old) - _used(session.layout.tree) - shunned.get(stream, set()):
                if self._is_slow(left) or left in self._topology.conditions.lossy:
                    shunned.setdefault(stream, set()).add(left)
                    self._loop.background(self._try(session, stream, left))

    def notices(self, session: Session) -> Iterator[str]:
        for left, record in self._records.get(session, {}).items():
            if record.is_held:
                name = f"server {left}" if isinstance(left, str) else self._topology.describe(Place(*left))
                yield f"it is kept off {name} for a while, since the delay or loss there ended when it left"

    async def _try(self, session: Session, stream: Stream, left: End | str) -> None:
        left_at, rate = self._loop.time, self._traffic.packets_per_s(session)
        await self._loop.sleep(_SERVER_TRIAL_S if isinstance(left, str) else _LINK_TRIAL_S)
        goes_on = self._is_slow(left) or (
            not isinstance(left, str)
            and (left not in self._topology.spans or self._trains.has_lost_since(left, left_at + _DRAIN_S))
        )
        if not goes_on:
            record = self._records.setdefault(session, {}).setdefault(left, _Record())
            until = left_at + self._hold_s * 2 ** min(record.strikes, _MOST_DOUBLINGS)
            record.strikes, record.is_held = record.strikes + 1, True
            # A stream that has become much thinner may well fit.
            while self._loop.time < until and session.live and not 0 < self._traffic.packets_per_s(session) < rate / 3:
                await self._loop.sleep(min(_LOOK_S, until - self._loop.time + 1e-3))
            record.is_held = False
        shunned = self._topology.conditions.shunned
        shunned[stream].remove(left)
        if not shunned[stream]:
            del shunned[stream]
        self._triggers.stream_changed(session)

    def _is_slow(self, used: End | str) -> bool:
        if not isinstance(used, str):
            return used in self._topology.spans and self._topology.spans[used].queueing_ms > 0
        server = self._topology.inventory.servers.get(used)
        return server is not None and self._topology.conditions.server_delay_ms(server) > server.delay_ms + _SLOW_MS


def _used(tree: Tree) -> set[End | str]:
    nodes = tree.nodes
    return {node.server or (nodes[node.parent].dpid, node.parent_port) for node in nodes if node.parent is not None}
