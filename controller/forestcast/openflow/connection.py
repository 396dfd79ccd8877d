"""One switch, from its handshake to its last message: OpenFlow in one direction, the core's events in the other."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import eventlet

from forestcast.control import messages as core
from forestcast.discovery.facts import Port
from forestcast.openflow import cookies, standing, tables, wire
from forestcast.openflow.channel import OUR_XIDS, Channel
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.exchanges import Exchanges, describe_error
from forestcast.openflow.floods import FloodGuard, Verdict
from forestcast.openflow.standing import Traffic
from forestcast.openflow.wire import Malformed, Message
from forestcast.rules.entries import Match

log = logging.getLogger(__name__)

MAX_BACKLOG_BYTES = 4 << 20
"""Stop reading from a switch while this much of what it sent still waits for the core."""
_BYTES_PER_MESSAGE = 1024

_PORT_DOWN = _LINK_DOWN = 1
_ANSWERS = {wire.ERROR, wire.MULTIPART_REPLY, wire.BARRIER_REPLY}


class Owner(Protocol):
    """The green thread that owns the core."""

    def post(self, work: Callable[[], None]) -> None:
        """Have `work` run on that thread, in order of posting."""

    def post_packet(self, packet: core.PacketIn) -> None:
        """Have a frame handled ahead of other work."""

    def handle(self, event: core.Event) -> None:
        """Give the core an event. Only for posted work."""


class SwitchConnection:
    """`take`, `port_changed`, `ready` and `closed` run on the channel's thread; all else on the owner's."""

    def __init__(
        self, channel: Channel, owner: Owner, config: OpenFlowConfig, live: dict[int, "SwitchConnection"]
    ) -> None:
        self.channel = channel
        self.exchanges = Exchanges(channel)
        self.audit_due = False
        self._owner, self._config, self._live = owner, config, live
        self._guard = FloodGuard(config)
        self._meters = tables.Meters()
        self._max_groups: int | None = None
        self._up = self._auditing = self._learning = False
        self._backlog_bytes = 0

    def ready(self) -> None:
        self._owner.post(self._introduce)

    def closed(self, why: str) -> None:
        self._owner.post(partial(self._part, why))

    def port_changed(self, description: Any, removed: bool) -> None:
        if description.port_no <= wire.MAX_PORT:
            port = _port(description)
            self._post(
                partial(self._report, core.PortChanged(self.channel.id, port._replace(up=port.up and not removed)))
            )

    def take(self, kind: int, xid: int, message: bytes, received_at: float) -> bool:
        if kind == wire.PACKET_IN:
            return self._take_packet(message, received_at)
        if kind == wire.FLOW_REMOVED:
            return self._take_removal(wire.read_flow_removed(message))
        if kind == wire.BARRIER_REPLY and xid in OUR_XIDS and not self.exchanges.ends_with(xid):
            return False
        if xid in OUR_XIDS and kind in _ANSWERS:
            self._post(partial(self.exchanges.receive, kind, xid, message), len(message))
            return False
        if kind == wire.ERROR:
            self.channel.complain(f"OpenFlow error, not about Forestcast's rules: {describe_error(message)}")
        return not (kind == wire.ECHO_REPLY and xid in OUR_XIDS)

    def _take_packet(self, message: bytes, received_at: float) -> bool:
        cookie, port, frame = wire.read_packet_in(message)
        traffic = standing.classify(frame)
        by_our_rule = cookie == cookies.STANDING
        if traffic is Traffic.NEIGHBOUR and by_our_rule:
            self.audit_due = True  # If a unicast application has come since the last audit, this was its frame.
        if not self._up or (port not in self.channel.ports and port != wire.CONTROLLER):
            return traffic in (Traffic.LLDP, Traffic.NEIGHBOUR, Traffic.OTHER)
        verdict = self._guard.judge(port, traffic, received_at)
        if verdict is Verdict.PASS:
            self._owner.post_packet(core.PacketIn(self.channel.id, port, frame, received_at))
        elif verdict is Verdict.MUZZLE and port <= wire.MAX_PORT:
            self._muzzle(port, traffic)
        # A learning switch would flood probes and membership reports, so other applications never see them.
        if traffic in (Traffic.LLDP, Traffic.NEIGHBOUR, Traffic.OTHER):
            return verdict is Verdict.PASS or not by_our_rule
        return False

    def _muzzle(self, port: int, traffic: Traffic) -> None:
        if traffic is Traffic.OTHER or (traffic is Traffic.NEIGHBOUR and not self._learning):
            return  # It comes by another application's rule.
        seconds = self._config.flood_muzzle_s
        self.exchanges.tell(standing.muzzle(port, traffic, seconds))
        self.channel.complain(f"port {port} floods the controller with {traffic.value}: dropped for {seconds} s")

    def _take_removal(self, rule: wire.FlowEntry) -> bool:
        if (match := tables.read_session_match(rule)) is not None:
            self._post(partial(self._report, core.FlowLost(self.channel.id, match)))
        elif rule.cookie == cookies.STANDING:
            self._post(self.audit)
        return rule.cookie & cookies.OURS_MASK != cookies.OURS

    def _post(self, work: Callable[[], None], size: int = 0) -> None:
        def run() -> None:
            self._backlog_bytes -= size + _BYTES_PER_MESSAGE
            try:
                work()
            except Malformed as error:
                self.channel.drop(f"it sent a malformed answer: {error}")

        self._backlog_bytes += size + _BYTES_PER_MESSAGE
        self._owner.post(run)
        while self._backlog_bytes > MAX_BACKLOG_BYTES:
            eventlet.sleep(0.01)

    def _report(self, event: core.Event) -> None:
        if self._up:
            self._owner.handle(event)

    def _introduce(self) -> None:
        def read(kind: int, reply: bytes) -> None:
            if kind == wire.GROUP_FEATURES:
                self._max_groups = tables.read_max_groups(reply)
            elif kind == wire.METER_FEATURES:
                self._meters = tables.read_meter_features(reply)

        features = [wire.request(wire.GROUP_FEATURES), wire.request(wire.METER_FEATURES)]
        self.exchanges.ask(features, lambda _: None, read)
        self.audit()

    def audit(self) -> None:
        """Read the standing rules and write only what is missing or wrong."""
        if self._auditing:
            self.audit_due = True
            return
        self._auditing, self.audit_due = True, False
        audit = standing.Audit()

        def correct(refusal: str | None) -> None:
            self._learning = audit.learning
            if corrections := audit.corrections():
                if self._up:
                    log.info("%s: putting %d standing rules right", self.channel, len(corrections))
                self.exchanges.ask(corrections, conclude)
            else:
                conclude(refusal)

        def conclude(_refusal: str | None) -> None:
            self._auditing = False
            if not self._up and self.channel.established:
                self._announce()

        self.exchanges.ask([audit.REQUEST], correct, audit.read)

    def _announce(self) -> None:
        dpid, ports = self.channel.id, self.channel.ports
        if (earlier := self._live.get(dpid)) is not None:
            earlier._up = False
            earlier.channel.drop(f"a switch at {self.channel.address[0]} has connected with the same dpid")
        self._live[dpid], self._up = self, True
        name = bytes(ports[wire.LOCAL].name).partition(b"\0")[0].decode(errors="replace") if wire.LOCAL in ports else ""
        physical = tuple(_port(ports[number]) for number in sorted(ports) if number <= wire.MAX_PORT)
        self._owner.handle(core.SwitchUp(dpid, physical, name, self._max_groups, self._meters.ids))

    def _part(self, why: str) -> None:
        if self._up:
            self._up = False
            del self._live[self.channel.id]
            self._owner.handle(core.SwitchDown(self.channel.id, why))
        elif self.channel.heard or self.channel.id is not None or "malformed" in why:
            log.warning("%s is disconnected: %s", self.channel, why)

    def write(self, command: core.WriteTables) -> None:
        """A switch may reorder what lies between barriers, so one parts each kind of write from the next."""
        batch: list[Message] = []
        for index, write in enumerate(command.writes):
            if index and type(write) is not type(command.writes[index - 1]):
                batch.append(wire.BARRIER)
            batch.append(tables.encode(write, self._meters))
        self.exchanges.ask(batch, lambda refusal: self._report(core.Written(command.token, refusal)), hold=True)

    def read_tables(self, command: core.ReadTables) -> None:
        reader = tables.TablesReader(self._meters.ids)

        def conclude(refusal: str | None) -> None:
            if reader.strays:
                log.warning("%s: removing %d altered rules with Forestcast's cookie", self.channel, len(reader.strays))
                self.exchanges.tell([wire.delete_rule(rule) for rule in reader.strays])
            if refusal is None:
                self._report(core.TablesRead(command.token, reader.tables()))

        self.exchanges.ask(tables.request_tables(self._meters), conclude, reader.read)

    def read_counters(self, command: core.ReadCounters) -> None:
        counters: dict[Match, tuple[int, int]] = {}

        def read(_kind: int, reply: bytes) -> None:
            for rule, packets, octets in wire.read_rules(reply):
                if (match := tables.read_session_match(rule)) is not None:
                    counters[match] = packets, octets

        request = tables.request_untagged_flows() if command.session is None else tables.request_flows(command.session)
        self.exchanges.ask([request], lambda _: self._report(core.CountersRead(command.token, counters)), read)


def _port(description: Any) -> Port:
    up = not (description.config & _PORT_DOWN or description.state & _LINK_DOWN)
    return Port(description.port_no, up, description.curr_speed / 1000 or None)
