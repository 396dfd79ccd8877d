"""The receivers that a session has because they joined its group by IGMP or MLD."""

from dataclasses import replace

from forestcast.control.fabric.endpoints import address_for
from forestcast.control.parts import Parts
from forestcast.control.sessions.model import Demand, Session
from forestcast.discovery.facts import Place
from forestcast.network.model import Host


def with_members(parts: Parts, demand: Demand, session: Session | None) -> Demand:
    """The demand with the members that it has now. It is the same object if they are the same."""
    members = _members(parts, demand, session) if demand.request.open_to_joins else {}
    return demand if members == demand.members else replace(demand, members=members)


def _members(parts: Parts, demand: Demand, session: Session | None) -> dict[str, Host]:
    topology = parts.topology
    places = parts.discovery.listeners(demand.group, address_for(demand.source, demand.group))
    known = {topology.place(host): host for host in (session.demand.members.values() if session else ())}
    if session is not None:
        places = places | _presumed(parts, session, known, places)
    # A server's own join must not get it the processed stream, which it would process and return for ever.
    taken = {place for server in parts.inventory.servers.values() for place in topology.places(server)}
    taken.update(map(topology.place, (demand.source, *demand.receivers.values())))
    named = {demand.source.name, *demand.receivers, *(host.name for host in known.values())}
    hosts = (known.get(place) or _host_at(parts, place, named) for place in sorted(places - taken))
    return {host.name: host for host in hosts if host.name not in demand.receivers}


def _presumed(parts: Parts, session: Session, known: dict[Place, Host], heard: set[Place]) -> set[Place]:
    """Members that have had no chance to report, since a restart or for want of a control channel."""
    presumed = set()
    for place, host in known.items():
        connected_at = parts.switches[place.dpid].connected_at
        if host.name not in session.health.of_paths.delays_ms:
            continue
        if connected_at is None or (
            place not in heard
            and host.name in session.presumed_members
            and parts.loop.time < connected_at + parts.policy.member_grace_s
        ):
            presumed.add(place)
    session.presumed_members = {known[place].name for place in presumed}
    return presumed


def _host_at(parts: Parts, place: Place, named: set[str]) -> Host:
    """The declared host on this port, or else the port itself. A host that has moved may be `named` at its old port."""
    switch = parts.switches[place.dpid].name
    for host in parts.inventory.hosts.values():
        if host.switch == switch and host.name not in named:
            heard_at = parts.discovery.host_place(host.ip or host.ipv6 or "")
            if host.port == place.port or (host.port is None and heard_at == place):
                return replace(host, port=place.port)
    return Host(str(place), switch, place.port)
