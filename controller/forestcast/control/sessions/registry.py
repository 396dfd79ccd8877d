"""All sessions, and the indexes that find the few that something touches."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Demand, Layout, Phase, Session
from forestcast.control.sessions.reservations import Ledger
from forestcast.discovery.facts import Place
from forestcast.errors import NotFound
from forestcast.network.model import Host, Server
from forestcast.network.names import quoted
from forestcast.rules.tree import Tree, crossed_ends, detour_ends

Used = int | tuple[int, int | str] | str
"""A switch's dpid; the dpid and the port's number or name of a host or server; or a host's or server's name."""


class _Footprint(NamedTuple):
    endpoints: list[Place]
    link_ends: set[tuple[int, int]]
    others: set[Used]


_NOTHING = _Footprint([], set(), set())
_number = attrgetter("number")


class Registry:
    """Owns the set of sessions. It keeps the indexes and the ledger in step with their layouts."""

    def __init__(self, topology: Topology, ledger: Ledger) -> None:
        self._topology, self._ledger, self.last_number = topology, ledger, 0
        self.by_number: dict[int, Session] = {}
        """With those that are being created or deleted."""
        self._by_group: dict[str, list[Session]] = {}
        self._by_key: dict[str, Session] = {}
        # Lists in the order of their numbers, because sets would take a tenth of the controller's memory.
        self._by_link: dict[tuple[int, int], list[Session]] = defaultdict(list)
        self._by_use: dict[Used, list[Session]] = defaultdict(list)
        self._claiming: dict[Session, None] = {}
        self.live_count = 0
        self.demand_watchers: list[Callable[[Demand | None, Demand | None], None]] = []
        """Each is given a session's old demand and its new one. None stands before its start, and after its end."""
        self.move_watchers: list[Callable[[Session, Tree], None]] = []
        """Each is given a live session that has a new tree, and its old one."""

    def live(self) -> list[Session]:
        return [session for session in self.by_number.values() if session.live]

    def get(self, session_id: str) -> Session:
        is_number = session_id.isascii() and session_id.isdigit() and len(session_id) < 20
        session = self.by_number.get(int(session_id)) if is_number else None
        if session is None or not session.live:
            raise NotFound(f"there is no session {quoted(session_id)}")
        return session

    def with_key(self, key: str) -> Session | None:
        session = self._by_key.get(key)
        return session if session is not None and session.live else None

    def in_group(self, group: str, but: Session | None = None) -> list[Session]:
        return [session for session in self._by_group.get(group, ()) if session is not but]

    def over_link(self, lower_end: Place) -> list[Session]:
        return list(self._by_link.get(lower_end, ()))

    def on_switch(self, dpid: int) -> list[Session]:
        """The sessions with a rule or an endpoint on the switch."""
        return list(self._by_use.get(dpid, ()))

    def on_port(self, place: Place) -> list[Session]:
        """The sessions with a host or a server on the port, or with a detour round its link."""
        return list(self._by_use.get(place, ()))

    def on_named_port(self, dpid: int, name: str) -> list[Session]:
        """The sessions that follow this port by its name."""
        return list(self._by_use.get((dpid, name), ()))

    def using(self, name: str) -> list[Session]:
        """The sessions that name this host or pass this server, and those that are about to."""
        coming = (session for session in self._claiming if any(name in _names(claim) for claim in session.claims))
        return list(dict.fromkeys([*self._by_use.get(name, ()), *coming]))

    def add(self, session: Session) -> None:
        if not session.number:
            self.last_number = session.number = self.last_number + 1
        self.by_number[session.number] = session
        self._by_group.setdefault(session.group, []).append(session)
        if session.key:
            self._by_key[session.key] = session
        self._ledger.hold(session.number, [session.layout])
        self._reindex(session, _NOTHING, self._footprint(session.layout))
        self._tell(None, session.demand)

    def put_in_order(self) -> list[Session]:
        """Sessions are listed as they were added, and a standby adds one anew whenever its record changes."""
        self.by_number = dict(sorted(self.by_number.items()))
        return list(self.by_number.values())

    def set_phase(self, session: Session, phase: Phase) -> None:
        self.live_count += (phase is Phase.LIVE) - session.live
        session.phase = phase

    def update(self, session: Session, layout: Layout, claims: tuple[Layout, ...]) -> None:
        old, session.layout, session.claims = session.layout, layout, claims
        self._ledger.hold(session.number, session.layouts)
        if claims:
            self._claiming[session] = None
        else:
            self._claiming.pop(session, None)
        if layout is not old:
            self._reindex(session, self._footprint(old), self._footprint(layout))
        for watcher in self.move_watchers if layout.tree is not old.tree and session.live else ():
            watcher(session, old.tree)
        if layout.demand is not old.demand:
            self._tell(old.demand, layout.demand)

    def drop(self, session: Session) -> None:
        """Forget a session whose layout is empty."""
        self._reindex(session, self._footprint(session.layout), _NOTHING)
        del self.by_number[session.number]
        if self._by_key.get(session.key or "") is session:
            del self._by_key[session.key or ""]
        self._by_group[session.group].remove(session)
        if not self._by_group[session.group]:
            del self._by_group[session.group]
        self._tell(session.demand, None)

    def _tell(self, old: Demand | None, new: Demand | None) -> None:
        for watcher in self.demand_watchers:
            watcher(old, new)

    def _reindex(self, session: Session, old: _Footprint, new: _Footprint) -> None:
        discovery = self._topology.discovery
        if old.endpoints != new.endpoints:
            self._topology.pin(new.endpoints)
            self._topology.unpin(old.endpoints)
        for used in new.others - old.others:
            _insert(self._by_use[used], session)
        for used in old.others - new.others:
            _remove(self._by_use[used], session)
            if not self._by_use[used]:
                del self._by_use[used]
        for end in new.link_ends - old.link_ends:
            if not self._by_link[end]:
                discovery.set_busy(Place(*end), True)
            _insert(self._by_link[end], session)
        for end in old.link_ends - new.link_ends:
            _remove(self._by_link[end], session)
            if not self._by_link[end]:
                discovery.set_busy(Place(*end), False)

    def _footprint(self, layout: Layout) -> _Footprint:
        demand, nodes, place = layout.demand, layout.tree.nodes, self._topology.place
        hops = [
            ((nodes[node.parent].dpid, node.parent_port), (node.dpid, node.in_port))
            for node in nodes
            if node.parent is not None and node.server is None
        ]
        named: list[Host | Server] = [demand.source, *demand.receivers.values(), *demand.servers.values()]
        endpoints = [place(item) for item in named]
        ports: list[tuple[int, int]] = [*endpoints, *map(place, demand.members.values())]
        ports += [(node.dpid, port) for node in nodes if node.server for port in (node.parent_port, node.in_port)]
        for node in nodes if layout.plan.detours else ():
            if node.parent is not None and node.detour:
                ports += crossed_ends(nodes[node.parent], node)
                hops += detour_ends(nodes[node.parent], node)
        others: set[Used] = {*layout.dpids, *ports, *(dpid for dpid, _ in ports), *_names(layout)}
        others.update((place(item).dpid, item.port_name) for item in named if item.port_name)
        return _Footprint(endpoints, {near if near < far else far for near, far in hops}, others)


def _insert(sessions: list[Session], session: Session) -> None:
    if sessions and sessions[-1].number > session.number:
        insort(sessions, session, key=_number)
    else:
        sessions.append(session)


def _remove(sessions: list[Session], session: Session) -> None:
    del sessions[bisect_left(sessions, session.number, key=_number)]


def _names(layout: Layout) -> tuple[str, ...]:
    return layout.demand.source.name, *layout.demand.receivers, *layout.demand.servers, *layout.plan.servers
