"""One switch, from its handshake to its last message: OpenFlow in one direction, the core's events in the other."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from forestcast import green
from forestcast.control import messages as core
from forestcast.control.observation.frames import read_sample
from forestcast.discovery.facts import ECHO_PORT
from forestcast.openflow import cookies, ports, standing, tables, unicast, wire
from forestcast.openflow.channel import OUR_XIDS, Channel
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.counters import CountersReader, request_counters
from forestcast.openflow.exchanges import Exchanges, describe_error
from forestcast.openflow.floods import FloodGuard, Verdict
from forestcast.openflow.roles import Elector, Role
from forestcast.openflow.sampling import Sampler
from forestcast.openflow.standing import Traffic
from forestcast.openflow.wire import Malformed, Message
from forestcast.unicast.messages import Missed, RuleLost, UnicastEvent

log = logging.getLogger(__name__)

MAX_BACKLOG_BYTES = 4 << 20
"""Stop reading from a switch while this much of what it sent still waits for the core."""
_BYTES_PER_MESSAGE = 1024

_ANSWERS = {wire.ERROR, wire.MULTIPART_REPLY, wire.BARRIER_REPLY}
_SHARED = Traffic.LLDP, Traffic.NEIGHBOUR, Traffic.OTHER
"""A learning switch would flood probes, samples and membership reports, so other applications see only these."""


class Owner(Protocol):
    """The green thread that owns the core."""

    def post(self, work: Callable[[], None]) -> None:
        """Have `work` run on that thread, in order of posting."""

    def post_packet(self, packet: core.PacketIn | Missed) -> None:
        """Have a frame handled ahead of other work."""

    def handle(self, event: core.Event | UnicastEvent) -> None:
        """Give the core an event. Only for posted work."""


class SwitchConnection:
    """`take`, `port_changed`, `ready` and `closed` run on the channel's thread; all else on the owner's."""

    def __init__(
        self,
        channel: Channel,
        owner: Owner,
        config: OpenFlowConfig,
        live: dict[int, "SwitchConnection"],
        elector: Elector | None,
    ) -> None:
        self.channel = channel
        self.exchanges = Exchanges(channel)
        self.unicast = unicast.UnicastTables(channel, self.exchanges, config, self._report)
        self.audit_due = False
        self.auxiliary_of: int | None = None
        """The dpid, if this is one of a switch's further connections. Those only bring frames for its main one."""
        self.role = elector and Role(channel, elector, self._introduce, self._withdraw)
        """None for a controller that is alone, which asks for no role."""
        self._owner, self._config, self._live = owner, config, live
        self._guard, self._qos = FloodGuard(config), config.qos
        self._ports = ports.PortReader()
        self._meters, self._sampler = tables.Meters(), Sampler()
        self._max_groups: int | None = None
        self._max_failovers: int | None = None
        self._up = self._auditing = self._learning = self._is_counting = False
        self._backlog_bytes = 0

    def ready(self) -> None:
        for description in self.channel.ports.values():
            self._ports.read(description)
        self._owner.post(self.role.seek if self.role else self._introduce)

    def closed(self, why: str) -> None:
        self._owner.post(partial(self._part, why))

    def port_changed(self, description: Any, removed: bool) -> None:
        if ports.is_real(description.port_no):
            port = self._ports.read(description, removed)
            self._post(partial(self._report, core.PortChanged(self.channel.id, port)))

    def take(self, kind: int, xid: int, message: bytes, received_at: float) -> bool:
        if self.auxiliary_of is not None:
            main = self._live.get(self.auxiliary_of)
            if main is not None and kind == wire.PACKET_IN and main.take(kind, xid, message, received_at):
                main.channel.share(kind, xid, message)
            return kind in (wire.ECHO_REQUEST, wire.ECHO_REPLY)
        if kind == wire.PACKET_IN:
            return self._take_packet(message, received_at)
        if self.role and self.role.concerns(kind, xid, message):
            self._post(partial(self.role.receive, kind, xid, message))
            return xid not in OUR_XIDS
        if kind == wire.FEATURES_REPLY and self.channel.id is None:
            return self._take_features(message)
        if kind == wire.FLOW_REMOVED:
            return self._take_removal(wire.read_flow_removed(message))
        if kind == wire.BARRIER_REPLY and xid in OUR_XIDS and not self.exchanges.ends_with(xid):
            return False
        if xid in OUR_XIDS and kind in _ANSWERS:
            self._post(partial(self.exchanges.receive, kind, xid, message), len(message))
            return False
        if kind == wire.ERROR:
            self.channel.complain(f"OpenFlow error, not about Forestcast's rules: {describe_error(message)}")
        if kind == wire.ECHO_REPLY and xid in OUR_XIDS:
            self._take_echo(message[wire.HEADER.size :], received_at)
            return False
        return True

    def _take_echo(self, frame: bytes, received_at: float) -> None:
        if frame and self._up and self._guard.judge(ECHO_PORT, Traffic.PROBE, received_at) is Verdict.PASS:
            self._owner.post_packet(core.PacketIn(self.channel.id, ECHO_PORT, frame, received_at))

    def _take_features(self, message: bytes) -> bool:
        """Other applications would take an auxiliary connection for the switch connecting anew, so they see none."""
        dpid, auxiliary = wire.read_features(message)
        if auxiliary:
            self.auxiliary_of = dpid
        else:
            self.exchanges.tell([wire.SEND_WHOLE_FRAMES])  # Before the others hear of the switch: their choice stands.
        return not auxiliary

    def _take_packet(self, message: bytes, received_at: float) -> bool:
        cookie, port, frame = wire.read_packet_in(message)
        if unicast.owns(cookie):
            return self._take_unicast(cookie, core.PacketIn(self.channel.id, port, frame, received_at))
        traffic = standing.classify(frame)
        by_our_rule = cookie == cookies.STANDING
        is_sample = by_our_rule and traffic is Traffic.OTHER
        if traffic is Traffic.NEIGHBOUR and by_our_rule:
            self.audit_due = True  # If a unicast application has come since the last audit, this was its frame.
        if not self._up or (port not in self.channel.ports and port != wire.CONTROLLER):
            return traffic in _SHARED and not is_sample
        verdict = self._guard.judge(port, traffic, received_at)
        if verdict is Verdict.PASS:
            if traffic is Traffic.PROBE and frame[12:14] == wire.VLAN:
                frame = frame[:12] + frame[16:]
            elif (
                is_sample
                and (sample := read_sample(frame))
                and (rest := self._sampler.heard(port, sample, received_at))
            ):
                self.exchanges.tell(rest)
            self._owner.post_packet(core.PacketIn(self.channel.id, port, frame, received_at))
        elif verdict is Verdict.BLOCK and ports.is_real(port):
            self._block(port, traffic)
        return traffic in _SHARED and not is_sample and (verdict is Verdict.PASS or not by_our_rule)

    def _take_unicast(self, cookie: int, packet: core.PacketIn) -> bool:
        if self._up and packet.port in self.channel.ports and (event := self.unicast.take_packet(cookie, packet)):
            self._owner.post_packet(event)
        return False

    def _block(self, port: int, traffic: Traffic) -> None:
        if traffic is Traffic.OTHER or (traffic is Traffic.NEIGHBOUR and not self._learning):
            return  # It comes by another application's rule.
        seconds = self._config.flood_muzzle_s
        self.exchanges.tell(standing.block(port, traffic, seconds))
        self.channel.complain(f"port {port} floods the controller with {traffic.value}: dropped for {seconds} s")

    def _take_removal(self, rule: wire.FlowEntry) -> bool:
        if (match := tables.read_session_match(rule)) is not None:
            self._post(partial(self._report, core.FlowLost(self.channel.id, match.plain)))
        elif rule.cookie == cookies.STANDING:
            self._post(self.audit)
        elif unicast.owns(rule.cookie) and (lost := unicast.read_match(rule)):
            self._post(partial(self._report, RuleLost(self.channel.id, lost)))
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
            green.sleep(0.01)

    def _report(self, event: core.Event | UnicastEvent) -> None:
        if self._up:
            self._owner.handle(event)

    def _introduce(self) -> None:
        def read(kind: int, reply: bytes) -> None:
            if not reply:  # As good as "not supported".
                return
            if kind == wire.GROUP_FEATURES:
                self._max_groups, self._max_failovers = tables.read_max_groups(reply), tables.read_max_failovers(reply)
            elif kind == wire.METER_FEATURES:
                meters = tables.read_meter_features(reply)
                self._meters = replace(meters, ids=self._sampler.take_meter(meters.ids, reply))

        features = [wire.request(wire.GROUP_FEATURES), wire.request(wire.METER_FEATURES)]
        self._auditing = True  # The standing rules depend on the answers.
        self.exchanges.ask(features, lambda _: self._audit(), read)

    def audit(self) -> None:
        """Read the standing rules and write only what is missing or wrong."""
        if self.role and not self.role.is_master:
            return
        if self._auditing:
            self.audit_due = True
            return
        self._audit()

    def _audit(self) -> None:
        self._auditing, self.audit_due, sampler = True, False, self._sampler
        audit = standing.Audit(sampler.instructions(), self._config.qos)

        def read(kind: int, reply: bytes) -> None:
            (sampler if kind == wire.METER_CONFIG else audit).read(kind, reply)

        def correct(refusal: str | None) -> None:
            self._learning, self._is_counting = audit.learning, self._is_counting or audit.is_counting
            if meter := sampler.corrections():
                self.exchanges.ask(meter, meter_written)
            else:
                correct_rules(refusal)

        def meter_written(refusal: str | None) -> None:
            if refusal is None:
                correct_rules(None)
            else:
                log.warning("%s refuses a meter, so its unclaimed multicast is dropped unseen", self.channel)
                sampler.meter_id = None
                self._audit()

        def correct_rules(refusal: str | None) -> None:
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

        self.exchanges.ask([*audit.REQUESTS, *sampler.requests()], correct, read)

    def _announce(self) -> None:
        dpid, described = self.channel.id, self.channel.ports
        if (earlier := self._live.get(dpid)) is not None:
            earlier._up = False
            earlier.channel.drop(f"a switch at {self.channel.address[0]} has connected with the same dpid")
        self._live[dpid], self._up = self, True
        real = tuple(self._ports.read(described[number]) for number in sorted(described) if ports.is_real(number))
        name = next((port.name for port in real if port.number == wire.LOCAL), "")
        room = self._max_groups, self._meters.ids, self._max_failovers, self._config.group_id_range
        self._owner.handle(core.SwitchUp(dpid, real, name, *room))
        if not self._config.unicast:
            self.unicast.remove_rules()

    def _withdraw(self, why: str) -> None:
        """Write no more, and take no answer to what was asked so far."""
        self.exchanges.forget()
        self._auditing = False
        if self._up:
            self._up = False
            del self._live[self.channel.id]
            self._owner.handle(core.SwitchDown(self.channel.id, why))

    def _part(self, why: str) -> None:
        if self._up:
            self._withdraw(why)
        elif self.auxiliary_of is not None:
            log.info("switch %d: an auxiliary connection has ended: %s", self.auxiliary_of, why)
        elif self.channel.heard or self.channel.id is not None or "malformed" in why:
            log.warning("%s is disconnected: %s", self.channel, why)

    def write(self, command: core.WriteTables) -> None:
        """A switch may reorder what lies between barriers, so one parts each kind of write from the next."""
        batch: list[Message] = []
        for index, write in enumerate(command.writes):
            if index and type(write) is not type(command.writes[index - 1]):
                batch.append(wire.BARRIER)
            batch.append(tables.encode(write, self._meters, self._qos))
        self.exchanges.ask(batch, lambda refusal: self._report(core.Written(command.token, refusal)), hold=True)

    def read_tables(self, command: core.ReadTables) -> None:
        reader = tables.TablesReader(self._meters.ids, self._config.group_id_range, self._qos)

        def conclude(refusal: str | None) -> None:
            if reader.strays:
                log.warning("%s: removing %d altered rules with Forestcast's cookie", self.channel, len(reader.strays))
                self.exchanges.tell([wire.delete_rule(rule) for rule in reader.strays])
            if refusal is None:
                self._report(core.TablesRead(command.token, reader.tables()))

        self.exchanges.ask(tables.request_tables(self._meters), conclude, reader.read)

    def read_counters(self, command: core.ReadCounters) -> None:
        reader = CountersReader()

        def conclude(_refusal: str | None) -> None:
            self._report(core.CountersRead(command.token, reader.flows, reader.meters, self._is_counting, reader.sent))

        self.exchanges.ask(request_counters(command), conclude, reader.read)
