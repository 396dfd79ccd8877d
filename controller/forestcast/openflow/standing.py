"""The rules that every switch holds whatever the sessions are, and what to write when some are missing or wrong."""

import enum
import ipaddress
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from forestcast.control.observation.frames import PROBE_SOURCE, PROBE_UDP_PORT
from forestcast.discovery.facts import BOUNCE_MAC, BRIDGED_MAC, CONTROLLER_MAC, PROBE_MAC
from forestcast.discovery.wire import mac_bytes
from forestcast.openflow import cookies, wire
from forestcast.openflow.qos import NO_QOS, Qos
from forestcast.openflow.wire import FlowEntry, Message, field
from forestcast.rules.entries import IN_PORT

_PROBE, _BRIDGED, _BOUNCE, _US = map(mac_bytes, (PROBE_MAC, BRIDGED_MAC, BOUNCE_MAC, CONTROLLER_MAC))
_IGMP, _UDP, _ICMPV6, _HOP_BY_HOP = 2, 17, 58, 0
_MLD_TYPES, _ND_TYPES = (130, 131, 132, 143), (133, 135, 136)
_TO_CONTROLLER = wire.apply(wire.output(wire.CONTROLLER))


class Traffic(enum.Enum):
    """The kinds of frame that reach the controller. Each is rate-limited, and blocked, apart from the others."""

    PROBE = "probes"
    LLDP = "LLDP"
    IGMP = "IGMP"
    MLD = "MLD"
    ADDRESSED = "frames addressed to the controller"
    NEIGHBOUR = "ARP or neighbour discovery"
    SERVER_PROBE = "probes through a server"
    RESENT_PROBE = "probes that a server has sent on from its own address"
    OTHER = "other traffic"


class _Feed(NamedTuple):
    priority: int
    matches: tuple[bytes, ...]


def _icmpv6(types: Iterable[int]) -> tuple[bytes, ...]:
    prefix = field(wire.ETH_TYPE, wire.IPV6) + field(wire.IP_PROTO, bytes([_ICMPV6]))
    return tuple(prefix + field(wire.ICMPV6_TYPE, bytes([kind])) for kind in types)


_LLDP = field(wire.ETH_DST, _PROBE) + field(wire.ETH_TYPE, wire.LLDP)
_BRIDGED_LLDP = field(wire.ETH_DST, _BRIDGED) + field(wire.ETH_TYPE, wire.LLDP)
_SERVER_PROBE_SOURCE = ipaddress.IPv4Address(PROBE_SOURCE).packed


def _server_probes(addresses: bytes) -> tuple[bytes]:
    udp = field(wire.ETH_TYPE, wire.IPV4) + field(wire.IP_PROTO, bytes([_UDP]))
    return (udp + addresses + field(wire.UDP_DST, PROBE_UDP_PORT.to_bytes(2)),)


_FEEDS = {
    Traffic.PROBE: _Feed(cookies.PROBE_PRIORITY, (field(wire.ETH_SRC, _US) + _LLDP, _BRIDGED_LLDP)),
    Traffic.LLDP: _Feed(cookies.CONTROL_PRIORITY, (_LLDP,)),
    Traffic.IGMP: _Feed(
        cookies.CONTROL_PRIORITY, (field(wire.ETH_TYPE, wire.IPV4) + field(wire.IP_PROTO, bytes([_IGMP])),)
    ),
    Traffic.MLD: _Feed(cookies.CONTROL_PRIORITY, _icmpv6(_MLD_TYPES)),
    Traffic.ADDRESSED: _Feed(cookies.ADDRESSED_PRIORITY, (field(wire.ETH_DST, _US),)),
    Traffic.SERVER_PROBE: _Feed(
        cookies.SERVER_PROBE_PRIORITY, _server_probes(field(wire.IPV4_SRC, _SERVER_PROBE_SOURCE))
    ),
    # Below sessions, so that a stream to the same UDP port is left alone.
    Traffic.RESENT_PROBE: _Feed(
        cookies.RESENT_PROBE_PRIORITY, _server_probes(field(wire.IPV4_DST, b"\xe0\0\0\0", b"\xf0\0\0\0"))
    ),
    Traffic.NEIGHBOUR: _Feed(cookies.LEARNING_PRIORITY, (field(wire.ETH_TYPE, wire.ARP), *_icmpv6(_ND_TYPES))),
}


def _routable_multicast() -> list[bytes]:
    everything, on_link = ipaddress.IPv4Network("224.0.0.0/4"), ipaddress.IPv4Network("224.0.0.0/24")
    v4 = [
        field(wire.ETH_TYPE, wire.IPV4) + field(wire.IPV4_DST, block.network_address.packed, block.netmask.packed)
        for block in sorted(everything.address_exclude(on_link))
    ]
    v6 = [
        field(wire.ETH_TYPE, wire.IPV6)
        + field(wire.IPV6_DST, bytes([0xFF, scope]) + bytes(14), bytes([0xFF, mask]) + bytes(14))
        for scope, mask in ((3, 0xF), (4, 0xC), (8, 0x8))  # Scopes 3, 4 to 7 and 8 to 15, with any flags.
    ]
    return v4 + v6


def _identity(rule: FlowEntry) -> tuple[int, int, frozenset[tuple[bytes, bytes]]]:
    return rule.table, rule.priority, frozenset(wire.read_fields(rule.fields).items())


@cache
def rules(unclaimed: bytes = b"", qos: Qos = NO_QOS) -> dict[object, FlowEntry]:
    """By what makes each the rule that it is. `unclaimed` are the instructions for multicast that no session takes."""
    bounce = wire.action(wire.SET_FIELD, field(wire.ETH_DST, _BRIDGED)), qos.actions(tagged=False), wire.output(IN_PORT)
    bounced = field(wire.ETH_DST, _BOUNCE) + field(wire.ETH_TYPE, wire.LLDP)
    entries = [
        *(
            FlowEntry(cookies.STANDING, f.priority, match, _TO_CONTROLLER)
            for f in _FEEDS.values()
            for match in f.matches
        ),
        FlowEntry(cookies.STANDING, cookies.PROBE_PRIORITY, bounced, wire.apply(*bounce)),
        *(FlowEntry(cookies.STANDING, cookies.DROP_PRIORITY, match, unclaimed) for match in _routable_multicast()),
    ]
    return {_identity(rule): rule for rule in entries}


class Audit:
    """Compares a dump of table 0 with the rules that it should hold."""

    REQUESTS = (
        wire.request_rules(cookies.STANDING, cookies.KIND_MASK, table=0),
        *(wire.request_rules(cookies.OURS ^ 1 << bit, (1 << 64) - (1 << bit), table=0) for bit in range(48, 64)),
    )
    """For the standing rules; and for other applications', by the first bit in which their cookies differ from ours.
    To ask for all would bring every session's flows too."""

    def __init__(self, unclaimed: bytes = b"", qos: Qos = NO_QOS) -> None:
        self._wanted = rules(unclaimed, qos)
        self._held: list[FlowEntry] = []
        self.is_counting = False
        """Whether the switch has counted packets for any of them."""
        self.learning = True
        """False when another application has a rule at priority 0, with which ours would compete for ARP."""

    def read(self, _kind: int, reply: bytes) -> None:
        for rule, packets, _ in wire.read_rules(reply):
            if rule.cookie == cookies.STANDING:
                self._held.append(rule)
                self.is_counting |= 0 < packets < wire.UNKNOWN_COUNT
            elif rule.priority == cookies.LEARNING_PRIORITY and rule.cookie & cookies.OURS_MASK != cookies.OURS:
                self.learning = False

    def corrections(self) -> list[Message]:
        """The writes that put the switch right: none if it is."""
        wanted = {key: rule for key, rule in self._wanted.items() if self.learning or rule.priority}
        removals = []
        for held in self._held:
            key = _identity(held)
            if key not in wanted:
                removals.append(wire.delete_rule(held))
            elif not held.timeout_s and _same_effect(held.instructions, wanted[key].instructions):
                del wanted[key]
        return [*map(wire.add_rule, wanted.values()), *removals]


def _same_effect(held: bytes, wanted: bytes) -> bool:
    return held == wanted or wire.read_instructions(held) == wire.read_instructions(wanted)


def block(port: int, traffic: Traffic, seconds: int) -> list[Message]:
    """Rules that drop one kind of traffic from one port, and then expire by themselves."""
    priority, matches = _FEEDS[traffic]
    entry = field(wire.IN_PORT, port.to_bytes(4))
    return [wire.add_rule(FlowEntry(cookies.BLOCK, priority + 1, entry + match, b"", seconds)) for match in matches]


def classify(frame: bytes) -> Traffic:
    """Which of the standing rules a frame matches, by the same order of priority."""
    start = 18 if frame[12:14] == wire.VLAN else 14
    ethertype = frame[start - 2 : start]
    if ethertype == wire.LLDP and frame[:6] == _BRIDGED:
        return Traffic.PROBE
    if ethertype == wire.LLDP and frame[:6] == _PROBE:
        return Traffic.PROBE if frame[6:12] == _US else Traffic.LLDP
    if ethertype == wire.IPV4 and frame[start + 9 : start + 10] == bytes([_IGMP]):
        return Traffic.IGMP
    icmp_type = _icmpv6_type(frame, start) if ethertype == wire.IPV6 else None
    if icmp_type in _MLD_TYPES:
        return Traffic.MLD
    if frame[:6] == _US:
        return Traffic.ADDRESSED
    if ethertype == wire.IPV4 and _is_server_probe(frame[start:]):
        return Traffic.SERVER_PROBE if frame[start + 12 : start + 16] == _SERVER_PROBE_SOURCE else Traffic.RESENT_PROBE
    return Traffic.NEIGHBOUR if ethertype == wire.ARP or icmp_type in _ND_TYPES else Traffic.OTHER


def _is_server_probe(packet: bytes) -> bool:
    if len(packet) < 28 or packet[9] != _UDP or packet[16] >> 4 != 14:
        return False
    udp = 4 * (packet[0] & 0xF)
    return packet[udp + 2 : udp + 4] == PROBE_UDP_PORT.to_bytes(2)


def _icmpv6_type(frame: bytes, start: int) -> int | None:
    """The type behind any extension headers, which a switch skips as well."""
    try:
        protocol, start = frame[start + 6], start + 40
        while protocol in (_HOP_BY_HOP, 43, 44, 51, 60):
            size = 8 if protocol == 44 else (frame[start + 1] + 2) * 4 if protocol == 51 else (frame[start + 1] + 1) * 8
            protocol, start = frame[start], start + size
        return frame[start] if protocol == _ICMPV6 else None
    except IndexError:
        return None
