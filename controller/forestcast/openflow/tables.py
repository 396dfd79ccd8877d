"""Sessions' flows, groups and meters, to the wire and back."""

import ipaddress
import socket
import struct
import sys
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from forestcast.openflow import cookies, wire
from forestcast.openflow.qos import NO_QOS, Qos
from forestcast.openflow.wire import FlowEntry, Message
from forestcast.rules.entries import (
    GROUP_IDS,
    Bucket,
    Chained,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Failover,
    Flow,
    Group,
    Match,
    PutFlow,
    PutGroup,
    PutMeter,
    Tables,
    Write,
)

BURST_S = 0.2
"""A meter lets this much of a stream through at once, which is room for a video key frame."""
LEAST_BURST_KBITS = 128

_ADD, _MODIFY, _DELETE = 0, 1, 2
_ALL, _FAST_FAILOVER = 0, 3
_CHAINING = 4
_KBPS, _BURST, _DROP_BAND = 1, 4, 1
_TAG_PRESENT = 0x1000
_MAX_METER_ID, _MOST_METERS = 0xFFFF0000, 0x10000
_POP = wire.action(wire.POP_VLAN)
_PUSH = wire.action(wire.PUSH_VLAN, wire.VLAN)
_MATCH_AT, _IPV4_GROUP, _TO_GROUP = 48, wire.IPV4_DST + b"\4", struct.pack("!HH", wire.GROUP, 8)
_FLOW_HEAD, _GROUP_HEAD = struct.Struct("!2xB9x6s6xI4s"), struct.Struct("!2xBxI")
_new = tuple.__new__
_ADDRESS_FIELDS = {wire.IPV4: (wire.IPV4_DST, wire.IPV4_SRC, 4), wire.IPV6: (wire.IPV6_DST, wire.IPV6_SRC, 16)}


@dataclass(frozen=True, slots=True)
class Meters:
    """What a switch's meters can do for Forestcast."""

    ids: range = range(0)
    bursts: bool = False


def read_meter_features(reply: bytes) -> Meters:
    """Claim the top of the switch's ids, and at most half, since other applications count from 1."""
    most, bands, capabilities = wire.unpack("!III", reply)
    if not (bands >> _DROP_BAND & 1 and capabilities & _KBPS):
        return Meters()
    most = min(most, _MAX_METER_ID)
    return Meters(range(max(most // 2, most - _MOST_METERS) + 1, most + 1), bool(capabilities & _BURST))


def read_max_groups(reply: bytes) -> int:
    """How many groups of type ALL the switch holds."""
    types, _, most = wire.unpack("!III", reply)
    return most if types >> _ALL & 1 else 0


def read_max_failovers(reply: bytes) -> int:
    """How many fast-failover groups the switch holds. They are of use only if a bucket may point at one."""
    types, capabilities, most = wire.unpack("!II12xI", reply)
    return most if types >> _FAST_FAILOVER & 1 and capabilities & _CHAINING else 0


def encode(write: Write, meters: Meters, qos: Qos = NO_QOS) -> Message:
    match write:
        case PutFlow(flow):
            return wire.add_rule(_rule(flow, _instructions(flow.match.vid is not None, flow.group_id, flow.meter_id)))
        case DeleteFlow(flow):
            return wire.delete_rule(_rule(flow))
        case PutGroup(group_id, group, exists):
            if isinstance(group, Failover):
                kind = _FAST_FAILOVER
                buckets = _bucket(group.working, qos, group.working_port) + _bucket(
                    group.detour, qos, group.detour_port
                )
            else:
                kind, buckets = _ALL, b"".join([_bucket(bucket, qos) for bucket in group])
            return wire.GROUP_MOD, struct.pack("!HBxI", _MODIFY if exists else _ADD, kind, group_id) + buckets
        case DeleteGroup(group_id):
            return wire.GROUP_MOD, struct.pack("!HBxI", _DELETE, _ALL, group_id)
        case PutMeter(meter_id, kbps, exists):
            kbps = min(kbps, wire.ANY)
            flags, burst = (
                (_KBPS | _BURST, max(int(kbps * BURST_S), LEAST_BURST_KBITS)) if meters.bursts else (_KBPS, 0)
            )
            command = _MODIFY if exists else _ADD
            return wire.METER_MOD, struct.pack("!HHIHHII4x", command, flags, meter_id, _DROP_BAND, 16, kbps, burst)
        case DeleteMeter(meter_id):
            return wire.METER_MOD, struct.pack("!HHI", _DELETE, 0, meter_id)


def request_flows(session: int | None = None) -> Message:
    if session is None:
        return wire.request_rules(cookies.SESSION, cookies.SESSION_KINDS_MASK)
    return wire.request_rules(cookies.SESSION | session, cookies.SESSION_KINDS_MASK | cookies.NUMBER_MASK)


def request_tables(meters: Meters) -> list[Message]:
    requests = [request_flows(), wire.request(wire.GROUP_DESC)]
    return [*requests, wire.request(wire.METER_CONFIG, struct.pack("!I4x", wire.ANY))] if meters.ids else requests


def is_session_rule(rule: FlowEntry) -> bool:
    return rule.cookie & cookies.SESSION_KINDS_MASK == cookies.SESSION


def read_session_match(rule: FlowEntry) -> Match | None:
    """What a session's rule matches, or None if Forestcast could not have put it there."""
    if not is_session_rule(rule) or rule.table != 0 or rule.priority != cookies.SESSION_PRIORITY:
        return None
    return _read_match(rule.fields, rule.cookie & cookies.KIND_MASK == cookies.TAGGED)


@lru_cache(maxsize=1024)
def _read_match(fields: bytes, inside: bool) -> Match | None:
    """Cached, like the readers below, since the same few turn up on many switches.

    The caches are small because sessions come and go: large ones would go on filling with the dead for a long time.
    """
    values = wire.read_fields(fields)
    layout = _ADDRESS_FIELDS.get(values.pop(wire.ETH_TYPE, b""))
    if layout is None:
        return None
    destination, origin, size = layout
    port, vlan = values.pop(wire.IN_PORT, b""), values.pop(wire.VLAN_VID, b"")
    group, source = values.pop(destination, b""), values.pop(origin, None)
    if values or (len(port), len(vlan), len(group)) != (4, 2, size) or (source is not None and len(source) != size):
        return None
    vid = int.from_bytes(vlan) & 0xFFF if any(vlan) else None
    if inside and not vid:
        return None
    tag, own_vlan = (vid, None) if inside else (None, vid)
    return Match(int.from_bytes(port), tag, _text(group), _text(source) if source else None, own_vlan)


@dataclass
class TablesReader:
    """Gathers the parts of the answers to `request_tables`."""

    meter_ids: range
    group_ids: range = GROUP_IDS
    qos: Qos = NO_QOS
    flows: list[Flow] = field(default_factory=list)
    groups: dict[int, Group] = field(default_factory=dict)
    meters: dict[int, int] = field(default_factory=dict)
    foreign_groups: int = 0
    strays: list[FlowEntry] = field(default_factory=list)
    """Rules with a session's cookie that no `Flow` can describe, so that the core could never remove them."""
    _shapes: dict[object, tuple[Any, ...]] = field(default_factory=dict)
    _known_groups: dict[tuple[int, bytes], Group] = field(default_factory=dict)

    def read(self, kind: int, reply: bytes) -> None:
        if kind == wire.FLOW_STATS:
            self._read_flows(reply)
        elif kind == wire.GROUP_DESC:
            self._read_groups(reply)
        elif kind == wire.METER_CONFIG:
            for item in wire.records(reply):
                if (meter_id := int.from_bytes(item[4:8])) in self.meter_ids:
                    plain = len(item) == 24 and item[3] & _KBPS and item[9] == _DROP_BAND
                    self.meters[meter_id] = int.from_bytes(item[12:16]) if plain else 0

    def _read_groups(self, reply: bytes) -> None:
        groups, ids, known = self.groups, self.group_ids, self._known_groups
        for item in wire.records(reply):
            kind, group_id = _GROUP_HEAD.unpack_from(item)
            if group_id not in ids:
                self.foreign_groups += 1
            elif (group := known.get(key := (kind, item[8:]))) is not None:
                groups[group_id] = group
            else:
                groups[group_id] = known[key] = _read_group(*key, self.qos)

    def _read_flows(self, reply: bytes) -> None:
        """Most flows differ from one that has been read only in their session, their IPv4 group and their group id."""
        shapes, add = self._shapes, self.flows.append
        for item in wire.records(reply, least=56):
            before, marker, after = item.partition(_IPV4_GROUP)
            table, rank, kind, session = _FLOW_HEAD.unpack_from(item)
            if (like := shapes.get(shape := (table, rank, kind, before[_MATCH_AT:], after[4:-4]))) is not None:
                in_port, tag, source, vlan, meter_id = like
                match = _new(Match, (in_port, tag, _text(after[:4]), source, vlan))
                add(_new(Flow, (_number(session), match, int.from_bytes(after[-4:]), meter_id)))
            elif flow := self._read_flow(item):
                in_port, tag, group, source, vlan = flow.match
                is_plain = len(before) > _MATCH_AT and marker not in after and ":" not in group
                if is_plain and after[-8:-4] == _TO_GROUP and flow.group_id == int.from_bytes(after[-4:]):
                    shapes[shape] = in_port, tag, source, vlan, flow.meter_id

    def _read_flow(self, item: bytes) -> Flow | None:
        ((rule, _, _),) = wire.read_rules(item)
        if (match := read_session_match(rule)) is not None:
            self.flows.append(flow := _read_flow(rule, match))
            return flow
        if is_session_rule(rule):
            self.strays.append(rule)
        return None

    def tables(self) -> Tables:
        return Tables(tuple(self.flows), self.groups, self.meters, self.foreign_groups)


def _rule(flow: Flow, instructions: bytes = b"") -> FlowEntry:
    port, tag, group, source, _ = flow.match
    cookie = (cookies.UNTAGGED if tag is None else cookies.TAGGED) | flow.session
    fields = wire.IN_PORT + b"\4" + port.to_bytes(4) + _vlan_field(flow.match.vid) + _address_fields(group, source)
    return FlowEntry(cookie, cookies.SESSION_PRIORITY, fields, instructions)


@lru_cache(maxsize=1024)
def _address_fields(group: str, source: str | None) -> bytes:
    ethertype, family = (wire.IPV6, socket.AF_INET6) if ":" in group else (wire.IPV4, socket.AF_INET)
    destination, origin, _ = _ADDRESS_FIELDS[ethertype]
    fields = wire.field(wire.ETH_TYPE, ethertype) + wire.field(destination, socket.inet_pton(family, group))
    return fields + wire.field(origin, socket.inet_pton(family, source)) if source else fields


@lru_cache(maxsize=1024)
def _vlan_field(tag: int | None) -> bytes:
    return wire.field(wire.VLAN_VID, (0 if tag is None else _TAG_PRESENT | tag).to_bytes(2))


@lru_cache(maxsize=1024)
def _instructions(tagged: bool, group_id: int | None, meter_id: int | None) -> bytes:
    actions = _POP if tagged else b""
    if group_id is not None:
        actions += struct.pack("!HHI", wire.GROUP, 8, group_id)
    meter = b"" if meter_id is None else wire.action(wire.METER, meter_id.to_bytes(4))
    return meter + wire.apply(actions)


def _read_flow(rule: FlowEntry, match: Match) -> Flow:
    group_id, meter_id = _read_targets(match.vid is not None, rule.instructions)
    return Flow(rule.cookie & cookies.NUMBER_MASK, match, None if rule.timeout_s else group_id, meter_id)


@lru_cache(maxsize=1024)
def _read_targets(tagged: bool, data: bytes) -> tuple[int | None, int | None]:
    """The group, unless the instructions are not just those of `_instructions`; and the meter."""
    instructions = wire.read_instructions(data)
    meter = instructions.pop(wire.METER, None)
    *first, (last, argument) = instructions.pop(wire.APPLY_ACTIONS, [(wire.OUTPUT, b"")])
    usual = first == ([(wire.POP_VLAN, b"")] if tagged else []) and last == wire.GROUP
    group_id = int.from_bytes(argument) if usual and not instructions else None
    return group_id, int.from_bytes(meter[0][1]) if meter else None


@lru_cache(maxsize=1024)
def _bucket(bucket: Bucket | Chained, qos: Qos, watched_port: int = wire.ANY) -> bytes:
    if isinstance(bucket, Chained):
        actions = struct.pack("!HHI", wire.GROUP, 8, bucket.group_id)
    else:
        tagging = b"" if bucket.tag is None else _PUSH + wire.action(wire.SET_FIELD, _vlan_field(bucket.tag))
        actions = tagging + qos.actions(bucket.tag is not None) + wire.output(bucket.port)
    return struct.pack("!HHII4x", 16 + len(actions), 0, watched_port, wire.ANY) + actions


@lru_cache(maxsize=4096)
def _read_group(kind: int, data: bytes, qos: Qos) -> Group:
    if kind not in (_ALL, _FAST_FAILOVER):
        return ()
    items = list(wire.records(data, least=16))
    buckets = [_read_bucket(item, qos) for item in items]
    if kind == _ALL:
        return tuple(filter(None, buckets)) if all(buckets) else ()
    match buckets:
        case [Bucket() as working, Bucket() as detour] if all(int.from_bytes(i[8:12]) == wire.ANY for i in items):
            return Failover(working, int.from_bytes(items[0][4:8]), detour, int.from_bytes(items[1][4:8]))
    return ()


def _read_bucket(item: bytes, qos: Qos) -> Bucket | Chained | None:
    actions = wire.read_actions(item, 16)
    if len(actions) == 1 and actions[0][0] == wire.GROUP:
        return Chained(int.from_bytes(actions[0][1]))
    match qos.without(actions):
        case [(wire.OUTPUT, port)]:
            return Bucket(int.from_bytes(port), None)
        case [(wire.PUSH_VLAN, wire.VLAN), (wire.SET_FIELD, vlan), (wire.OUTPUT, port)] if vlan[:3] == wire.VLAN_VID:
            return Bucket(int.from_bytes(port), int.from_bytes(vlan[4:]) & 0xFFF)
    return None


@lru_cache(maxsize=1 << 14)
def _number(session: bytes) -> int:
    return int.from_bytes(session)


@lru_cache(maxsize=1 << 14)
def _text(address: bytes) -> str:
    return sys.intern(socket.inet_ntoa(address) if len(address) == 4 else str(ipaddress.ip_address(address)))
