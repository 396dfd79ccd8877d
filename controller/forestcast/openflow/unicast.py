"""Unicast's rules and frames on one switch, to the wire and back."""

import logging
import struct
from collections.abc import Callable
from functools import lru_cache

from forestcast.control.messages import PacketIn
from forestcast.discovery.pacing import Allowance
from forestcast.discovery.wire import OWN_MAC
from forestcast.openflow import cookies, floods, standing, wire
from forestcast.openflow.channel import Channel
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.exchanges import Exchanges
from forestcast.openflow.wire import FlowEntry, field
from forestcast.unicast import rules
from forestcast.unicast.messages import Missed, ReadRules, RulesRead, RulesWritten, UnicastCommand, UnicastEvent
from forestcast.unicast.rules import Actions, Match

log = logging.getLogger(__name__)

_GOTO_TABLE, _WRITE_METADATA = 1, 2
_METADATA = bytes((0x80, 0, 2 << 1))
_ICMPV6 = field(wire.IP_PROTO, bytes([58]))
_REQUEST = wire.request_rules(cookies.UNICAST, cookies.KIND_MASK)
_SENDS = {
    rules.ADMIT: "frames from new addresses",
    rules.WATCH: standing.Traffic.NEIGHBOUR.value,
    rules.DELIVER: "frames for unknown addresses",
    rules.ROUTE: "frames without a route",
}


def owns(cookie: int) -> bool:
    return cookie & cookies.KIND_MASK == cookies.UNICAST


class UnicastTables:
    def __init__(
        self, channel: Channel, exchanges: Exchanges, config: OpenFlowConfig, report: Callable[[UnicastEvent], None]
    ) -> None:
        self._channel, self._exchanges, self._config, self._report = channel, exchanges, config, report
        self._allowances: dict[Match, Allowance] = {}
        self._blocked_until: dict[Match, float] = {}

    def carry_out(self, command: UnicastCommand) -> None:
        if isinstance(command, ReadRules):
            self._read(command.dpid)
            return
        removals = [wire.delete_rule(encode(match, rules.DROP)) for match in command.remove]
        # The later tables first, so that a frame which is let in finds its way out.
        additions = [wire.add_rule(encode(*rule)) for rule in sorted(command.put.items(), key=lambda r: -r[0].table)]
        batch = [*removals, wire.BARRIER, *additions] if removals and additions else removals + additions
        self._exchanges.ask(batch, lambda refusal: self._report(RulesWritten(command.dpid, refusal is not None)))

    def remove_rules(self) -> None:
        """Those that a controller with unicast has left."""
        left: list[wire.Message] = []

        def read(_kind: int, reply: bytes) -> None:
            left.extend(wire.delete_rule(entry) for entry, _, _ in wire.read_rules(reply))

        def conclude(_refusal: str | None) -> None:
            if left:
                log.info("%s: removing %d unicast rules, as unicast is off", self._channel, len(left))
                self._exchanges.tell(left)

        self._exchanges.ask([_REQUEST], conclude, read)

    def take_packet(self, cookie: int, packet: PacketIn) -> PacketIn | Missed | None:
        """A copy for discovery, a frame that was not forwarded, or None if its port is over its rate limit."""
        table = cookie & cookies.NUMBER_MASK
        if table not in _SENDS or not self._within_limit(table, packet):
            return None
        if table == rules.WATCH:
            return packet
        return Missed(packet, table, standing.classify(packet.frame) is standing.Traffic.NEIGHBOUR)

    def _within_limit(self, table: int, packet: PacketIn) -> bool:
        now, rate, seconds = packet.received_at, self._config.flood_packets_per_s, self._config.flood_muzzle_s
        is_probe = packet.frame[6:12] == OWN_MAC
        match, actions = rules.block_probes(packet.port) if is_probe else rules.block(table, packet.port)
        allowance = self._allowances.setdefault(match, Allowance(rate, rate * floods.BURST_S))
        if allowance.left(now) >= 1:
            allowance.spend(1)
            return True
        if now >= self._blocked_until.get(match, now):
            self._blocked_until[match] = now + seconds
            block = encode(match, actions)._replace(cookie=cookies.BLOCK, timeout_s=seconds)
            self._exchanges.tell([wire.add_rule(block)])
            kind = "loop probes" if is_probe else _SENDS[table]
            self._channel.complain(f"port {packet.port} floods the controller with {kind}: blocked for {seconds} s")
        return False

    def _read(self, dpid: int) -> None:
        reading, strays = RulesRead(dpid, {}, {}), []

        def read(_kind: int, reply: bytes) -> None:
            for entry, packets, _ in wire.read_rules(reply):
                if (match := read_match(entry)) is None or (actions := _read_actions(entry.instructions)) is None:
                    strays.append(entry)
                else:
                    reading.rules[match], reading.packets[match] = actions, packets

        def conclude(refusal: str | None) -> None:
            if strays:
                log.warning("%s: removing %d altered unicast rules", self._channel, len(strays))
                self._exchanges.tell([wire.delete_rule(entry) for entry in strays])
            if refusal is None:
                self._report(reading)

        self._exchanges.ask([_REQUEST], conclude, read)


def encode(match: Match, actions: Actions) -> FlowEntry:
    """The cookie names the table, and so tells why a frame has come to the controller."""
    cookie = cookies.UNICAST | match.table
    return FlowEntry(cookie, match.priority, _fields(match), _instructions(actions), table=match.table)


def read_match(entry: FlowEntry) -> Match | None:
    """None for a rule that `encode` could not have written."""
    values = wire.read_fields(entry.fields)

    def number(name: bytes) -> int | None:
        return int.from_bytes(values[name]) if name in values else None

    destination = values.get(wire.ETH_DST) or values.get(wire.ETH_DST[:2] + bytes([wire.ETH_DST[2] | 1]))
    match = Match(
        entry.table,
        entry.priority,
        number(wire.IN_PORT),
        values.get(wire.ETH_SRC),
        destination,
        number(wire.ETH_TYPE),
        number(wire.ICMPV6_TYPE),
        number(_METADATA),
    )
    try:
        same = wire.read_fields(_fields(match)) == values
    except OverflowError:
        return None
    return match if same and entry.cookie == cookies.UNICAST | entry.table and not entry.timeout_s else None


@lru_cache(maxsize=4096)
def _fields(match: Match) -> bytes:
    def number(name: bytes, value: int | None, size: int) -> bytes:
        return b"" if value is None else field(name, value.to_bytes(size))

    return (
        number(wire.IN_PORT, match.port, 4)
        + number(_METADATA, match.dpid, 8)
        + (field(wire.ETH_DST, match.destination[:6], match.destination[6:]) if match.destination else b"")
        + (field(wire.ETH_SRC, match.source) if match.source else b"")
        + number(wire.ETH_TYPE, match.ethertype, 2)
        + (b"" if match.icmpv6_type is None else _ICMPV6 + number(wire.ICMPV6_TYPE, match.icmpv6_type, 1))
    )


@lru_cache(maxsize=1024)
def _instructions(actions: Actions) -> bytes:
    instructions = wire.apply(*map(wire.output, actions.outputs)) if actions.outputs else b""
    if actions.dpid is not None:
        instructions += wire.action(_WRITE_METADATA, struct.pack("!4xQq", actions.dpid, -1))
    if actions.goto is not None:
        instructions += wire.action(_GOTO_TABLE, bytes([actions.goto]))
    return instructions


@lru_cache(maxsize=1024)
def _read_actions(data: bytes) -> Actions | None:
    found = wire.read_instructions(data)
    actions = Actions(
        tuple(int.from_bytes(argument[:4]) for _, argument in found.get(wire.APPLY_ACTIONS, ())),
        found[_GOTO_TABLE][0][1][0] if _GOTO_TABLE in found else None,
        int.from_bytes(found[_WRITE_METADATA][0][1][4:12]) if _WRITE_METADATA in found else None,
    )
    return actions if wire.read_instructions(_instructions(actions)) == found else None
