"""The lab's test packets, and the sockets that send them."""

import ipaddress
import socket
import struct
from typing import NamedTuple

FIRST_TTL = 64
MAGIC = b"FCst"
HEADER = struct.Struct("!4sIIQ")
ETH_P_ALL, ETH_P_IP, ETH_P_IPV6 = 0x0003, 0x0800, 0x86DD
SO_RCVBUFFORCE = 33


class Stamp(NamedTuple):
    """What a test packet says of itself."""

    stream: int
    number: int
    sent_ns: int

    def payload(self, size: int) -> bytes:
        return HEADER.pack(MAGIC, *self).ljust(size, b"\0")


class Datagram(NamedTuple):
    group: str
    port: int
    tos: int
    ttl: int
    payload: bytes


def read_stamp(payload: bytes) -> Stamp | None:
    if len(payload) < HEADER.size or not payload.startswith(MAGIC):
        return None
    return Stamp(*HEADER.unpack_from(payload)[1:])


def read_datagram(packet: bytes) -> Datagram | None:
    """The UDP datagram in an IPv4 or IPv6 packet, if it holds the start of one."""
    if len(packet) >= 28 and packet[0] >> 4 == 4 and packet[9] == socket.IPPROTO_UDP:
        if int.from_bytes(packet[6:8]) & 0x1FFF:
            return None
        address, tos, ttl, udp = packet[16:20], packet[1], packet[8], packet[(packet[0] & 15) * 4 :]
    elif len(packet) >= 48 and packet[0] >> 4 == 6 and packet[6] == socket.IPPROTO_UDP:
        address, tos, ttl, udp = packet[24:40], int.from_bytes(packet[:2]) >> 4 & 255, packet[7], packet[40:]
    else:
        return None
    port, length = int.from_bytes(udp[2:4]), int.from_bytes(udp[4:6])
    return Datagram(str(ipaddress.ip_address(address)), port, tos, ttl, udp[8:length])


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def full_size(group: str) -> int:
    """The UDP payload that makes an IP packet of 1,500 bytes."""
    return 1452 if family_of(group) == socket.AF_INET6 else 1472


def sending_socket(family: socket.AddressFamily, device: str) -> socket.socket:
    """A UDP socket whose multicast leaves by `device`, and does not loop back to its own host."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    index = socket.if_nametoindex(device)
    if family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", index))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    return sock


def set_header(sock: socket.socket, tos: int, ttl: int) -> None:
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, tos)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)


def enlarge_buffer(sock: socket.socket) -> None:
    """Hold tens of thousands of packets, so that a reader that is kept waiting loses none."""
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
