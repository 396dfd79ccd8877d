"""One switch's tables, and its answers to a controller."""

import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

CONTROLLER, LOCAL, IN_PORT = 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFF8
NO_COOKIE = (1 << 64) - 1
FLOW_MOD, GROUP_MOD, BARRIER, METER_MOD = 14, 15, 20, 29
EQUAL, MASTER, SLAVE = 1, 2, 3
ROLE = struct.Struct("!I4xQ")
HEADER = struct.Struct("!BBHI")


class Flow(NamedTuple):
    cookie: int
    priority: int
    match: bytes
    """The whole match structure, padding included."""
    instructions: bytes
    flags: int = 0
    timeout_s: int = 0
    table: int = 0

    @property
    def key(self) -> tuple[int, int, bytes]:
        return self.table, self.priority, self.match


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(4, kind, 8 + len(body), xid) + body


def packet_in(port: int, frame: bytes, cookie: int = NO_COOKIE) -> bytes:
    head = struct.pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, cookie, 1, 12, 0x80000004, port)
    return message(10, 0, head + frame)


def items(data: bytes, length_at: int = 2) -> Iterator[bytes]:
    """Instructions or actions; buckets with `length_at=0`."""
    while data:
        length = int.from_bytes(data[length_at : length_at + 2])
        yield data[:length]
        data = data[length:]


def fields(match: bytes) -> dict[int, bytes]:
    """OXM values, with their masks, by field number."""
    found, rest = {}, match[4 : int.from_bytes(match[2:4])]
    while rest:
        found[rest[2] >> 1], rest = rest[4 : 4 + rest[3]], rest[4 + rest[3] :]
    return found


class Roles:
    """Which of a switch's connections is its master, and which are slaves. The others are equal, and may write."""

    def __init__(self) -> None:
        self.master: object = None
        self.slaves: set[object] = set()
        self.generation: int | None = None

    def request(self, connection: object, role: int, generation: int) -> tuple[int, int] | None:
        """The role and the generation id to answer with, or None if the request is stale."""
        if role in (MASTER, SLAVE):
            if self.generation is not None and (generation - self.generation) >> 63 & 1:
                return None
            self.generation = generation
        if role == MASTER:
            self.slaves = (self.slaves | {self.master}) - {connection, None}
            self.master = connection
        elif role == SLAVE:
            self.slaves.add(connection)
        role = SLAVE if connection in self.slaves else MASTER if connection is self.master else EQUAL
        return role, (1 << 64) - 1 if self.generation is None else self.generation


class Switch:
    def __init__(self, dpid: int, ports: int, transmit: Callable[["Switch", int, bytes], None]) -> None:
        self.dpid, self.ports = dpid, dict.fromkeys(range(1, ports + 1), True)
        self.flows: dict[tuple[int, int, bytes], Flow] = {}
        self.groups: dict[int, bytes] = {}
        self.meters: dict[int, bytes] = {}
        self.changes, self.written_at = 0, 0.0
        self.record: list[bytes] | None = None
        """When a list, it gets every change and barrier."""
        self.refused: dict[int, tuple[int, int]] = {}
        """The error type and code with which to answer a type of message."""
        self.has_features = True
        self.roles = Roles()
        self._transmit = transmit
        self._index: dict[tuple[int, int, bytes], tuple[int, int, bytes]] = {}
        self._unindexed: list[Flow] = []
        self._kinds_at, self._kinds = (0, 0), set[int]()
        self._users: Counter[tuple[int, int]] = Counter()

    def answer(self, kind: int, xid: int, data: bytes, connection: object = None) -> bytes:
        if connection in self.roles.slaves and kind in (13, FLOW_MOD, GROUP_MOD, METER_MOD):
            return _error(xid, 1, 10, data)
        if kind == 13:
            return self._packet_out(data)
        if kind in self.refused:
            return _error(xid, *self.refused[kind], data)
        if kind in (FLOW_MOD, GROUP_MOD, METER_MOD, BARRIER) and self.record is not None:
            self.record.append(data)
        if kind in (FLOW_MOD, GROUP_MOD, METER_MOD):
            self.changes += 1
            return self._flow_mod(xid, data) if kind == FLOW_MOD else self._entry_mod(kind, xid, data)
        if kind == 24:
            reply = self.roles.request(connection, *ROLE.unpack_from(data, 8))
            return message(25, xid, ROLE.pack(*reply)) if reply else _error(xid, 11, 0, data)
        if kind == 18:
            return self._multipart(xid, data)
        if kind == 5:
            return message(6, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0x4F, 0))
        return message(kind + 1, xid, data[8:]) if kind in (2, BARRIER) else b""

    def index(self) -> None:
        """Prepare for `look_up`. This waits until it is needed, so that it slows no write."""
        for flow in self._unindexed:
            if group_of(flow) is not None:
                match = fields(flow.match)
                self._index[int.from_bytes(match[0]), int.from_bytes(match[6]), match[12]] = flow.key
        self._unindexed.clear()

    def look_up(self, port: int, tag: int, address: bytes) -> Flow | None:
        """The flow that sends an IPv4 stream to a group."""
        self.index()
        return self.flows.get(self._index.get((port, tag, address), (0, 0, b"")))

    def set_port(self, number: int, up: bool) -> bytes:
        self.ports[number] = up
        return message(12, 0, b"\2" + bytes(7) + self._describe(number))

    def remove(self, flow: Flow) -> bytes:
        del self.flows[flow.key]
        self._users.subtract(target for target in _targets(flow) if target in self._users)
        head = struct.pack("!QHBB28x", flow.cookie, flow.priority, 2, flow.table)
        return message(11, 0, head + flow.match) if flow.flags & 1 else b""

    def _describe(self, number: int) -> bytes:
        name, down = (f"s{self.dpid}", True) if number == LOCAL else (f"eth{number}", not self.ports[number])
        return struct.pack("!I4x6s2x16sII16xII", number, b"\2" * 6, name.encode(), 0, down, 10_000_000, 0)

    def _packet_out(self, data: bytes) -> bytes:
        end = 24 + int.from_bytes(data[16:18])
        port = int.from_bytes(data[28:32])
        if port == CONTROLLER:
            return packet_in(CONTROLLER, data[end:])
        self._transmit(self, port, data[end:])
        return b""

    def _flow_mod(self, xid: int, data: bytes) -> bytes:
        flow, mask, command = read_flow(data), int.from_bytes(data[16:24]), data[25]
        if command == 4:
            held = self.flows.get(flow.key)
            return self.remove(held) if held and held.cookie & mask == flow.cookie & mask else b""
        if command != 0:
            return _error(xid, 5, 6, data)
        if (group := group_of(flow)) is not None and group not in self.groups:
            return _error(xid, 2, 9, data)
        if (meter := meter_of(flow)) is not None and meter not in self.meters:
            return _error(xid, 12, 3, data)
        if (replaced := self.flows.get(flow.key)) is not None:
            self._users.subtract(_targets(replaced))
        self._users.update(_targets(flow))
        self.flows[flow.key] = flow
        self.written_at = time.monotonic()
        self._unindexed.append(flow)
        return b""

    def _entry_mod(self, kind: int, xid: int, data: bytes) -> bytes:
        table, family, unknown = (self.groups, 6, 8) if kind == GROUP_MOD else (self.meters, 12, 3)
        command, number = data[9], int.from_bytes(data[12:16])
        if command == 2:
            table.pop(number, None)
            # To search every flow each time would stall the whole network when old rules are swept.
            flows = list(self.flows.values()) if self._users.pop((kind, number), 0) > 0 else []
            return b"".join(self.remove(flow) for flow in flows if (kind, number) in _targets(flow))
        if (number in table) != (command == 1):
            return _error(xid, family, unknown if command else int(kind == METER_MOD), data)
        table[number] = (len(data) - 8).to_bytes(2) + data[10:]
        self.written_at = time.monotonic()
        return b""

    def _cookie_kinds(self) -> set[int]:
        """The upper halves of the flows' cookies. All switches share one core, which cannot search in vain so often."""
        if self._kinds_at != (state := (self.changes, len(self.flows))):
            self._kinds_at, self._kinds = state, {flow.cookie >> 32 for flow in self.flows.values()}
        return self._kinds

    def _multipart(self, xid: int, data: bytes) -> bytes:
        subject = int.from_bytes(data[8:10])
        if subject == 1:
            cookie, mask = struct.unpack_from("!QQ", data, 32)
            table, field = data[16], data[52 : 48 + int.from_bytes(data[50:52])]  # It can select by one field.
            may_match = any(not (held << 32 ^ cookie) & mask >> 32 << 32 for held in self._cookie_kinds())
            flows = [flow for flow in self.flows.values() if flow.cookie & mask == cookie & mask] if may_match else []
            entries = [_flow_stats(flow) for flow in flows if table in (flow.table, 0xFF) and field in flow.match]
        elif subject == 13:
            entries = [self._describe(number) for number in (*self.ports, LOCAL)]
        elif subject in (7, 10):
            entries = list((self.groups if subject == 7 else self.meters).values())
        elif subject == 8 and self.has_features:
            entries = [struct.pack("!II4I16x", 0xF, 0x7, *[100_000] * 4)]
        elif subject == 11 and self.has_features:
            entries = [struct.pack("!IIIBB2x", 4096, 2, 0xF, 1, 0)]
        else:
            return _error(xid, 1, 2, data)
        parts = [bytearray()]
        for entry in entries:
            if len(parts[-1]) + len(entry) > 65000:
                parts.append(bytearray())
            parts[-1] += entry
        return b"".join(message(19, xid, struct.pack("!HH4x", subject, p is not parts[-1]) + p) for p in parts)


def read_flow(flow_mod: bytes) -> Flow:
    cookie, timeout_s, priority, flags = struct.unpack_from("!Q12xHH12xH", flow_mod, 8)
    end = 48 + (int.from_bytes(flow_mod[50:52]) + 7) // 8 * 8
    return Flow(cookie, priority, flow_mod[48:end], flow_mod[end:], flags, timeout_s, flow_mod[24])


def group_of(flow: Flow) -> int | None:
    return int.from_bytes(flow.instructions[-4:]) if flow.instructions[-8:-4] == b"\0\x16\0\x08" else None


def meter_of(flow: Flow) -> int | None:
    return int.from_bytes(flow.instructions[4:8]) if flow.instructions[:2] == b"\0\6" else None


def branches(group: bytes) -> Iterator[tuple[int, int]]:
    """Each bucket's port, and the VLAN_VID that it sets or 0."""
    for bucket in items(group[8:], length_at=0):
        actions = {action[1]: action for action in items(bucket[16:])}
        yield int.from_bytes(actions[0][4:8]), int.from_bytes(actions.get(25, b"")[8:10])


def _targets(flow: Flow) -> list[tuple[int, int]]:
    """The group and the meter whose deletion takes the flow along."""
    return [(kind, n) for kind, n in ((GROUP_MOD, group_of(flow)), (METER_MOD, meter_of(flow))) if n is not None]


def _flow_stats(flow: Flow) -> bytes:
    length = 48 + len(flow.match) + len(flow.instructions)
    head = struct.pack("!HB9xHHHH4xQ16x", length, flow.table, flow.priority, 0, flow.timeout_s, flow.flags, flow.cookie)
    return head + flow.match + flow.instructions


def _error(xid: int, family: int, code: int, request: bytes) -> bytes:
    return message(1, xid, struct.pack("!HH", family, code) + request[:64])
