"""Samples the multicast that no session claims, at a rate that one meter in each switch holds down."""

import struct
from ipaddress import ip_address

from forestcast.control.observation.frames import Sample
from forestcast.openflow import cookies, wire
from forestcast.openflow.wire import FlowEntry, Message, field

SAMPLES_PER_S = 20
REST_S = 8
"""How long a stream that goes on and on is left out, so that a heavy one cannot crowd out a light one."""
_KNOWN_AFTER_S, _FORGOTTEN_AFTER_S = 2, 30
_MOST_KNOWN = SAMPLES_PER_S * _FORGOTTEN_AFTER_S
_SAMPLE_BYTES = 128
_LEAST_METERS = 4
_ADD, _MODIFY = 0, 1
_KBPS, _PKTPS, _BURST, _DROP_BAND = 1, 2, 4, 1
_KBITS_PER_PACKET = 12
_TAG_PRESENT = 0x1000


class Sampler:
    """One switch's sampling. Without a meter there is none, and unclaimed multicast is only dropped."""

    def __init__(self) -> None:
        self.meter_id: int | None = None
        self._meter = b""
        self._held: bytes | None = None
        self._seen: dict[tuple[int, Sample], tuple[float, float]] = {}
        """When each stream was first and last sampled, the one that was sampled longest ago first."""

    def take_meter(self, ids: range, features: bytes) -> range:
        """Take the last of Forestcast's meter ids, and return those that are left for sessions."""
        if len(ids) < _LEAST_METERS:
            return ids
        (able,) = wire.unpack("!8xI", features)
        unit, rate = (_PKTPS, SAMPLES_PER_S) if able & _PKTPS else (_KBPS, SAMPLES_PER_S * _KBITS_PER_PACKET)
        self.meter_id = ids[-1]
        burst = rate if able & _BURST else 0
        self._meter = struct.pack("!HIHHII4x", unit | able & _BURST, self.meter_id, _DROP_BAND, 16, rate, burst)
        return ids[:-1]

    def instructions(self) -> bytes:
        """For the rules that end unclaimed multicast."""
        if self.meter_id is None:
            return b""
        to_controller = struct.pack("!HHIH6x", wire.OUTPUT, 16, wire.CONTROLLER, _SAMPLE_BYTES)
        return wire.action(wire.METER, self.meter_id.to_bytes(4)) + wire.apply(to_controller)

    def requests(self) -> list[Message]:
        """For all meters, since a switch may answer a question for one that it lacks with an error."""
        return [] if self.meter_id is None else [wire.request(wire.METER_CONFIG, struct.pack("!I4x", wire.ANY))]

    def read(self, _kind: int, reply: bytes) -> None:
        """Take a part of the answer to `requests`."""
        for item in wire.records(reply):
            if int.from_bytes(item[4:8]) == self.meter_id:
                self._held = item[2:]

    def corrections(self) -> list[Message]:
        """The write that puts the meter right, going by the answer just read."""
        held, self._held = self._held, None
        if held == self._meter or self.meter_id is None:
            return []
        return [(wire.METER_MOD, (_ADD if held is None else _MODIFY).to_bytes(2) + self._meter)]

    def heard(self, port: int, sample: Sample, now: float) -> list[Message]:
        """Note a sample. If its stream is well known by now, returns the rule that gives it a rest."""
        first_at, last_at = self._seen.pop((port, sample), (now, now))
        if now - last_at > _FORGOTTEN_AFTER_S:
            first_at = now
        self._seen[port, sample] = first_at, now
        if len(self._seen) > _MOST_KNOWN:
            del self._seen[next(iter(self._seen))]
        return [wire.add_rule(_resting(port, sample))] if now - first_at >= _KNOWN_AFTER_S else []


def _resting(port: int, sample: Sample) -> FlowEntry:
    """It ranks below sessions, so one that claims the stream gets it at once."""
    group, source = ip_address(sample.group).packed, ip_address(sample.source).packed
    ethertype, to, sender = (
        (wire.IPV4, wire.IPV4_DST, wire.IPV4_SRC) if len(group) == 4 else (wire.IPV6, wire.IPV6_DST, wire.IPV6_SRC)
    )
    vid = 0 if sample.vlan is None else _TAG_PRESENT | sample.vlan
    fields = field(wire.IN_PORT, port.to_bytes(4)) + field(wire.VLAN_VID, vid.to_bytes(2))
    fields += field(wire.ETH_TYPE, ethertype) + field(to, group) + field(sender, source)
    return FlowEntry(cookies.RESTING, cookies.RESTING_PRIORITY, fields, b"", REST_S)
