"""The part of OpenFlow 1.3 that Forestcast speaks, as bytes.

Ryu's codec is too slow to read a hundred thousand rules at a restart, and several of its parsers never return from
a length of zero. Every reader here either makes progress or raises `Malformed`.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

VERSION = 4
HEADER = struct.Struct("!BBHI")

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 1, 2, 3, 5, 6
SET_CONFIG, PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD, GROUP_MOD = 9, 10, 11, 12, 13, 14, 15
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY, METER_MOD = 18, 19, 20, 21, 29

PORT_STATS = 4
FLOW_STATS, GROUP_DESC, GROUP_FEATURES, METER_STATS, METER_CONFIG, METER_FEATURES, PORT_DESC = 1, 7, 8, 9, 10, 11, 13
FLOW_ADD, FLOW_DELETE_STRICT = 0, 4
APPLY_ACTIONS, METER = 4, 6
OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD = 0, 17, 18, 22, 25

MAX_PORT, CONTROLLER, LOCAL, ANY = 0xFFFFFF00, 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF
ALL_TABLES = 0xFF
UNKNOWN_COUNT = (1 << 64) - 1
"""What a switch reports for a counter that it does not keep."""

# The class and field of an OXM header: its first three bytes, with the has-mask bit clear.
IN_PORT, ETH_DST, ETH_SRC, ETH_TYPE, VLAN_VID, IP_PROTO, IPV4_SRC, IPV4_DST, IPV6_SRC, IPV6_DST, ICMPV6_TYPE = (
    bytes((0x80, 0, field << 1)) for field in (0, 3, 4, 5, 6, 10, 11, 12, 26, 27, 29)
)
UDP_DST = bytes((0x80, 0, 16 << 1))
IPV4, ARP, IPV6, LLDP, VLAN = b"\x08\x00", b"\x08\x06", b"\x86\xdd", b"\x88\xcc", b"\x81\x00"

_TLV = struct.Struct("!HH")
_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_FLOW_STATS = struct.Struct("!2xBx8xHHH6xQQQ")
_SEND_FLOW_REMOVED = 1
_WHOLE_FRAME = 0xFFFF

Message = tuple[int, bytes]
"""A type and a body. The header is added when it is sent."""

BARRIER: Message = (BARRIER_REQUEST, b"")
SEND_WHOLE_FRAMES: Message = (SET_CONFIG, struct.pack("!HH", 0, _WHOLE_FRAME))
"""On a connection that the controller has dialled, Open vSwitch sends no news of any kind until it gets this."""


class Malformed(Exception):
    """A switch sent bytes that are not the OpenFlow they claim to be."""


class FlowEntry(NamedTuple):
    """A flow entry. `fields` are the OXM fields of its match; no `instructions` means drop."""

    cookie: int
    priority: int
    fields: bytes
    instructions: bytes = b""
    timeout_s: int = 0
    table: int = 0


def frame(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(VERSION, kind, HEADER.size + len(body), xid) + body


def unpack(layout: str | struct.Struct, data: bytes, offset: int = 0) -> tuple[int, ...]:
    try:
        if isinstance(layout, str):
            return struct.unpack_from(layout, data, offset)
        return layout.unpack_from(data, offset)
    except struct.error:
        raise Malformed("it is cut short") from None


def records(data: bytes, start: int = 0, *, length_at: int = 0, least: int = 8) -> Iterator[bytes]:
    """Split a list whose items each state their length, `length_at` bytes in, and are padded to 8 bytes."""
    end = len(data)
    while start < end:
        at = start + length_at
        length = data[at] << 8 | data[at + 1] if at + 2 <= end else 0
        if length < least or start + length > end:
            raise Malformed(f"a part of it claims a length of {length}")
        yield data[start : start + length]
        start += (length + 7) & ~7


def field(name: bytes, value: bytes, mask: bytes = b"") -> bytes:
    return name[:2] + bytes((name[2] | bool(mask), len(value) + len(mask))) + value + mask


def read_fields(fields: bytes) -> dict[bytes, bytes]:
    """Values by name. A masked field has a name of its own, so it is never mistaken for an exact one."""
    values, start, end = {}, 0, len(fields)
    while start < end:
        if start + 4 > end or (stop := start + 4 + fields[start + 3]) > end:
            raise Malformed("a field overruns its match")
        values[fields[start : start + 3]] = fields[start + 4 : stop]
        start = stop
    return values


def match(fields: bytes) -> bytes:
    return _TLV.pack(1, 4 + len(fields)) + fields + bytes((4 - len(fields)) % 8)


def read_match(data: bytes, start: int) -> tuple[bytes, int]:
    """The fields of the match at `start`, and where it ends."""
    _, length = unpack(_TLV, data, start)
    end = start + ((length + 7) & ~7)
    if length < 4 or end > len(data):
        raise Malformed(f"its match claims a length of {length}")
    return data[start + 4 : start + length], end


@lru_cache(maxsize=1024)
def output(port: int) -> bytes:
    return struct.pack("!HHIH6x", OUTPUT, 16, port, _WHOLE_FRAME)


def action(kind: int, argument: bytes = b"") -> bytes:
    return _padded(_TLV.pack(kind, (len(argument) + 11) & ~7) + argument)


def apply(*actions: bytes) -> bytes:
    return action(APPLY_ACTIONS, bytes(4) + b"".join(actions))


def read_actions(data: bytes, start: int = 0) -> list[tuple[int, bytes]]:
    """Each action's type and argument, without the padding and limits that a switch need not keep."""
    actions = []
    for item in records(data, start, length_at=2):
        kind = item[0] << 8 | item[1]
        size = 4 + item[7] if kind == SET_FIELD else {OUTPUT: 4, PUSH_VLAN: 2, POP_VLAN: 0}.get(kind, len(item))
        actions.append((kind, item[4 : 4 + size]))
    return actions


def read_instructions(data: bytes) -> dict[int, list[tuple[int, bytes]]]:
    """The actions to apply, and the argument of any other instruction, by type. Order and padding are left out."""
    instructions = {}
    for item in records(data, length_at=2):
        kind = item[0] << 8 | item[1]
        if content := read_actions(item, 8) if kind == APPLY_ACTIONS else [(kind, item[4:])]:
            instructions[kind] = content
    return instructions


def add_rule(rule: FlowEntry) -> Message:
    """Add a rule, or replace in one step the rule with the same match and priority."""
    flags = 0 if rule.timeout_s else _SEND_FLOW_REMOVED
    head = _FLOW_MOD.pack(rule.cookie, 0, rule.table, FLOW_ADD, 0, rule.timeout_s, rule.priority, ANY, ANY, ANY, flags)
    return FLOW_MOD, head + match(rule.fields) + rule.instructions


def delete_rule(rule: FlowEntry) -> Message:
    """Delete just this rule, and only while it still bears this cookie."""
    mask = (1 << 64) - 1
    head = _FLOW_MOD.pack(rule.cookie, mask, rule.table, FLOW_DELETE_STRICT, 0, 0, rule.priority, ANY, ANY, ANY, 0)
    return FLOW_MOD, head + match(rule.fields)


def request(kind: int, body: bytes = b"") -> Message:
    return MULTIPART_REQUEST, struct.pack("!H6x", kind) + body


def request_rules(cookie: int, mask: int, table: int = ALL_TABLES, fields: bytes = b"") -> Message:
    return request(FLOW_STATS, struct.pack("!B3xII4xQQ", table, ANY, ANY, cookie, mask) + match(fields))


def read_rules(reply: bytes) -> Iterator[tuple[FlowEntry, int, int]]:
    """Each rule in one part of a flow dump, with its counts of packets and bytes."""
    for item in records(reply, least=56):
        table, priority, idle_s, hard_s, cookie, packets, octets = _FLOW_STATS.unpack_from(item)
        fields, end = read_match(item, 48)
        yield FlowEntry(cookie, priority, fields, item[end:], hard_s or idle_s, table), packets, octets


def read_features(message: bytes) -> tuple[int, bool]:
    """The switch's dpid, and whether this connection is an auxiliary one."""
    dpid, auxiliary_id = unpack("!Q5xB", message, HEADER.size)
    return dpid, auxiliary_id != 0


def read_flow_removed(message: bytes) -> FlowEntry:
    cookie, priority, table = unpack("!QHxB", message, 8)
    return FlowEntry(cookie, priority, read_match(message, 48)[0], table=table)


def packet_out(port: int, data: bytes, actions_before: bytes = b"") -> Message:
    actions = actions_before + output(port)
    return PACKET_OUT, struct.pack("!IIH6x", ANY, CONTROLLER, len(actions)) + actions + data


def read_packet_in(message: bytes) -> tuple[int, int, bytes]:
    """The cookie of the rule that sent it, the port it came in by, and the frame."""
    (cookie,) = unpack("!Q", message, 16)
    fields, end = read_match(message, 24)
    port = read_fields(fields).get(IN_PORT, b"")
    if len(port) != 4:
        raise Malformed("it names no ingress port")
    return cookie, int.from_bytes(port), message[end + 2 :]


def offers_our_version(hello: bytes) -> bool:
    """Whether a switch that opens with this Hello can speak OpenFlow 1.3."""
    if hello[0] >= VERSION:
        for element in records(hello, HEADER.size, length_at=2, least=4):
            if element[:2] == b"\0\1":
                return bool(unpack("!I", element, 4)[0] >> VERSION & 1)
    return hello[0] >= VERSION


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)
