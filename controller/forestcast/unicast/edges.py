"""Which ports may have hosts on them: those that no plain bridge, wire or undiscovered link joins to another."""

import logging
import secrets
from collections.abc import Callable, Set
from dataclasses import dataclass, field

from forestcast.discovery.facts import PacketOut, Place
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.wire import ethernet
from forestcast.unicast.rules import LOOP_PROBE_TYPE

log = logging.getLogger(__name__)

TRIAL_PROBES, TRIAL_GAP_S = 3, 0.1
PROBE_S, PROBES_PER_S = 2.0, 200
MISSES = 3
_WARN_AT = 6
"""A link that is about to be discovered returns fewer probes than this."""
_TOKEN_BYTES = 16


@dataclass(slots=True)
class _Return:
    heard: int = 0
    missed: int = 0


@dataclass(slots=True)
class _Edge:
    rank: tuple[bool, float, Place]
    trial_probes: int | None
    """How many are still to be sent. None once the trial is over."""
    token: bytes = field(default_factory=lambda: secrets.token_bytes(_TOKEN_BYTES))
    returns: dict[Place, _Return] = field(default_factory=dict)
    """The ports by which its probes come back."""


class EdgePorts:
    """Broadcasts a loop probe from each port. Of ports that hear each other, only the oldest is open.

    A probe is a random token that only its own port is told, so a host can close no port but those it is on.
    """

    def __init__(self, is_connected: Callable[[int], bool]) -> None:
        self._is_connected = is_connected
        self._edges: dict[Place, _Edge] = {}
        self._origins: dict[bytes, Place] = {}
        self._agenda: Agenda[Place] = Agenda()
        self.changed = False
        """Set when `open` may give another answer. The reader clears it."""

    def open(self) -> set[Place]:
        closed = {self._loser(origin, arrival) for origin, edge in self._edges.items() for arrival in edge.returns}
        return {place for place, edge in self._edges.items() if edge.trial_probes is None} - closed

    def keep_only(self, candidates: Set[Place], now: float) -> None:
        """These are the working ports without a link or a server. A new one is on trial first."""
        gone = self._edges.keys() - candidates
        for place in gone:
            del self._origins[self._edges.pop(place).token]
            self._agenda.cancel(place)
        for edge in self._edges.values() if gone else ():
            edge.returns = {place: each for place, each in edge.returns.items() if place not in gone}
        for place in candidates - self._edges.keys():
            self._add(place, TRIAL_PROBES, now)

    def adopt(self, dpid: int, ports: Set[int], now: float) -> None:
        """A switch that has connected holds these ports as open, so they have had their trial. Its others have not."""
        held = {Place(dpid, port) for port in ports}
        self.keep_only({place for place in self._edges if place.dpid != dpid or place in held}, now)
        for place in held - self._edges.keys():
            self._add(place, None, now)

    def suspect(self, place: Place, now: float) -> None:
        if place in self._edges and self._edges[place].trial_probes is None:
            self._agenda.advance(place, now)

    def hear(self, arrival: Place, frame: bytes) -> None:
        start = frame.find(LOOP_PROBE_TYPE.to_bytes(2), 12) + 2  # A bridge may have tagged it.
        origin = self._origins.get(frame[start : start + _TOKEN_BYTES])
        if origin is None or origin == arrival:
            return
        record = self._edges[origin].returns.setdefault(arrival, _Return())
        record.heard, record.missed = record.heard + 1, 0
        self.changed |= record.heard == 1
        if record.heard == _WARN_AT:
            closed = self._loser(origin, arrival)
            log.warning("broadcasts from port %s come back at %s, so %s carries no unicast", origin, arrival, closed)

    def tick(self, now: float) -> list[PacketOut]:
        probes = []
        while (place := self._agenda.pop(now)) is not None:
            edge, connected = self._edges[place], self._is_connected(place.dpid)
            if connected and edge.trial_probes is not None:
                edge.trial_probes = edge.trial_probes - 1 if edge.trial_probes else None
                self.changed |= edge.trial_probes is None
            rest_s = max(PROBE_S, len(self._edges) / PROBES_PER_S)
            self._agenda.set(place, now + (rest_s if edge.trial_probes is None else TRIAL_GAP_S))
            if connected:
                self._count_misses(edge)
                probes.append(PacketOut(*place, ethernet(b"\xff" * 6, LOOP_PROBE_TYPE.to_bytes(2), edge.token)))
        return probes

    def _add(self, place: Place, trial_probes: int | None, now: float) -> None:
        edge = self._edges[place] = _Edge((trial_probes is not None, now, place), trial_probes)
        self._origins[edge.token] = place
        self._agenda.set(place, now)

    def _count_misses(self, edge: _Edge) -> None:
        """In probes, not in seconds, so that neither a stall nor a lost control channel opens a loop."""
        for arrival, record in list(edge.returns.items()):
            record.missed += self._is_connected(arrival.dpid)
            if record.missed > MISSES:
                del edge.returns[arrival]
                self.changed = True

    def _loser(self, origin: Place, arrival: Place) -> Place:
        if arrival not in self._edges:  # A trunk, or a server's port.
            return origin
        return max(origin, arrival, key=lambda place: self._edges[place].rank)
