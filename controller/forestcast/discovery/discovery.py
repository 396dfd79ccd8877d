"""The one door to discovery: switch events and frames go in; frames to send, and changes, come out."""

from collections.abc import Iterable

from forestcast.discovery.arp_fallback import ArpFallback
from forestcast.discovery.delay import Pauses
from forestcast.discovery.facts import Change, LiveLink, MembersChanged, PacketOut, Place, Port, Segment
from forestcast.discovery.hosts import Hosts
from forestcast.discovery.links import Links
from forestcast.discovery.lookups import Lookup, Sweep
from forestcast.discovery.membership.membership import Membership
from forestcast.discovery.neighbours import names_a_host, sender_address
from forestcast.discovery.pacing import Allowance
from forestcast.discovery.prober import Prober
from forestcast.discovery.switches import ProbedSwitches
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import LLDP, OWN_MAC, packed, read_datagram, untag

HEARD_PER_S, HEARD_AT_ONCE = 500, 2500
"""Frames, and records in reports, that are read from one port. Probes are not counted."""

ASKED_PER_S, ASKED_AT_ONCE = 1000, 40
"""Questions for addresses that are sent to hosts. Probes and queries have budgets of their own."""

_DEFAULT_TIMING = Timing()
_CHANNEL_LOOPS = 8


class Discovery:
    """Links with their delays, hosts, and group members. Does no I/O; every time is in seconds on one steady clock."""

    def __init__(self, key: bytes, timing: Timing = _DEFAULT_TIMING) -> None:
        self._switches = ProbedSwitches()
        self._links = Links(self._switches, timing)
        self._prober = Prober(key, timing, self._switches, self._links)
        self._hosts = Hosts(timing, self._switches, self._can_ask, self._forwards)
        self._asked = Allowance(ASKED_PER_S, ASKED_AT_ONCE)
        self._arp_fallback = ArpFallback(self._hosts.place)
        self.membership = Membership(timing, self._can_ask, self._is_bridged)
        self._heard: dict[Place, Allowance] = {}
        self._opened: set[Place] = set()

    def switch_up(self, dpid: int, ports: Iterable[Port], now: float) -> None:
        """A switch has connected, perhaps again. A port that it does not list is down."""
        switch = self._switches[dpid]
        gone = {number: port._replace(up=False) for number, port in (switch.ports or {}).items()}
        switch.connected, switch.ports = True, gone | {port.number: port for port in ports}
        self._prober.channel_changed(switch, now)
        link_ports = {end.port for link in self._links.of(dpid) for end in link.ends if end.dpid == dpid}
        for number in sorted(switch.ports.keys() | link_ports):
            self._port_changed(Place(dpid, number), now)

    def switch_down(self, dpid: int, now: float) -> None:
        """The control channel is lost. The switch's links, hosts and members stay."""
        switch = self._switches[dpid]
        switch.connected = False
        self._prober.channel_changed(switch, now)

    def port_changed(self, dpid: int, port: Port, now: float) -> None:
        """A port that goes down loses its link and its members at once."""
        ports, place = self._switches[dpid].ports, Place(dpid, port.number)
        if ports is None:
            return
        was_up = self._switches.is_up(place)
        ports[port.number] = port
        if port.up != was_up:
            self._port_changed(place, now)

    def packet_in(self, dpid: int, port: int, frame: bytes, received_at: float) -> None:
        """Take any frame at all. What is not understood is ignored."""
        place, frame = Place(dpid, port), bytes(frame)
        if frame[12:14] == LLDP:
            self._prober.hear(place, frame, received_at)
        elif place not in self._links.at and self._switches.is_up(place) and frame[6:12] != OWN_MAC:
            self._hear_host(place, frame, received_at)

    def tick(self, now: float, is_busy: bool = False) -> list[PacketOut]:
        """The frames to send now. Call it every 10 to 20 ms, and send each one's `frame_at` the moment it leaves.

        While the controller `is_busy`, no timing is trusted to less than the time between two ticks.
        """
        out = self._prober.tick(now, is_busy)
        self._clear_link_ends(now)
        questions = self._hosts.tick(now, self._asked.left(now))
        self._asked.spend(len(questions))
        self._arp_fallback.sent(questions, now)
        return [*out, *self.membership.tick(now), *questions, *self._arp_fallback.tick(now)]

    def expect(self, link: LiveLink, now: float) -> None:
        """Presume a link from before a restart, unconfirmed, unless what is known of its ports rules it out."""
        self._prober.expect(link, now)
        self._clear_link_ends(now)

    def set_busy(self, place: Place, busy: bool) -> None:
        """A link is probed more often while either of its ends is busy."""
        self._prober.set_busy(place, busy)

    def set_edge(self, place: Place, edge: bool) -> None:
        """An edge port holds a known host or server. It is never probed, and never the end of a link."""
        self._prober.set_edge(place, edge)

    def declare_link(self, a: Place, b: Place) -> None:
        """These ports are said to be joined, so they are also tried with probes that cross a plain bridge."""
        self._prober.declare(a, b)

    def seek(
        self,
        ip: str,
        now: float,
        sweep: Sweep = Sweep.IF_MISSING,
        expected: Iterable[Segment] = (),
        vlans: tuple[int | None, ...] = (None,),
        patience_s: float = 0,
    ) -> Lookup | None:
        """Start to ask where an address is now; `Question` explains the arguments. None if no host can have it."""
        if (address := packed(ip)) and names_a_host(address):
            return self._hosts.seek(address, now, sweep, expected, vlans, patience_s)
        return None

    @property
    def last_port_up_at(self) -> float | None:
        """When a port last came up, or a switch connected."""
        return self._hosts.last_opened_at

    def is_measuring(self) -> bool:
        """Whether probes have found a link that is not yet fit for use."""
        return any(link.steady is None for link in self._links.at.values())

    def has_link(self, place: Place) -> bool:
        """Whether probes have found one at this port, be it not yet fit for use."""
        return place in self._links.at

    def candidates(self, dpid: int) -> list[tuple[Place, Place]]:
        """The ends of this switch's links that probes have crossed, but that are not yet fit for use."""
        return [link.ends for link in self._links.of(dpid) if link.steady is None]

    def ports(self, dpid: int) -> list[Port]:
        """With those that the switch once had, which are down."""
        switch = self._switches.get(dpid)
        return list(switch.ports.values()) if switch and switch.ports else []

    def link_at(self, place: Place) -> LiveLink | None:
        link = self._links.at.get(place)
        return link.view() if link else None

    def links(self) -> list[LiveLink]:
        return self._links.live()

    def port(self, place: Place) -> Port | None:
        """The port as last reported, also while its switch has no control channel."""
        return self._switches.port(place)

    def host_place(self, ip: str) -> Place | None:
        """Where the address was last seen. That port may be down by now."""
        return self._hosts.place(packed(ip))

    def host_segment(self, ip: str) -> Segment | None:
        return self._hosts.segment(packed(ip))

    def host_segments(self) -> dict[str, Segment]:
        return self._hosts.segments()

    def hosts(self) -> dict[str, Place]:
        return {ip: segment.place for ip, segment in self._hosts.segments().items()}

    def listeners(self, group: str, source: str | None) -> set[Place]:
        """The ports that want, untagged, this source of the group, or, if the source is not known, any."""
        return {
            segment.place
            for segment in self.membership.listening(group, [source] if source else None)
            if not segment.vlan
        }

    def take_changes(self) -> list[Change]:
        """All that has changed since the last call. Each link's changes are in order; a group stands once."""
        link_changes, self._links.changes = self._links.changes, []
        return [*link_changes, *map(MembersChanged, self.membership.take_changed_groups())]

    def channel_ms(self, dpid: int) -> float:
        """The time of a probe to the switch and back."""
        return self._switches[dpid].loops.least_ms(_CHANNEL_LOOPS)

    @property
    def pauses(self) -> Pauses:
        return self._prober.pauses

    def take_missed(self) -> set[Place]:
        """The lower end of each link that has lost a probe since the last call."""
        missed, self._links.missed = self._links.missed, set()
        return missed

    def take_opened(self) -> set[Place]:
        """The ports that have come up, or whose switches have connected, since the last call."""
        opened, self._opened = self._opened, set()
        return opened

    def _port_changed(self, place: Place, now: float) -> None:
        self._prober.port_changed(place, now)
        if self._switches.is_up(place):
            self._opened.add(place)
            self._hosts.open(place, now)
            self.membership.open(place, now)
        else:
            self.membership.close(place)

    def _clear_link_ends(self, now: float) -> None:
        """What was heard on a port before it was known to lead to a switch came from hosts further away."""
        while self._links.new_ends:
            place = self._links.new_ends.pop()
            self._hosts.forget(place)
            self.membership.became_link(place, now)

    def _can_ask(self, place: Place) -> bool:
        return place not in self._links.at and self._switches.is_up(place) and self._switches[place.dpid].answering

    def _forwards(self, dpid: int) -> bool:
        return any(link.confirmed for link in self._links.of(dpid))

    def _is_bridged(self, place: Place) -> bool:
        return place in self._links.at and self._links.at[place].bridged

    def _hear_host(self, place: Place, frame: bytes, now: float) -> None:
        allowance = self._heard.get(place) or self._heard.setdefault(place, Allowance(HEARD_PER_S, HEARD_AT_ONCE))
        if allowance.left(now) <= 0:
            return
        vlan, frame = untag(frame)
        datagram = read_datagram(frame)
        address = sender_address(frame, datagram)
        if address:
            self._hosts.hear(address, Segment(place, vlan), now, is_answer=frame[:6] == OWN_MAC)
        self._arp_fallback.hear(place, frame, address, now)
        groups = self.membership.hear(Segment(place, vlan), frame[6:12], datagram, now) if datagram else 0
        allowance.spend(1 + max(groups, len(frame) // 128))
