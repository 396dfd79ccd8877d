"""The counters of sessions' flows and meters, and of ports, from the wire."""

import struct
from dataclasses import dataclass, field

from forestcast.control.messages import ReadCounters
from forestcast.openflow import cookies, tables, wire
from forestcast.openflow.wire import Message
from forestcast.rules.entries import Match

_METER_WITH_ONE_BAND = struct.Struct("!I12xQ16xQ8x")
_PORT = struct.Struct("!I12xQ88x")


def request_counters(command: ReadCounters) -> list[Message]:
    if command.session is not None:
        requests = [tables.request_flows(command.session)]
    else:
        matches = [wire.field(wire.IN_PORT, port.to_bytes(4)) for port in command.in_ports] or [b""]
        requests = [wire.request_rules(cookies.UNTAGGED, cookies.KIND_MASK, fields=fields) for fields in matches]
    if command.meter_id is not None:
        requests.append(wire.request(wire.METER_STATS, struct.pack("!I4x", command.meter_id)))
    if command.with_ports:
        requests.append(wire.request(wire.PORT_STATS, struct.pack("!I4x", wire.ANY)))
    return requests


@dataclass
class CountersReader:
    """Gathers the parts of the answers to `request_counters`. A counter that the switch does not keep is left out."""

    flows: dict[Match, tuple[int, int]] = field(default_factory=dict)
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    sent: dict[int, int] = field(default_factory=dict)

    def read(self, kind: int, reply: bytes) -> None:
        if kind == wire.PORT_STATS:
            ports = (wire.unpack(_PORT, reply, start) for start in range(0, len(reply), _PORT.size))
            self.sent |= {port: packets for port, packets in ports if packets != wire.UNKNOWN_COUNT}
            return
        if kind == wire.METER_STATS:
            for item in wire.records(reply, length_at=4):
                if len(item) == _METER_WITH_ONE_BAND.size:
                    meter_id, taken, dropped = _METER_WITH_ONE_BAND.unpack(item)
                    if wire.UNKNOWN_COUNT not in (taken, dropped):
                        self.meters[meter_id] = taken, dropped
            return
        for rule, packets, octets in wire.read_rules(reply):
            if packets != wire.UNKNOWN_COUNT and (match := tables.read_session_match(rule)) is not None:
                other = self.flows.get(match := match.plain, (0, 0))  # A flow and its companion count as one.
                self.flows[match] = other[0] + packets, other[1] + (0 if octets == wire.UNKNOWN_COUNT else octets)
