"""IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810): reads reports of every version, writes queries."""

import struct
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from forestcast.discovery.wire import ICMPV6, IGMP, Datagram, icmpv6_frame, igmp_frame

ROBUSTNESS = 2
"""Queries in a row that a member must miss to be dropped."""


class Kind(IntEnum):
    """The record types of IGMPv3 and MLDv2, and the older versions' leave. Their report is IS_EXCLUDE of nothing."""

    LEAVE = 0
    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    kind: Kind
    group: bytes
    sources: frozenset[bytes] = frozenset()


_OLD_IGMP = {0x12: Kind.IS_EXCLUDE, 0x16: Kind.IS_EXCLUDE, 0x17: Kind.LEAVE}
_OLD_MLD = {131: Kind.IS_EXCLUDE, 132: Kind.LEAVE}
_IGMP_QUERY, _IGMP_REPORT, _MLD_QUERY, _MLD_REPORT = 0x11, 0x22, 130, 143
_ALL_HOSTS, _ALL_NODES = ip_address("224.0.0.1").packed, ip_address("ff02::1").packed


def read_records(datagram: Datagram) -> list[Record]:
    """What a report says of groups that reach beyond its link. Nothing, if any part of it is damaged."""
    message, width = datagram.payload, len(datagram.source)
    if datagram.protocol != (IGMP if width == 4 else ICMPV6) or len(message) < 8 or not datagram.intact():
        return []
    old, report, group_at = (_OLD_IGMP, _IGMP_REPORT, 4) if width == 4 else (_OLD_MLD, _MLD_REPORT, 8)
    records = []
    if message[0] == report:
        records = _read_filters(message, width)
    elif message[0] in old and len(message) >= group_at + width:
        records = [Record(old[message[0]], message[group_at : group_at + width])]
    return [record for record in records if _is_routable(record.group)]


def general_queries(response_s: float, interval_s: float) -> list[bytes]:
    return [query(bytes(width), response_s, interval_s) for width in (4, 16)]


def query(group: bytes, response_s: float, interval_s: float) -> bytes:
    """An IGMPv3 or MLDv2 query, which older hosts answer too. A group of all zeros asks about every group."""
    tail = struct.pack("!BBH", ROBUSTNESS, _code(interval_s, 4), 0)
    if len(group) == 4:
        message = struct.pack("!BB2x", _IGMP_QUERY, _code(response_s * 10, 4)) + group + tail
        return igmp_frame(group if any(group) else _ALL_HOSTS, message)
    message = struct.pack("!B3xH2x", _MLD_QUERY, _code(response_s * 1000, 12)) + group + tail
    return icmpv6_frame(group if any(group) else _ALL_NODES, message, mld=True)


def _code(value: float, mantissa_bits: int) -> int:
    """A time as both protocols write it: as it is while small, then in floating point, rounded down."""
    number, limit = max(1, int(value)), 1 << mantissa_bits + 3
    if number < limit:
        return number
    exponent = number.bit_length() - mantissa_bits - 4
    if exponent > 7:
        return 2 * limit - 1
    return limit | exponent << mantissa_bits | (number >> exponent + 3) - (1 << mantissa_bits)


def _read_filters(message: bytes, width: int) -> list[Record]:
    records, start = [], 8
    for _ in range(int.from_bytes(message[6:8])):
        sources_at = start + 4 + width
        if sources_at > len(message):
            return []
        kind, extra_words, count = struct.unpack_from("!BBH", message, start)
        sources_end = sources_at + count * width
        start = sources_end + 4 * extra_words
        if start > len(message):
            return []
        if Kind.IS_INCLUDE <= kind <= Kind.BLOCK:
            sources = frozenset(message[at : at + width] for at in range(sources_at, sources_end, width))
            records.append(Record(Kind(kind), message[sources_at - width : sources_at], sources))
    return records


def _is_routable(group: bytes) -> bool:
    if len(group) == 4:
        return group[0] >> 4 == 0xE and group[:3] != _ALL_HOSTS[:3]
    return group[0] == 0xFF and group[1] & 0x0F > 2
