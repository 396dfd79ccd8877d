"""The one door to unicast: events go in, and commands come out."""

from collections.abc import Set
from typing import Protocol

from forestcast.control.messages import PacketIn, PortChanged, SwitchDown, SwitchUp
from forestcast.discovery.facts import LiveLink, PacketOut, Place
from forestcast.discovery.pacing import Allowance
from forestcast.discovery.wire import OWN_MAC
from forestcast.unicast import rules
from forestcast.unicast.edges import EdgePorts
from forestcast.unicast.messages import Missed, RuleLost, RulesRead, RulesWritten, UnicastCommand
from forestcast.unicast.paths import Paths
from forestcast.unicast.stations import Stations
from forestcast.unicast.switches import Bridge
from forestcast.unicast.updates import Update

LOOK_S = 0.05
RESTART_S = 10.0
"""The longest wait for the links that a switch's rules tell of. Open vSwitch dials at least every 8 s."""
RELAYED_PER_S = 5000


class Fabric(Protocol):
    """What unicast needs of the core."""

    def links(self) -> list[LiveLink]: ...
    def server_ports(self) -> Set[Place]: ...


class Forwarder:
    """Keeps the switches forwarding as one bridge. It stores nothing: a switch's rules say what was known of it."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._bridges: dict[int, Bridge] = {}
        self._edges = EdgePorts(lambda dpid: dpid in self._bridges and self._bridges[dpid].connected)
        self._stations = Stations()
        self._open: set[Place] = set()
        self._paths = Paths([], [], {}, set())
        self._links: list[LiveLink] = []
        self._servers: Set[Place] = set()
        self._frozen: set[int] = set()
        self._awaited: dict[Place, float] = {}
        """Links from before a restart, and until when nothing is written for want of them."""
        self._relays = Allowance(RELAYED_PER_S, RELAYED_PER_S)
        self._next_look = 0.0
        self._ports_changed = self._write_due = False

    def handle(self, event: object, now: float) -> list[PacketOut | PacketIn]:
        """Take any event. Returns frames to send, and a new host's first ARP, which discovery has not seen."""
        match event:
            case Missed():
                return self._forward(event, now)
            case SwitchUp(dpid=dpid, ports=ports):
                self._bridges.setdefault(dpid, Bridge(dpid)).connect({port.number for port in ports if port.up}, now)
                self._ports_changed = True
            case SwitchDown(dpid=dpid) if dpid in self._bridges:
                self._bridges[dpid].connected = False
                self._ports_changed = True
            case PortChanged(dpid=dpid, port=port) if bridge := self._bridges.get(dpid):
                if port.up:
                    bridge.up.add(port.number)
                else:
                    bridge.up.discard(port.number)
                    bridge.trunks.discard(port.number)
                self._ports_changed = True
            case RulesRead(dpid=dpid) if bridge := self._bridges.get(dpid):
                self._take_reading(bridge, event, now)
            case RulesWritten(dpid=dpid) if bridge := self._bridges.get(dpid):
                bridge.take_answer(event, now)
                self._write_due = True
            case RuleLost(dpid=dpid, match=match) if (bridge := self._bridges.get(dpid)) and match in bridge.held:
                if not (bridge.writing and match in bridge.writing.remove):
                    bridge.read_due_at = now
        return []

    def tick(self, now: float) -> list[UnicastCommand | PacketOut]:
        """Call this every 10 to 20 ms."""
        if self._ports_changed or now >= self._next_look:
            self._look(now)
        commands: list[UnicastCommand | PacketOut] = [*self._edges.tick(now)]
        if self._edges.changed:
            self._open = self._edges.open()
            self._stations.keep_only(self._open.__contains__)
        self._write_due |= self._edges.changed or self._stations.changed
        self._edges.changed = self._stations.changed = False
        for bridge in self._bridges.values():
            commands += bridge.read_if_due(now)
        if self._write_due and not self._awaited:
            self._write_due = False
            update = Update(self._bridges, self._frozen, self._paths, self._open, self._stations)
            for bridge in self._bridges.values():
                if bridge.dpid not in self._frozen and bridge.asked_at is None:
                    commands += bridge.write(update.next_rules(bridge), now)
        return commands

    def _look(self, now: float) -> None:
        self._next_look = now + LOOK_S
        self._stations.expire(now)
        links, servers = self._fabric.links(), self._fabric.server_ports()
        frozen = {dpid for dpid, bridge in self._bridges.items() if not bridge.writable(now)}
        if self._ports_changed or (links, servers, frozen) != (self._links, self._servers, self._frozen):
            self._links, self._servers, self._frozen, self._ports_changed = links, servers, frozen, False
            self._sort_ports(now)
        self._awaited = {
            place: until
            for place, until in self._awaited.items()
            if now < until and self._is_trunk(place) and place not in self._paths.link_ends
        }

    def _sort_ports(self, now: float) -> None:
        """Tell links from edge ports and servers' ports, and work out the paths anew."""
        linked = {end for link in self._links for end in (link.a, link.b)}
        lost = [link for link in self._paths.cables if linked.isdisjoint((link.a, link.b)) and self._may_carry(link)]
        with_links = {end.dpid for end in linked} | {end.dpid for link in lost for end in (link.a, link.b)}
        for dpid, bridge in list(self._bridges.items()):
            if not bridge.connected and dpid not in with_links:
                del self._bridges[dpid]
        for end in (end for link in self._links if link.confirmed for end in (link.a, link.b)):
            if end.dpid in self._bridges and end.port in self._bridges[end.dpid].up:
                self._bridges[end.dpid].trunks.add(end.port)
        usable = [link for link in self._links if self._is_trunk(link.a) and self._is_trunk(link.b)]
        self._paths = Paths(usable, lost, self._bridges, self._frozen)
        spare = {Place(b.dpid, port) for b in self._bridges.values() if b.known for port in b.up - b.trunks}
        self._edges.keep_only(spare - linked - self._servers, now)
        self._edges.changed = True

    def _may_carry(self, link: LiveLink) -> bool:
        if not (self._is_trunk(link.a) and self._is_trunk(link.b)):
            return False
        return any(self._bridges[dpid].possible(rules.unicast_from(port)) for dpid, port in (link.a, link.b))

    def _is_trunk(self, place: Place) -> bool:
        bridge = self._bridges.get(place.dpid)
        return bridge is not None and bridge.known and place.port in bridge.trunks

    def _take_reading(self, bridge: Bridge, reading: RulesRead, now: float) -> None:
        first, again = not bridge.known, bridge.in_step
        bridge.take_reading(reading)
        self._write_due = True
        if again:
            for mac, station in list(self._stations.by_mac.items()):
                if station.place.dpid == bridge.dpid:
                    self._stations.count(mac, reading.packets.get(rules.host_at(station.place.port, mac), 0), now)
            return
        # It may have rebooted, or be another switch with the same dpid: only what its rules say is believed.
        dpid, edges = bridge.dpid, bridge.ports_with(rules.TO_CONTROLLER)
        bridge.trunks, self._ports_changed = bridge.ports_with(rules.DROP), True
        self._edges.adopt(dpid, edges, now)
        self._stations.keep_only(lambda place: place.dpid != dpid)
        for match, actions in bridge.held.items():
            if match.port in edges and match.source and actions == rules.FROM_HOST:
                self._stations.hear(match.source, Place(dpid, match.port), now)
        if first:
            links = [port for port in bridge.trunks if rules.unicast_from(port) in bridge.held]
            self._awaited |= {Place(dpid, port): now + RESTART_S for port in links}

    def _forward(self, missed: Missed, now: float) -> list[PacketOut | PacketIn]:
        """Deliver a frame straight to the edge ports that should get it, over no link, so that it cannot loop."""
        packet = missed.packet
        place, frame, source = Place(packet.dpid, packet.port), packet.frame, packet.frame[6:12]
        if len(frame) < 14:
            return []
        if source == OWN_MAC:
            self._edges.hear(place, frame)
            return []
        out: list[PacketOut | PacketIn] = []
        if missed.table == rules.ADMIT:
            if place not in self._open or not self._admit(source, place, now):
                return []
            if missed.names_its_sender:
                out.append(packet)
        sender, receiver = self._stations.by_mac.get(source), self._stations.by_mac.get(frame[:6])
        if self._relays.left(now) > 0:
            ports = ({receiver.place} | receiver.rivals if receiver else self._open) - {place, sender and sender.place}
            ports = {port for port in ports if self._paths.joins(place.dpid, port.dpid)}
            self._relays.spend(len(ports))
            out += [PacketOut(*port, frame) for port in ports]
        return out

    def _admit(self, source: bytes, place: Place, now: float) -> bool:
        station = self._stations.by_mac.get(source)
        if station and station.place != place and place not in station.rivals:
            self._edges.suspect(place, now)  # Perhaps a bridge has just joined the two ports.
            self._edges.suspect(station.place, now)
        return self._stations.hear(source, place, now)
