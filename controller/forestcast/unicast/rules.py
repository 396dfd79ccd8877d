"""The four tables that a frame passes, if no session and no standing rule has taken it first.

ADMIT    by port and source: a link, a known host at its own port, or else to the controller
WATCH    a host's ARP and neighbour discovery are copied to the controller, which learns addresses from them
DELIVER  by destination: flood, a port of this switch, or another switch's dpid as metadata
ROUTE    by that dpid: the next link. A failure rewrites one rule for each switch, however many hosts there are
"""

from collections.abc import Iterable
from typing import NamedTuple

from forestcast.discovery.facts import CONTROLLER_PORT
from forestcast.discovery.wire import OWN_MAC

ADMIT, WATCH, DELIVER, ROUTE = range(4)
PORT_PRIORITY, BLOCK_PRIORITY, HOST_PRIORITY, LINK_PRIORITY, FILTER_PRIORITY, PROBE_PRIORITY = range(0x10, 0x16)
"""In each table, a port that floods the controller is blocked between the rule that sends there and the hosts'."""

LOOP_PROBE_TYPE = 0x88B5
"""IEEE 802's first EtherType for local use."""

_GROUP_BIT = b"\x01" + bytes(5)
_ARP, _IPV6, _VLAN_TYPES = 0x0806, 0x86DD, (0x8100, 0x88A8)
_SOLICITATION, _ADVERTISEMENT = 135, 136


class Match(NamedTuple):
    table: int
    priority: int
    port: int | None = None
    source: bytes | None = None
    destination: bytes | None = None
    """An address, or an address followed by a mask."""
    ethertype: int | None = None
    icmpv6_type: int | None = None
    dpid: int | None = None


class Actions(NamedTuple):
    outputs: tuple[int, ...] = ()
    goto: int | None = None
    dpid: int | None = None


Rules = dict[Match, Actions]

DROP = Actions()
TO_CONTROLLER = Actions((CONTROLLER_PORT,))
FROM_HOST = Actions(goto=WATCH)
FROM_LINK = Actions(goto=DELIVER)

FLOOD = Match(DELIVER, LINK_PRIORITY, destination=_GROUP_BIT * 2)
FIXED: Rules = {
    Match(ADMIT, PROBE_PRIORITY, source=OWN_MAC, ethertype=LOOP_PROBE_TYPE): TO_CONTROLLER,
    Match(ADMIT, FILTER_PRIORITY, source=OWN_MAC): DROP,
    # No bridge forwards these (IEEE 802.1Q, 8.6.3).
    Match(ADMIT, FILTER_PRIORITY, destination=bytes.fromhex("0180c2000000 fffffffffff0")): DROP,
    # A second tag would hide a stream from the standing rule that drops it.
    **{Match(ADMIT, FILTER_PRIORITY, ethertype=kind): DROP for kind in _VLAN_TYPES},
    **{
        Match(WATCH, PORT_PRIORITY, ethertype=ethertype, icmpv6_type=kind): Actions((CONTROLLER_PORT,), DELIVER)
        for ethertype, kind in ((_ARP, None), (_IPV6, _SOLICITATION), (_IPV6, _ADVERTISEMENT))
    },
    Match(WATCH, 0): Actions(goto=DELIVER),
    Match(DELIVER, PORT_PRIORITY): TO_CONTROLLER,
    Match(ROUTE, PORT_PRIORITY): TO_CONTROLLER,
}


def anything_from(port: int) -> Match:
    """To the controller on an edge port, and dropped on a trunk. Any other port has no such rule."""
    return Match(ADMIT, PORT_PRIORITY, port)


def host_at(port: int, mac: bytes) -> Match:
    return Match(ADMIT, HOST_PRIORITY, port, source=mac)


def unicast_from(port: int) -> Match:
    """Held for each working link."""
    return Match(ADMIT, LINK_PRIORITY, port, destination=bytes(6) + _GROUP_BIT)


def broadcast_from(port: int) -> Match:
    """Held for each link of the spanning tree."""
    return Match(ADMIT, LINK_PRIORITY, port, destination=_GROUP_BIT * 2)


def to_host(mac: bytes) -> Match:
    return Match(DELIVER, HOST_PRIORITY, destination=mac)


def to_switch(dpid: int) -> Match:
    return Match(ROUTE, HOST_PRIORITY, dpid=dpid)


def output(ports: Iterable[int]) -> Actions:
    """A switch leaves out the port that the frame came in by."""
    return Actions(tuple(sorted(ports)))


def block(table: int, port: int) -> tuple[Match, Actions]:
    """Keeps one port's frames from the controller in one table. What known hosts send each other still passes."""
    return Match(table, BLOCK_PRIORITY, port), Actions(goto=DELIVER) if table == WATCH else DROP


def block_probes(port: int) -> tuple[Match, Actions]:
    return Match(ADMIT, PROBE_PRIORITY + 1, port, source=OWN_MAC), DROP
