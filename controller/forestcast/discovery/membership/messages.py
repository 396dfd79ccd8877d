"""The messages of IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810), in every version.

An address is 4 or 16 bytes, and that width tells the two protocols apart.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from forestcast.discovery.wire import BROADCAST, ICMPV6, IGMP, OWN_IPV6, Datagram, icmpv6_frame, igmp_frame

ROBUSTNESS = 2
"""Queries in a row that a member must miss to be dropped, and how often a change is reported."""

V1_RESPONSE_S = 10.0
"""How long an IGMPv1 host may take to answer, whatever the query says."""


class Version(IntEnum):
    """MLDv1 is IGMPv2's counterpart, and MLDv2 is IGMPv3's."""

    V1 = 1
    V2 = 2
    V3 = 3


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
    version: Version = Version.V3


class Query(NamedTuple):
    sender: bytes
    group: bytes
    """All zeros in a general query."""
    version: Version
    response_s: float
    robustness: int = ROBUSTNESS
    interval_s: float = 125
    """The older versions do not say, so these two are the protocols' defaults."""
    names_sources: bool = False


def _by_width(ipv4: str, ipv6: str) -> dict[int, bytes]:
    return {4: ip_address(ipv4).packed, 16: ip_address(ipv6).packed}


QUERIER = _by_width("223.255.255.254", "fe80::ffff:ffff:ffff:ffff")
"""The highest addresses that can send a query. The lowest wins the election, so these lose to every router."""
_ALL_HOSTS = _by_width("224.0.0.1", "ff02::1")
_ALL_ROUTERS = _by_width("224.0.0.2", "ff02::2")
_ALL_V3_ROUTERS = _by_width("224.0.0.22", "ff02::16")
_ALL_SNOOPERS = _by_width("224.0.0.106", "ff02::6a")

_QUERY, _V3_REPORT, _ADVERTISEMENT = {4: 0x11, 16: 130}, {4: 0x22, 16: 143}, {4: 0x30, 16: 151}
_OLD = {
    (4, 0x12): (Kind.IS_EXCLUDE, Version.V1),
    (4, 0x16): (Kind.IS_EXCLUDE, Version.V2),
    (4, 0x17): (Kind.LEAVE, Version.V2),
    (16, 131): (Kind.IS_EXCLUDE, Version.V2),
    (16, 132): (Kind.LEAVE, Version.V2),
}
_OLD_TYPES = {(width, *meaning): code for (width, code), meaning in _OLD.items()}
_GROUP_AT = {4: 4, 16: 8}
_REPORT_BYTES = 1200
"""A report's records fit IPv6's least MTU."""


def is_source_specific(group: bytes) -> bool:
    """Whether the group is in 232/8 or ff3x::/32, where a join must name its source (RFC 4607)."""
    return group[0] == 232 if len(group) == 4 else group[1] >> 4 == 3 and group[2:4] == bytes(2)


def read_records(datagram: Datagram) -> list[Record]:
    """What a report says of groups that reach beyond its link. Nothing, if any part of it is damaged."""
    message, width = datagram.payload, len(datagram.source)
    if not _is_message(datagram):
        return []
    records, group = [], message[_GROUP_AT[width] :][:width]
    if message[0] == _V3_REPORT[width]:
        records = _read_filters(message, width)
    elif (width, message[0]) in _OLD and len(group) == width:
        kind, version = _OLD[width, message[0]]
        records = [Record(kind, group, version=version)]
    return [record for record in records if _is_routable(record.group)]


def read_query(datagram: Datagram) -> Query | None:
    """A query, whose length tells its version (RFC 3376, 7.1). An MLD query must come from a link-local address."""
    message, sender, width = datagram.payload, datagram.source, len(datagram.source)
    end = _GROUP_AT[width] + width
    if len(message) < end or message[0] != _QUERY[width] or not _is_message(datagram):
        return None
    if width == 16 and int.from_bytes(sender[:2]) >> 6 != 0xFE80 >> 6:
        return None
    code, per_s, mantissa_bits = (message[1], 10, 4) if width == 4 else (int.from_bytes(message[4:6]), 1000, 12)
    group = message[end - width : end]
    if len(message) == end:
        if width == 4 and not code:
            return Query(sender, bytes(4), Version.V1, V1_RESPONSE_S)
        return Query(sender, group, Version.V2, code / per_s)
    if len(message) < end + 4:
        return None
    query = Query(sender, group, Version.V3, _value(code, mantissa_bits) / per_s, message[end] & 7 or ROBUSTNESS)
    return query._replace(
        interval_s=_value(message[end + 1], 4) or query.interval_s, names_sources=any(message[end + 2 : end + 4])
    )


def query(group: bytes, response_s: float, interval_s: float) -> bytes:
    """An IGMPv3 or MLDv2 query, which older hosts answer too. A group of all zeros asks about every group."""
    destination = group if any(group) else _ALL_HOSTS[len(group)]
    return _frame(destination, _query(group, response_s, interval_s), QUERIER[len(group)])


def anonymous_query(group: bytes, response_s: float, interval_s: float) -> bytes:
    """An IGMP query from 0.0.0.0, for hosts whose reverse-path filter drops one from an address off their subnet.

    It is an Ethernet broadcast, which bridges flood without snooping. A Linux bridge would elect 0.0.0.0.
    """
    return BROADCAST + igmp_frame(group if any(group) else _ALL_HOSTS[4], _query(group, response_s, interval_s))[6:]


def router_advertisements(width: int, interval_s: float) -> list[bytes]:
    """What has a snooping switch treat our port as a router's, and send it reports, while we are not the querier.

    Some know Multicast Router Discovery (RFC 4286). Others go by any query, so there is one that no host answers.
    """
    seconds = min(max(4, round(interval_s)), 180)
    message = struct.pack("!BB2xHH", _ADVERTISEMENT[width], seconds, seconds, ROBUSTNESS)
    return [_frame(_ALL_SNOOPERS[width], message, QUERIER[width]), query(_ALL_SNOOPERS[width], 1, interval_s)]


def reports(records: Iterable[Record]) -> Iterator[bytes]:
    """Frames for IGMPv3 or MLDv2 records, as many to a frame as fit. Only an INCLUDE list may be long."""
    batch: list[bytes] = []
    size = width = 0
    for record in records:
        width, sources = len(record.group), sorted(record.sources)
        room = _REPORT_BYTES // width - 2
        for start in range(0, max(1, len(sources)), room):
            some = sources[start : start + room]
            kind = Kind.ALLOW if start and record.kind is Kind.TO_INCLUDE else record.kind
            part = struct.pack("!BxH", kind, len(some)) + record.group + b"".join(some)
            if size + len(part) > _REPORT_BYTES:
                yield _report(batch, width)
                batch, size = [], 0
            batch.append(part)
            size += len(part)
    if batch:
        yield _report(batch, width)


def old_report(group: bytes, version: Version, *, joined: bool) -> bytes | None:
    """A report or a leave in an older version. IGMPv1 has no leave."""
    width = len(group)
    code = _OLD_TYPES.get((width, Kind.IS_EXCLUDE if joined else Kind.LEAVE, version))
    if code is None:
        return None
    return _frame(group if joined else _ALL_ROUTERS[width], bytes([code]).ljust(_GROUP_AT[width], b"\0") + group)


def _report(records: list[bytes], width: int) -> bytes:
    return _frame(_ALL_V3_ROUTERS[width], struct.pack("!B5xH", _V3_REPORT[width], len(records)) + b"".join(records))


def _query(group: bytes, response_s: float, interval_s: float) -> bytes:
    tail = group + struct.pack("!BBH", ROBUSTNESS, _code(interval_s, 4), 0)
    if len(group) == 4:
        return struct.pack("!BB2x", _QUERY[4], _code(response_s * 10, 4)) + tail
    return struct.pack("!B3xH2x", _QUERY[16], _code(response_s * 1000, 12)) + tail


def _frame(destination: bytes, message: bytes, source: bytes | None = None) -> bytes:
    """Without a `source`, IGMP comes from 0.0.0.0, which a router must accept of a report (RFC 3376, 4.2.13)."""
    if len(destination) == 4:
        return igmp_frame(destination, message, source or bytes(4))
    return icmpv6_frame(destination, message, source or OWN_IPV6, mld=True)


def _is_message(datagram: Datagram) -> bool:
    protocol = IGMP if len(datagram.source) == 4 else ICMPV6
    return datagram.protocol == protocol and len(datagram.payload) >= 8 and datagram.intact()


def _value(code: int, mantissa_bits: int) -> int:
    """The inverse of `_code`."""
    if code < 1 << mantissa_bits + 3:
        return code
    exponent, mantissa = divmod(code, 1 << mantissa_bits)
    return (mantissa | 1 << mantissa_bits) << (exponent & 7) + 3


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
        return group[0] >> 4 == 0xE and group[:3] != _ALL_HOSTS[4][:3]
    return group[0] == 0xFF and group[1] & 0x0F > 2
