"""The network as it is now: what discovery has found, under the names and terms of the inventory."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from forestcast.control.fabric.conditions import Conditions
from forestcast.control.fabric.datapaths import Datapath, Datapaths
from forestcast.control.fabric.inventory import Inventory
from forestcast.control.fabric.port_names import Attached, named_ports, number_of, renumbered
from forestcast.control.interning import shared
from forestcast.discovery.discovery import Discovery
from forestcast.discovery.facts import LinkChanged, LiveLink, Place, Port, Segment
from forestcast.errors import InvalidInput
from forestcast.network import model
from forestcast.network.model import Host, Link, Network, Server
from forestcast.network.names import first_few, quoted
from forestcast.network.ports import spell_port, switch_meant


def link_id(link: LiveLink) -> str:
    return f"{link.a}-{link.b}"


def server_ports(server: Server) -> set[int]:
    return {port for port in (server.port, server.return_port) if port is not None}


class Span(NamedTuple):
    """A live link, seen from one of its ends."""

    far: Place
    link: Link
    confirmed: bool
    queueing_ms: float
    delay_ms: float
    """What packets meet now: the link's least delay, and the queueing in this direction."""


class Topology:
    def __init__(self, discovery: Discovery, inventory: Inventory, switches: Datapaths) -> None:
        self.discovery, self.inventory, self.switches = discovery, inventory, switches
        self.dpids: dict[str, int] = {}
        self.silent_servers: set[str] = set()
        self.spans: dict[tuple[int, int], Span] = {}
        """By dpid and port. Judging a session looks up every one of its links here."""
        self.queues_ms: dict[Place, float] = {}
        """The spans that have any queueing."""
        self.conditions = Conditions()
        self.link_watchers: list[Callable[[LinkChanged], None]] = []
        self._fabric: Network | None = None
        self._probed: set[int] | None = None
        self._terms: dict[tuple[Place, Place], tuple[float, float | None]] = {}
        self._edges: Counter[Place] = Counter()
        self._declared: Counter[Place] = Counter()
        self._tagged: set[Segment] = set()
        """Where hosts are declared with a VLAN."""
        self._with_capacity: dict[str, list[Host | Server]] = {}
        """By switch: the hosts and servers that declare one."""
        self.leaving_servers: Counter[str] = Counter()
        """Those that are being removed, which drains them meanwhile."""

    def switch(self, dpid: int, name_hint: str = "") -> Datapath:
        """The switch with this dpid, which is named when it is first met."""
        if dpid not in self.switches:
            name = self.inventory.switch_name(dpid, name_hint, set(self.dpids))
            self.switches.add(dpid, name)
            self.dpids[name] = dpid
            self._fabric = None
            self._take_declared(self.inventory.on_switch(name))
            for link in self.inventory.links_of(name):
                if link.a_port and link.b_port and link.a in self.dpids and link.b in self.dpids:
                    ends = Place(self.dpids[link.a], link.a_port), Place(self.dpids[link.b], link.b_port)
                    self.discovery.declare_link(*ends)
        return self.switches[dpid]

    def switch_meant(self, text: str) -> str | None:
        """The name of the switch that this name, dpid or name of a bridge stands for."""

        def name_of(dpid: int) -> str | None:
            declared = (switch.name for switch in self.inventory.switches.values() if switch.dpid == dpid)
            return self.switches[dpid].name if dpid in self.switches else next(declared, None)

        return switch_meant(text, self.dpids.keys() | self.inventory.switches.keys(), name_of) or self._bridge(text)

    def has_port(self, switch: str, name: str) -> bool:
        return any(port.name == name for port in self._ports(switch))

    def with_port_numbers(self, item: Attached) -> Attached:
        """With the numbers that its ports' names have now. It is unchanged until its switch has connected."""
        return renumbered(item, ports) if named_ports(item) and (ports := self._ports(item.switch)) else item

    def followed(self, item: Attached) -> Attached:
        """A session's endpoint where its port's name is now. It keeps its last number while no port has the name."""
        if item.port_name is None:
            return item
        now = self.with_port_numbers(item)
        return item if now.port in (None, item.port) else now

    def follow_port_names(self, dpid: int) -> list[str]:
        """Give the switch's declared hosts and servers their ports' numbers. Returns those for whom they are new."""
        items = self.inventory.on_switch(self.switches[dpid].name)
        moved = [item.name for item in items if self._renumbered(item) != item]
        if moved:
            self.inventory_changed()
        return moved

    def fabric(self) -> Network:
        """Switches and live links with their least delays, for the planner. The same object until they change."""
        if self._fabric is None:
            switches = tuple(shared(model.Switch, switch.name, dpid) for dpid, switch in sorted(self.switches.items()))
            links = (self.spans[end].link for end in sorted(self.spans) if end < self.spans[end].far)
            self._fabric = Network(switches, tuple(links))
        return self._fabric

    def link_changed(self, change: LinkChanged) -> None:
        before, after, self._probed = change.before, change.after, None
        if before is None or after is None or before.delay_ms != after.delay_ms:
            self._fabric = None
        for end in (before.a, before.b) if before else ():
            del self.spans[end]
            self.queues_ms.pop(end, None)
        if after is not None:
            self._add_spans(after)
        for watcher in self.link_watchers:
            watcher(change)

    def inventory_changed(self) -> None:
        """Follow the hosts and servers that are declared now."""
        for item in self.inventory.on_switch(None):
            self.inventory.renumber(self._renumbered(item))
        before, self._declared, self._tagged, self._with_capacity = self._declared, Counter(), set(), {}
        self._take_declared([item for item in self.inventory.on_switch(None) if item.switch in self.dpids])
        self.unpin(before.elements())
        self.silent_servers &= self.inventory.servers.keys()

    def terms_changed(self) -> list[Place]:
        """Follow the links' declared costs and capacities. Gives the lower end of each link whose cost is new."""
        self._terms.clear()
        self._fabric = None
        before = {Place(*end): span for end, span in self.spans.items() if end < span.far}
        for end, span in before.items():
            queueing_ms = span.queueing_ms, self.spans[span.far].queueing_ms
            self._add_spans(LiveLink(end, span.far, span.link.delay_ms, 0, span.confirmed, queueing_ms))
        return [end for end, span in before.items() if self.spans[end] != span]

    def cost(self, link: LiveLink) -> float:
        return self._link_terms(link)[0]

    def capacity_mbps(self, place: Place) -> float | None:
        """What may leave by this port: what is declared, else its speed or, for a link, that of the slower end."""
        link = self.discovery.link_at(place)
        if link is None:
            return self._edge_capacity_mbps(place)
        declared = self._link_terms(link)[1]
        return self._speed_mbps((link.a, link.b)) if declared is None else declared

    def default_capacity_mbps(self, link: LiveLink) -> float | None:
        """The link's capacity without what was set through the API."""
        a, b = self.switches[link.a.dpid].name, self.switches[link.b.dpid].name
        declared = self.inventory.link_in_file(a, link.a.port, b, link.b.port).capacity_mbps
        return self._speed_mbps((link.a, link.b)) if declared is None else declared

    def place(self, host: Host | Server) -> Place:
        """Where a session's endpoint is. Endpoints always have a port and a known switch."""
        return Place(self.dpids[host.switch], host.port or 0)

    def places(self, item: Host | Server) -> list[Place]:
        """The ports of a declared host or server, as far as they are known."""
        if item.switch not in self.dpids:
            return []
        ports = server_ports(item) if isinstance(item, Server) else {item.port}
        return [Place(self.dpids[item.switch], port) for port in ports if port is not None]

    def segment(self, item: Host | Server) -> Segment:
        """Where a session's endpoint is, or where its server takes the stream."""
        return Segment(self.place(item), item.vlan)

    def segments(self, item: Host | Server) -> list[Segment]:
        return [Segment(place, item.vlan) for place in self.places(item)]

    def whereabouts(self, host: Host) -> Segment | None:
        """Where a declared host is. One without a port is where it has been heard, if that fits its declaration."""
        if host.port is not None or host.port_name is not None:
            return next(iter(self.segments(host)), None)
        declared = self.dpids.get(host.switch), host.vlan
        heard = (self.discovery.host_segment(ip) for ip in (host.ip, host.ipv6) if ip)
        return next((one for one in heard if one and (one.place.dpid, one.vlan) == declared), None)

    def is_declared(self, place: Place) -> bool:
        """Whether a host or server is declared with this port."""
        return place in self._declared

    def pin(self, places: Iterable[Place]) -> None:
        """Mark ports as leading to hosts, so that nothing heard on them can become a link."""
        for place in places:
            self._edges[place] += 1
            if self._edges[place] == 1:
                self.discovery.set_edge(place, True)

    def unpin(self, places: Iterable[Place]) -> None:
        for place in places:
            self._edges[place] -= 1
            if not self._edges[place]:
                del self._edges[place]
                self.discovery.set_edge(place, False)

    def is_pinned(self, place: Place) -> bool:
        return place in self._edges

    def port_fault(self, place: Place) -> str | None:
        """Why this port carries nothing. A switch that has yet to connect gets the benefit of the doubt."""
        port, switch = self.discovery.port(place), self.switches[place.dpid]
        if port is None and switch.connected:
            return f"switch {switch.name} has no port {spell_port(place.port)}"
        if port is not None and not port.up:
            return f"port {spell_port(place.port)} of switch {switch.name} is down"
        return None

    def endpoint_fault(self, host: Host) -> str | None:
        """Why nothing passes to or from a session's endpoint."""
        return (host.port_name and self._name_fault(host)) or self._edge_fault(self.place(host))

    def server_fault(self, server: Server, excuse_silence: bool = False) -> str | None:
        """Why this server cannot do its work, whether or not it is drained."""
        if server.port is None and server.port_name is None:
            return f"server {server.name} has no port in the inventory"
        if server.switch not in self.dpids or not (self._has_numbers(server) or self._ports(server.switch)):
            return f"server {server.name} is on switch {server.switch}, which has not connected"
        if fault := self._name_fault(server):
            return f"server {server.name} is cut off: {fault}"
        for place in self.places(server):
            if fault := self._edge_fault(place):
                return f"server {server.name} is cut off: {fault}"
        if server.name in self.silent_servers and not excuse_silence:
            return f"server {server.name} takes packets and returns none"
        return None

    def is_drained(self, server: Server) -> bool:
        return server.drained or self.leaving_servers[server.name] > 0

    def takes_sessions(self, server: Server) -> bool:
        return not self.is_drained(server) and self.server_fault(server) is None

    def is_vouched_for(self, switch: Datapath) -> bool:
        """Whether the switch is known to be forwarding: it is connected, or it returns a neighbour's probes."""
        if switch.connected:
            return True
        if self._probed is None:
            self._probed = {span.far.dpid for span in self.spans.values() if span.confirmed}
        return switch.dpid in self._probed

    def describe(self, place: Place) -> str:
        """A port as a sender: the link that it starts, if it has one."""
        name, link = self.switches[place.dpid].name, self.discovery.link_at(place)
        if link is None:
            return f"port {spell_port(place.port)} of switch {name}"
        far = link.b if link.a == place else link.a
        return f"link {name} to {self.switches[far.dpid].name} ({link_id(link)})"

    def describe_segment(self, segment: Segment) -> str:
        return (
            f"VLAN {segment.vlan} of {self.describe(segment.place)}" if segment.vlan else self.describe(segment.place)
        )

    def list_segments(self, segments: Iterable[Segment]) -> str:
        """As a request could spell them, and in words."""
        return first_few([f"{segment} ({self.describe_segment(segment)})" for segment in segments])

    def _edge_fault(self, place: Place) -> str | None:
        if (span := self.spans.get(place)) is not None:
            near, far = self.switches[place.dpid].name, self.switches[span.far.dpid].name
            return f"port {spell_port(place.port)} of switch {near} now leads to switch {far}"
        return self.port_fault(place)

    def _bridge(self, name: str) -> str | None:
        """The connected switch that calls itself so. Many machines may each have a `br0`."""
        connected = (switch for switch in self.switches.values() if switch.connected)
        found = sorted(switch.name for switch in connected if self.inventory.bridge_name(switch.dpid) == name)
        if len(found) > 1:
            raise InvalidInput(f"more than one switch has a bridge named {quoted(name)}; say which: {first_few(found)}")
        return found[0] if found else None

    def _ports(self, switch: str) -> list[Port]:
        return self.discovery.ports(self.dpids[switch]) if switch in self.dpids else []

    def _renumbered(self, item: Host | Server) -> Host | Server:
        return self.with_port_numbers(item)  # type: ignore[type-var]

    def _has_numbers(self, server: Server) -> bool:
        return all(number is not None for _, number in named_ports(server))

    def _name_fault(self, item: Host | Server) -> str | None:
        for name, number in named_ports(item):
            if ports := self._ports(item.switch):
                if (now := number_of(name, number, ports)) is None:
                    return f"switch {item.switch} has no port {quoted(name)}"
                if now != number:
                    return f"port {name} of switch {item.switch} now has the number {spell_port(now)}"
        return None

    def _take_declared(self, items: list[Host | Server]) -> None:
        for item in items:
            self._declared.update(self.places(item))
            self.pin(self.places(item))
            if item.vlan and isinstance(item, Host):
                self._tagged.update(self.segments(item))
            if item.capacity_mbps is not None:
                self._with_capacity.setdefault(item.switch, []).append(item)
        self.discovery.membership.query_declared(self._tagged)

    def _edge_capacity_mbps(self, place: Place) -> float | None:
        """A server's capacity has an account of its own, so here it can only raise the port's."""
        capacities, speed_mbps = [], self._speed_mbps((place,))
        by_host = False
        for item in self._with_capacity.get(self.switches[place.dpid].name, ()):
            segment = self.whereabouts(item) if isinstance(item, Host) else self.segment(item)
            if segment and segment.place == place and item.capacity_mbps is not None:
                capacities.append(item.capacity_mbps)
                by_host |= isinstance(item, Host)
        return max(capacities) if by_host else speed_mbps and max([speed_mbps, *capacities])

    def _speed_mbps(self, places: Iterable[Place]) -> float | None:
        ports = map(self.discovery.port, places)
        return min((port.speed_mbps for port in ports if port is not None and port.speed_mbps), default=None)

    def _link_terms(self, link: LiveLink) -> tuple[float, float | None]:
        ends = link.a, link.b
        if ends not in self._terms:
            a, b = self.switches[link.a.dpid].name, self.switches[link.b.dpid].name
            self._terms[ends] = self.inventory.link_terms(link_id(link), a, link.a.port, b, link.b.port)
        return self._terms[ends]

    def _add_spans(self, live: LiveLink) -> None:
        a, b = self.switches[live.a.dpid].name, self.switches[live.b.dpid].name
        link = Link(a, b, live.delay_ms, self.cost(live), live.a.port, live.b.port)
        for near, far, queueing_ms in zip((live.a, live.b), (live.b, live.a), live.queueing_ms, strict=True):
            self.spans[near] = Span(far, link, live.confirmed, queueing_ms, live.delay_ms + queueing_ms)
            if queueing_ms:
                self.queues_ms[near] = queueing_ms
