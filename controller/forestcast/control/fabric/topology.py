"""The network as it is now: what discovery has found, under the names and terms of the inventory."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from forestcast.control.fabric.datapaths import Datapath, Datapaths
from forestcast.control.fabric.inventory import Inventory
from forestcast.control.interning import shared
from forestcast.discovery.discovery import Discovery
from forestcast.discovery.facts import LinkChanged, LiveLink, Place
from forestcast.network import model
from forestcast.network.model import Host, Link, Network, Server


def link_id(link: LiveLink) -> str:
    return f"{link.a}-{link.b}"


def server_ports(server: Server) -> set[int]:
    return {port for port in (server.port, server.return_port) if port is not None}


class Span(NamedTuple):
    """A live link, seen from one of its ends."""

    far: Place
    link: Link
    confirmed: bool


class Topology:
    def __init__(self, discovery: Discovery, inventory: Inventory, switches: Datapaths) -> None:
        self.discovery, self.inventory, self.switches = discovery, inventory, switches
        self.dpids: dict[str, int] = {}
        self.silent_servers: set[str] = set()
        self.spans: dict[tuple[int, int], Span] = {}
        """By dpid and port. Judging a session looks up every one of its links here."""
        self._fabric: Network | None = None
        self._probed: set[int] | None = None
        self._terms: dict[tuple[Place, Place], tuple[float, float | None]] = {}
        self._edges: Counter[Place] = Counter()
        self._declared: Counter[Place] = Counter()
        self.leaving_servers: Counter[str] = Counter()
        """Those that are being removed, which drains them meanwhile."""

    def switch(self, dpid: int, name_hint: str = "") -> Datapath:
        """The switch with this dpid, which is named when it is first met."""
        if dpid not in self.switches:
            name = self.inventory.switch_name(dpid, name_hint, set(self.dpids))
            self.switches.add(dpid, name)
            self.dpids[name] = dpid
            self._fabric = None
            places = Counter(place for item in self.inventory.on_switch(name) for place in self.places(item))
            self._declared += places
            self.pin(places.elements())
            for link in self.inventory.links_of(name):
                if link.a_port and link.b_port and link.a in self.dpids and link.b in self.dpids:
                    ends = Place(self.dpids[link.a], link.a_port), Place(self.dpids[link.b], link.b_port)
                    self.discovery.declare_link(*ends)
        return self.switches[dpid]

    def fabric(self) -> Network:
        """Switches and live links, for the planner. It is the same object until one of them changes."""
        if self._fabric is None:
            switches = tuple(shared(model.Switch, switch.name, dpid) for dpid, switch in sorted(self.switches.items()))
            links = (self.spans[end].link for end in sorted(self.spans) if end < self.spans[end].far)
            self._fabric = Network(switches, tuple(links))
        return self._fabric

    def link_changed(self, change: LinkChanged) -> None:
        self._fabric = self._probed = None
        if change.before is not None:
            del self.spans[change.before.a], self.spans[change.before.b]
        if change.after is not None:
            self._add_spans(change.after)

    def inventory_changed(self) -> None:
        """Follow the hosts and servers that are declared now."""
        places = Counter(place for item in self.inventory.on_switch(None) for place in self.places(item))
        self.pin((places - self._declared).elements())
        self.unpin((self._declared - places).elements())
        self._declared = places
        self.silent_servers &= self.inventory.servers.keys()

    def terms_changed(self) -> list[Place]:
        """Follow the links' declared costs and capacities. Gives the lower end of each link whose cost is new."""
        self._terms.clear()
        self._fabric = None
        before = {Place(*end): span for end, span in self.spans.items() if end < span.far}
        for end, span in before.items():
            self._add_spans(LiveLink(end, span.far, span.link.delay_ms, confirmed=span.confirmed))
        return [end for end, span in before.items() if self.spans[end] != span]

    def cost(self, link: LiveLink) -> float:
        return self._link_terms(link)[0]

    def capacity_mbps(self, place: Place) -> float | None:
        """What may leave by this port: the link's declared capacity, else the speed of its slower end."""
        link = self.discovery.link_at(place)
        if link is not None and (declared := self._link_terms(link)[1]) is not None:
            return declared
        return self._speed_mbps((place,) if link is None else (link.a, link.b))

    def default_capacity_mbps(self, link: LiveLink) -> float | None:
        """The link's capacity without what was set through the API."""
        a, b = self.switches[link.a.dpid].name, self.switches[link.b.dpid].name
        declared = self.inventory.link_in_file(a, link.a.port, b, link.b.port).capacity_mbps
        return self._speed_mbps((link.a, link.b)) if declared is None else declared

    def place(self, host: Host) -> Place:
        """Where a session's endpoint is. Endpoints always have a port and a known switch."""
        return Place(self.dpids[host.switch], host.port or 0)

    def places(self, item: Host | Server) -> list[Place]:
        """The ports of a declared host or server, as far as they are known."""
        if item.switch not in self.dpids:
            return []
        ports = server_ports(item) if isinstance(item, Server) else {item.port}
        return [Place(self.dpids[item.switch], port) for port in ports if port is not None]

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
            return f"switch {switch.name} has no port {place.port}"
        if port is not None and not port.up:
            return f"port {place.port} of switch {switch.name} is down"
        return None

    def server_fault(self, server: Server, excuse_silence: bool = False) -> str | None:
        """Why this server cannot do its work, whether or not it is drained."""
        if server.port is None:
            return f"server {server.name} has no port in the inventory"
        if server.switch not in self.dpids:
            return f"server {server.name} is on switch {server.switch}, which has not connected"
        for place in self.places(server):
            if fault := self.port_fault(place):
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
            return f"port {place.port} of switch {name}"
        far = link.b if link.a == place else link.a
        return f"link {name} to {self.switches[far.dpid].name} ({link_id(link)})"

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
        self.spans[live.a], self.spans[live.b] = Span(live.b, link, live.confirmed), Span(live.a, link, live.confirmed)
