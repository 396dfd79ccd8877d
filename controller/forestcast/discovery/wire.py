"""Ethernet and IP framing. Readers take any bytes, and give None for what is not well formed."""

import struct
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from forestcast.discovery.facts import CONTROLLER_MAC

IPV4, ARP, IPV6, LLDP = b"\x08\x00", b"\x08\x06", b"\x86\xdd", b"\x88\xcc"
VLAN = b"\x81\x00"
HOP_BY_HOP, IGMP, ICMPV6 = 0, 2, 58


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


@lru_cache(maxsize=4096)
@lru_cache(maxsize=256)
def packed(ip: str) -> bytes:
    """An address in any spelling as bytes; empty if it is no address."""
    try:
        return ip_address(ip).packed
    except ValueError:
        return b""


BROADCAST = b"\xff" * 6
OWN_MAC = mac_bytes(CONTROLLER_MAC)
OWN_IPV6 = b"\xfe\x80" + bytes(6) + bytes([OWN_MAC[0] ^ 2]) + OWN_MAC[1:3] + b"\xff\xfe" + OWN_MAC[3:]
"""The link-local address that goes with OWN_MAC."""


class Datagram(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    payload: bytes
    """Empty if the packet is a fragment or was cut short."""

    def intact(self) -> bool:
        """Whether the payload's IGMP or ICMPv6 checksum is right."""
        prefix = _pseudo_header(self.source, self.destination, self.payload) if self.protocol == ICMPV6 else b""
        return checksum(prefix + self.payload) == bytes(2)


def checksum(data: bytes) -> bytes:
    """The Internet checksum (RFC 1071): zero over data that holds its own."""
    # 2**16 is 1 modulo 0xFFFF, so one division adds up all the words.
    number = int.from_bytes(data + bytes(len(data) % 2))
    return (-number % 0xFFFF if number else 0xFFFF).to_bytes(2)


def ethernet(destination: bytes, ethertype: bytes, payload: bytes) -> bytes:
    return (destination + OWN_MAC + ethertype + payload).ljust(60, b"\0")


def tagged(frame: bytes, vlan: int | None) -> bytes:
    return frame if vlan is None else frame[:12] + VLAN + vlan.to_bytes(2) + frame[12:]


def untag(frame: bytes) -> tuple[int | None, bytes]:
    """A frame's VLAN, and the frame without its tag. A tag that only gives a priority names no VLAN."""
    if frame[12:14] != VLAN:
        return None, frame
    return int.from_bytes(frame[14:16]) & 0xFFF or None, frame[:12] + frame[16:]


def igmp_frame(group: bytes, message: bytes, source: bytes = bytes(4)) -> bytes:
    """Wrap an IGMP message and fill in its checksum."""
    router_alert = b"\x94\x04\0\0"
    header = struct.pack("!BBH4xBB2x4s4s4s", 0x46, 0xC0, 24 + len(message), 1, IGMP, source, group, router_alert)
    packet = _with_checksum(header, 10) + _with_checksum(message, 2)
    return ethernet(b"\x01\x00\x5e" + bytes([group[1] & 0x7F]) + group[2:], IPV4, packet)


def icmpv6_frame(group: bytes, message: bytes, source: bytes = OWN_IPV6, *, mld: bool) -> bytes:
    """Wrap an MLD or neighbour discovery message and fill in its checksum."""
    payload = _with_checksum(message, 2, _pseudo_header(source, group, message))
    next_header, hop_limit = ICMPV6, 255
    if mld:
        router_alert = bytes([ICMPV6, 0, 5, 2, 0, 0, 1, 0])
        payload, next_header, hop_limit = router_alert + payload, HOP_BY_HOP, 1
    header = struct.pack("!IHBB", 6 << 28, len(payload), next_header, hop_limit) + source + group
    return ethernet(b"\x33\x33" + group[12:], IPV6, header + payload)


def read_datagram(frame: bytes) -> Datagram | None:
    """The IP packet in an untagged frame."""
    ethertype, packet = frame[12:14], frame[14:]
    if ethertype == IPV4 and len(packet) >= 20 and packet[0] >> 4 == 4:
        return _read_ipv4(packet)
    if ethertype == IPV6 and len(packet) >= 40 and packet[0] >> 4 == 6:
        return _read_ipv6(packet)
    return None


def _read_ipv4(packet: bytes) -> Datagram | None:
    start = (packet[0] & 0x0F) * 4
    end, fragment = struct.unpack_from("!H2xH", packet, 2)
    if not 20 <= start <= min(end, len(packet)) or checksum(packet[:start]) != bytes(2):
        return None
    whole = end <= len(packet) and not fragment & 0x3FFF
    return Datagram(packet[12:16], packet[16:20], packet[9], packet[start:end] if whole else b"")


def _read_ipv6(packet: bytes) -> Datagram:
    end, protocol = 40 + int.from_bytes(packet[4:6]), packet[6]
    payload = packet[40:end] if end <= len(packet) else b""
    if protocol == HOP_BY_HOP and len(payload) >= 8:
        protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
    return Datagram(packet[8:24], packet[24:40], protocol, payload)


def _pseudo_header(source: bytes, destination: bytes, message: bytes) -> bytes:
    return source + destination + struct.pack("!II", len(message), ICMPV6)


def _with_checksum(data: bytes, offset: int, prefix: bytes = b"") -> bytes:
    return data[:offset] + checksum(prefix + data) + data[offset + 2 :]
