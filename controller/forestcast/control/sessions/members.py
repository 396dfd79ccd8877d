"""The receivers that a session has because they joined its group by IGMP or MLD."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Demand, Session, address_for
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.senders import Senders
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place, Segment
from forestcast.network.model import Host, Server
from forestcast.network.names import first_few

log = logging.getLogger(__name__)

_MOST_WARNINGS = 64
"""Joins on a wrong VLAN that are logged for one port."""


class Members:
    """Owns the members that are only presumed: those that have had no chance to report."""

    def __init__(
        self, loop: Loop, topology: Topology, registry: Registry, status: Status, senders: Senders, policy: Policy
    ) -> None:
        self._loop, self._topology, self._registry, self._status = loop, topology, registry, status
        self._senders, self._policy, self._membership = senders, policy, topology.discovery.membership
        self.presumed: WeakKeyDictionary[Session, set[str]] = WeakKeyDictionary()
        self._warned: dict[Place, set[tuple[int | None, str]]] = {}

    def current(self, session: Session, demand: Demand | None = None) -> Demand:
        """The session's demand, or this one, with today's members and port numbers. The same object if it has them."""
        demand = (demand or session.demand).with_each(self._topology.followed)
        members = self._members(session, demand) if demand.request.open_to_joins else {}
        if not members:
            self.presumed.pop(session, None)
        return demand if members == demand.members else replace(demand, members=members)

    def notices(self, session: Session) -> Iterator[str]:
        """Joins that bring their hosts nothing."""
        demand = session.demand
        if not demand.request.open_to_joins:
            return
        heard = self._heard(demand)
        if refused := self._on_wrong_vlans(demand, heard):
            yield f"joins on {first_few([*map(str, refused)])} are not admitted: {_WRONG_VLAN}"
        if astray := self._for_other_sources(demand, heard):
            yield (
                f"joins on {first_few([*map(str, astray)])} get nothing: they name the source "
                f"{first_few(sorted(set().union(*astray.values())))}, not {address_for(demand.source, demand.group)}"
            )
        servers = self._servers(demand)
        for receiver in session.layout.plan.receivers if servers else ():
            if receiver.name in demand.members:
                meant = self._servers_named(demand, self._topology.segment(demand.members[receiver.name]), servers)
                if meant and meant.isdisjoint(receiver.servers):
                    yield (
                        f"{receiver.name} has joined for the address of server {first_few(sorted(meant))}, "
                        f"but its stream comes from {receiver.servers[-1]}"
                    )

    def _members(self, session: Session, demand: Demand) -> dict[str, Host]:
        topology, heard = self._topology, self._heard(demand)
        for segment in self._on_wrong_vlans(demand, heard):
            self._warn(segment, demand.group)
        heard = {segment for segment in heard if self._is_admitted(segment, demand)}
        known = {topology.segment(host): host for host in session.demand.members.values()}
        segments = heard | self._presume(session, known, heard)
        # A server's own join must not get it the processed stream, which it would process and return for ever.
        servers = [*topology.inventory.servers.values(), *demand.servers.values()]
        servers += [server for other in self._siblings(demand) for server in other.servers.values()]
        taken = {segment for server in servers for segment in topology.segments(server)}
        taken.update(map(topology.segment, (demand.source, *demand.receivers.values())))
        named = {demand.source.name, *demand.receivers, *(host.name for host in known.values())}
        hosts = (known.get(one) or self._host_at(one, named) for one in sorted(segments - taken, key=_order))
        return {host.name: host for host in hosts if host.name not in demand.receivers}

    def _heard(self, demand: Demand) -> set[Segment]:
        """Where the stream is wanted from its source, or by the address of one of its servers."""
        group, source = demand.group, address_for(demand.source, demand.group)
        heard = self._membership.listening(group, [source] if source else None)
        if source and (servers := self._servers(demand)):
            others = self._membership.listening(group, None) - heard
            heard |= {segment for segment in others if self._servers_named(demand, segment, servers)}
        return heard

    def _servers(self, demand: Demand) -> list[Server]:
        return demand.candidates(self._topology.inventory.servers)

    def _servers_named(self, demand: Demand, segment: Segment, servers: list[Server]) -> set[str]:
        """The servers whose addresses the joins on this segment name. Addresses that are unknown are asked for."""
        sources = {address_for(one.source, demand.group) for one in (demand, *self._siblings(demand))}
        names: set[str] = set()
        for ip in self._membership.named_sources(demand.group, segment) - sources:
            if owners := self._senders.owners(ip, servers):
                names.update(server.name for server in owners)
            else:
                self._senders.seek(ip, servers, demand.group)
        return names

    def _siblings(self, demand: Demand) -> list[Demand]:
        return [session.demand for session in self._registry.in_group(demand.group)]

    def _is_admitted(self, segment: Segment, demand: Demand) -> bool:
        """A tag is the host's own choice, so it must not let the host into just any VLAN."""
        return segment.vlan in (None, demand.source.vlan) or any(self._declared_at(segment))

    def _on_wrong_vlans(self, demand: Demand, heard: set[Segment]) -> list[Segment]:
        """The joins that neither this session nor another of its group has a use for."""
        topology = self._topology
        if not (wrong := {segment for segment in heard if not self._is_admitted(segment, demand)}):
            return []
        for other in demand, *self._siblings(demand):
            wrong = {segment for segment in wrong if segment.vlan != other.source.vlan}
            wrong -= {*map(topology.segment, other.receivers.values())}
            wrong -= {segment for server in self._servers(other) for segment in topology.segments(server)}
        return sorted(wrong, key=_order)

    def _for_other_sources(self, demand: Demand, heard: set[Segment]) -> dict[Segment, set[str]]:
        """The joins that name only senders that no session of the group has, with those senders."""
        if astray := self._membership.listening(demand.group, None) - heard:
            astray = astray.difference(*map(self._heard, self._siblings(demand)))
        named = {one: self._membership.named_sources(demand.group, one) for one in sorted(astray, key=_order)}
        return {segment: sources for segment, sources in named.items() if sources}

    def _warn(self, segment: Segment, group: str) -> None:
        warned = self._warned.setdefault(segment.place, set())
        if (segment.vlan, group) not in warned and len(warned) < _MOST_WARNINGS:
            warned.add((segment.vlan, group))
            where = self._topology.describe_segment(segment)
            log.warning("the join of %s on %s is not admitted: %s", group, where, _WRONG_VLAN)

    def _presume(self, session: Session, known: dict[Segment, Host], heard: set[Segment]) -> set[Segment]:
        """Members that cannot have reported, since a restart or for want of a control channel."""
        reached, before, segments = self._status.health(session).reached, self.presumed.get(session, ()), set()
        for segment, host in known.items():
            connected_at = self._topology.switches[segment.place.dpid].connected_at
            if host.name in reached and (
                connected_at is None
                or (
                    segment not in heard
                    and host.name in before
                    and self._loop.time < connected_at + self._policy.member_grace_s
                )
            ):
                segments.add(segment)
        self.presumed[session] = {known[segment].name for segment in segments}
        return segments

    def _declared_at(self, segment: Segment) -> Iterator[Host]:
        topology = self._topology
        switch = topology.switches[segment.place.dpid].name
        for host in topology.inventory.hosts.values():
            if host.switch == switch and topology.whereabouts(host) == segment:
                yield host

    def _host_at(self, segment: Segment, named: set[str]) -> Host:
        """The declared host on this segment, or else the segment. One that has moved may be `named` at its old port."""
        (dpid, port), vlan = segment
        for host in self._declared_at(segment):
            if host.name not in named:
                return replace(host, port=port, port_name=None)
        return Host(str(segment), self._topology.switches[dpid].name, port, vlan=vlan)


_WRONG_VLAN = "the VLAN is neither the source's nor that of a host declared on the port"


def _order(segment: Segment) -> tuple[Place, int]:
    return segment.place, segment.vlan or 0
