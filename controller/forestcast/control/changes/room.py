"""What the network has for one session: the servers that it may use, and what others have left of links and groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from forestcast.control.changes.avoiding import Hazards, Way
from forestcast.control.changes.query import Query
from forestcast.control.fabric.conditions import End
from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.conflicts import claimed_ports
from forestcast.control.sessions.model import Demand, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger, to_bps
from forestcast.discovery.facts import Place
from forestcast.errors import InvalidInput
from forestcast.network.model import Server
from forestcast.network.names import quoted, suggest_or_list
from forestcast.planning.limits import Limits
from forestcast.planning.problem import check_covered, start_in

_AVOIDED = "avoided "
"""Begins the key of a shortage that is not due to other sessions, such as a link that is too narrow for this stream."""


@dataclass
class Offer:
    servers: list[Server] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    """Why other servers cannot be used."""
    taken: list[str] = field(default_factory=list)
    """Which servers other sessions of the group have."""
    blocked: dict[str, str] = field(default_factory=dict)
    """The receivers that no route could help, and why."""
    limits: Limits = field(default_factory=Limits)
    limits_in_words: dict[tuple[str, int] | str, str] = field(default_factory=dict)
    shortages: dict[str, int] = field(default_factory=dict)
    """The part of all this that is due to other sessions, as `Basis` keeps it."""
    detour_shortages: dict[str, int] = field(default_factory=dict)
    """Likewise, of what only detours could run short of. It matters only to a plan that lacks some."""
    hazards: Hazards = field(default_factory=Hazards)


class Room:
    """Works out offers. It owns no state."""

    def __init__(self, topology: Topology, registry: Registry, ledger: Ledger) -> None:
        self._topology, self._registry, self._ledger = topology, registry, ledger

    def check_servers(self, demand: Demand) -> None:
        """Refuse servers and functions that no state of the network could make right."""
        request, known = demand.request, demand.known_servers(self._topology.inventory.servers)
        for name in (demand.aliases.get(name, name) for name in request.servers or ()):
            if name not in known:
                raise InvalidInput(f"unknown server {quoted(name)}{suggest_or_list(name, list(known))}")
            if request.chain and start_in(request.chain, known[name]) is None:
                offers = ", ".join(known[name].functions) or "nothing"
                raise InvalidInput(f"server {name} applies {offers}, which is not a run of the chain")
        check_covered(request.chain, demand.candidates(known), known.values())

    def offer(self, session: Session, query: Query) -> Offer:
        offer = Offer(blocked=self._blocked_receivers(session, query.demand))
        self._add_servers(offer, session, query)
        self._add_limits(offer, session, query)
        self._add_hazards(offer, query.demand)
        if query.demand.wants_protection:
            self._add_detour_groups(offer, session, query.demand)
            self._add_detour_bandwidth(offer, session, query.demand)
        return offer

    def has_eased(self, session: Session, shortages: Mapping[str, int]) -> bool:
        offer = self.offer(session, Query(session.demand))
        now = offer.shortages | offer.detour_shortages
        return any(key not in now or now[key] > room for key, room in shortages.items())

    def _add_servers(self, offer: Offer, session: Session, query: Query) -> None:
        topology, demand = self._topology, query.demand
        source, receivers = topology.segment(demand.source), set(map(topology.segment, demand.hosts.values()))
        # A request with no group, such as a preview, has no siblings.
        siblings = self._registry.in_group(session.group, but=session)
        claimed = {place: other.id for other in siblings for place in claimed_ports(other, topology)}
        for server in demand.candidates(topology.inventory.servers):
            places = topology.segments(server)
            intake = Place(topology.dpids.get(server.switch, 0), server.port or 0)
            excused = server.name in query.excused
            if topology.is_drained(server) and not excused:
                offer.passed_over.append(f"server {server.name} is drained")
            elif fault := topology.server_fault(server, excused):
                offer.passed_over.append(fault)
                if server.name in demand.servers:  # No snapshot will show its return.
                    offer.shortages[_AVOIDED + server.name] = 0
            elif shortage := self._shortage(session, demand, server.name, intake):
                offer.passed_over.append(shortage)
                offer.shortages[server.name] = 0
            elif source in places or (intake, server.vlan) in receivers:
                offer.passed_over.append(f"server {server.name} shares a port with an endpoint, which would bypass it")
            elif not server.carries_tags and (rival := next((claimed[p] for p in places if p in claimed), None)):
                offer.taken.append(
                    f"session {rival} already uses the port of server {server.name} for group {demand.group}, "
                    "and only a transparent server keeps two such streams apart"
                )
                offer.shortages[server.name] = 0
            else:
                delay_ms = topology.conditions.server_delay_ms(server)
                is_same = delay_ms == server.delay_ms and not excused
                offer.servers.append(server if is_same else replace(server, drained=False, delay_ms=delay_ms))

    def _add_hazards(self, offer: Offer, demand: Demand) -> None:
        topology, conditions = self._topology, self._topology.conditions
        flaws, shunned = conditions.flaws(demand.stream), conditions.shunned.get(demand.stream, set())
        if not (flaws or shunned or topology.queues_ms):
            return
        if not covers([server for server in offer.servers if server.name not in shunned], demand.request.chain):
            shunned = {one for one in shunned if not isinstance(one, str)}

        def way(end: End) -> Way:
            return topology.switches[end[0]].name, end[1]

        offer.hazards = Hazards(
            {way(end): ms for end, ms in topology.queues_ms.items()},
            {way(end): share for end, share in flaws.items()},
            frozenset(one if isinstance(one, str) else way(one) for one in shunned),
        )
        own = (flaws.keys() - conditions.lossy) | shunned  # No snapshot will show their end.
        offer.shortages.update((f"{_AVOIDED}{one if isinstance(one, str) else Place(*one)}", 0) for one in own)

    def _add_limits(self, offer: Offer, session: Session, query: Query) -> None:
        switches, stages, words = self._topology.switches, stage_count(query.demand), offer.limits_in_words
        crossings, nodes = {}, {}
        for switch in switches.values():
            if (free := switch.mirror.free_groups) < stages and switch.writable:
                own = sum(switch.mirror.groups_of(session.number, session.group))
                nodes[switch.name] = offer.shortages[switch.name] = free + own
                words[switch.name] = f"switch {switch.name} has {free} of its {switch.mirror.max_groups} groups free"
        if mbps := query.demand.request.bandwidth_mbps:
            for place, room_bps in self._ledger.tight_links(session.number, stages * to_bps(mbps)).items():
                key = switches[place.dpid].name, place.port
                crossings[key] = offer.shortages[str(place)] = int(room_bps // to_bps(mbps))
                words[key] = self._ledger.describe_shortage(place, session.number)
        frozen = dict(query.avoid)
        for switch in (switches[dpid] for dpid in sorted(switches.unwritable())):
            frozen[switch.name] = f"switch {switch.name} (dpid {switch.dpid}) {switch.why_unwritable}"
        words.update(frozen)
        offer.limits = Limits(crossings, nodes, frozenset(frozen))

    def _add_detour_groups(self, offer: Offer, session: Session, demand: Demand) -> None:
        switches, nodes, failovers = self._topology.switches.values(), dict(offer.limits.nodes), {}
        # A tree has a link for each switch and stage at most, and a link's detour takes two groups of a switch at most.
        most = stage_count(demand) * (1 + 2 * len(switches))
        for switch in switches:
            mirror = switch.mirror
            if switch.writable and min(mirror.free_groups, mirror.free_failovers) < most:
                own, own_failovers = mirror.groups_of(session.number, session.group)
                nodes[switch.name] = mirror.free_groups + own + own_failovers
                failovers[switch.name] = mirror.free_failovers + own_failovers
                offer.detour_shortages[f"{switch.name} for detours"] = min(nodes[switch.name], failovers[switch.name])
        without = frozenset(switch.name for switch in switches if switch.mirror.max_failovers == 0)
        offer.limits = replace(offer.limits, nodes=nodes, failovers=failovers, without_failover=without)

    def _add_detour_bandwidth(self, offer: Offer, session: Session, demand: Demand) -> None:
        if not (mbps := demand.request.bandwidth_mbps):
            return
        switches, bps, in_failure = self._topology.switches, to_bps(mbps), {}
        for place in self._ledger.tight_links(session.number, most_copies(demand) * bps):
            counts: dict[tuple[str, int] | None, int] = {}
            for failed, room_bps in self._ledger.room_by_failure(place, session.number).items():
                ends = [(switches[dpid].name, port) for dpid, port in failed] if failed else [None]
                counts.update(dict.fromkeys(ends, int(room_bps // bps)))
                offer.detour_shortages[f"{place} without {failed}"] = int(room_bps // bps)
            in_failure[switches[place.dpid].name, place.port] = counts
        offer.limits = replace(offer.limits, crossings_in_failure=in_failure)

    def _blocked_receivers(self, session: Session, demand: Demand) -> dict[str, str]:
        topology = self._topology
        # A session that exists keeps its paths and its bandwidth for the source's return.
        if not session.live and (fault := topology.endpoint_fault(demand.source)):
            return dict.fromkeys(demand.hosts, f"the source is cut off: {fault}")
        blocked, vlans = {}, dict[Place, set[int | None]]()
        for name, host in demand.hosts.items():
            place = topology.place(host)
            copies = len(vlans.setdefault(place, set()) | {host.vlan})  # Each VLAN of a port gets its own.
            if fault := topology.endpoint_fault(host) or self._shortage(session, demand, place, copies=copies):
                blocked[name] = fault
            else:
                vlans[place].add(host.vlan)
        return blocked

    def _shortage(self, session: Session, demand: Demand, *resources: Place | str, copies: int = 1) -> str | None:
        if mbps := demand.request.bandwidth_mbps:
            for resource in resources:
                if self._ledger.room_bps(resource, session.number) < copies * to_bps(mbps):
                    return self._ledger.describe_shortage(resource, session.number)
        return None


def held_by_others(shortages: Mapping[str, int]) -> list[str]:
    """The ports, servers and switches behind these shortages."""
    names = (key.partition(" without ")[0].removesuffix(" for detours") for key in shortages)
    return [name for name in dict.fromkeys(names) if not name.startswith(_AVOIDED)]


def stage_count(demand: Demand) -> int:
    return 1 + (len(demand.request.chain) or demand.has_chain)


def most_copies(demand: Demand) -> int:
    """Of the stream on one link: one for each stage, and as many again that are going round another link."""
    return stage_count(demand) * (1 + demand.wants_protection)


def covers(servers: list[Server], chain: tuple[str, ...]) -> bool:
    """Whether some of these servers, one after another, apply exactly the chain."""
    if not chain:
        return bool(servers)
    stages = {0}
    for stage in range(len(chain)):
        if stage in stages:
            stages |= {stage + len(server.functions) for server in servers if server.functions[0] == chain[stage]}
    return len(chain) in stages
