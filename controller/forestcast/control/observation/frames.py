"""The frames that observation sends through links and servers, and what it reads from those that come to it."""

import socket
import struct
from ipaddress import ip_address
from typing import NamedTuple

from forestcast.discovery.facts import BRIDGED_MAC
from forestcast.discovery.wire import IPV4, IPV6, LLDP, checksum, ethernet, mac_bytes, tagged, untag

PROBE_SOURCE = "192.0.0.8"
"""The sender of probes through servers: IPv4's dummy address (RFC 7600)."""
PROBE_GROUP = "233.252.0.87"
"""Their group, from the block that no real stream may use (RFC 5771)."""
PROBE_UDP_PORT = 64599

TOKEN_BYTES = 16
_MARK = b"\x02\xfc\x57\x02"
_MARKED_BYTES = len(_MARK) + TOKEN_BYTES
_LLDP_HEAD = b"\x02\x02\x07f" + b"\x04\x02\x07c" + b"\x06\x02\0\0" + (127 << 9 | _MARKED_BYTES).to_bytes(2)
"""A chassis, a port, a time to live of zero, and the start of an element of our own."""
_BRIDGED = mac_bytes(BRIDGED_MAC)
_UDP, _TTL = 17, 64
_IGMP, _ICMPV6, _HOP_BY_HOP = 2, 58, 0


class Sample(NamedTuple):
    """What tells one stream from another on a port."""

    group: str
    source: str
    vlan: int | None


def link_probe(token: bytes, size: int = 0, vlan: int | None = None) -> bytes:
    """An LLDP frame that is as long as one with an IP packet of `size` bytes."""
    return tagged(ethernet(_BRIDGED, LLDP, (_LLDP_HEAD + _MARK + token + bytes(2)).ljust(size, b"\0")), vlan)


def server_probe(token: bytes, group: str, vlan: int | None) -> bytes:
    """A UDP datagram to an IPv4 group. It has no UDP checksum, which IPv4 allows."""
    udp = struct.pack("!HHH2x", PROBE_UDP_PORT, PROBE_UDP_PORT, 8 + _MARKED_BYTES) + _MARK + token
    address = socket.inet_aton(group)
    head = struct.pack("!BxH4xBB", 0x45, 20 + len(udp), _TTL, _UDP)
    addresses = socket.inet_aton(PROBE_SOURCE) + address
    packet = head + checksum(head + bytes(2) + addresses) + addresses + udp
    return tagged(ethernet(b"\x01\x00\x5e" + bytes([address[1] & 0x7F]) + address[2:], IPV4, packet), vlan)


def read_token(frame: bytes) -> bytes | None:
    """The token of one of these probes, whatever a server has done to its headers."""
    start = frame.find(_MARK, 14, 72)
    return frame[start + len(_MARK) : start + _MARKED_BYTES] if start > 0 else None


def read_sample(frame: bytes) -> Sample | None:
    """The stream that a frame belongs to, if it is routable multicast. The frame may be cut short."""
    vlan, frame = untag(frame)
    ethertype, packet = frame[12:14], frame[14:]
    if ethertype == IPV4 and len(packet) >= 20:
        source, group = packet[12:16], packet[16:20]
        routable = group[0] >> 4 == 14 and group[:3] != b"\xe0\0\0" and packet[9] != _IGMP
    elif ethertype == IPV6 and len(packet) >= 40:
        source, group = packet[8:24], packet[24:40]
        routable = group[0] == 0xFF and group[1] & 0xF > 2 and packet[6] not in (_HOP_BY_HOP, _ICMPV6)
    else:
        return None
    return Sample(str(ip_address(group)), str(ip_address(source)), vlan) if routable else None
