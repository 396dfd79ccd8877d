"""The receivers that a session has because they joined its group by IGMP or MLD."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Demand, Session, address_for
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.network.model import Host


class Members:
    """Owns the members that are only presumed: those that have had no chance to report."""

    def __init__(self, loop: Loop, topology: Topology, status: Status, policy: Policy) -> None:
        self._loop, self._topology, self._status, self._policy = loop, topology, status, policy
        self.presumed: WeakKeyDictionary[Session, set[str]] = WeakKeyDictionary()

    def current(self, session: Session, demand: Demand | None = None) -> Demand:
        """The session's demand, or this one, with the members that it has now. The same object if they are the same."""
        demand = demand or session.demand
        members = self._members(session, demand) if demand.request.open_to_joins else {}
        if not members:
            self.presumed.pop(session, None)
        return demand if members == demand.members else replace(demand, members=members)

    def _members(self, session: Session, demand: Demand) -> dict[str, Host]:
        topology = self._topology
        heard = topology.discovery.listeners(demand.group, address_for(demand.source, demand.group))
        known = {topology.place(host): host for host in session.demand.members.values()}
        places = heard | self._presume(session, known, heard)
        # A server's own join must not get it the processed stream, which it would process and return for ever.
        taken = {place for server in topology.inventory.servers.values() for place in topology.places(server)}
        taken.update(map(topology.place, (demand.source, *demand.receivers.values())))
        named = {demand.source.name, *demand.receivers, *(host.name for host in known.values())}
        hosts = (known.get(place) or self._host_at(place, named) for place in sorted(places - taken))
        return {host.name: host for host in hosts if host.name not in demand.receivers}

    def _presume(self, session: Session, known: dict[Place, Host], heard: set[Place]) -> set[Place]:
        """Members that cannot have reported, since a restart or for want of a control channel."""
        reached, before, places = self._status.health(session).reached, self.presumed.get(session, ()), set()
        for place, host in known.items():
            connected_at = self._topology.switches[place.dpid].connected_at
            if host.name in reached and (
                connected_at is None
                or (
                    place not in heard
                    and host.name in before
                    and self._loop.time < connected_at + self._policy.member_grace_s
                )
            ):
                places.add(place)
        self.presumed[session] = {known[place].name for place in places}
        return places

    def _host_at(self, place: Place, named: set[str]) -> Host:
        """The declared host on this port, or else the port. One that has moved may be `named` at its old port."""
        topology = self._topology
        switch = topology.switches[place.dpid].name
        for host in topology.inventory.hosts.values():
            if host.switch == switch and host.name not in named:
                heard_at = topology.discovery.host_place(host.ip or host.ipv6 or "")
                if host.port == place.port or (host.port is None and heard_at == place):
                    return replace(host, port=place.port)
        return Host(str(place), switch, place.port)
