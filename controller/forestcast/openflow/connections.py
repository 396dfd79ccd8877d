"""All control channels: takes the runtime's connections over, keeps them alive, and routes the core's commands."""

import math
import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from forestcast.control.messages import ReadCounters, ReadTables, WriteTables
from forestcast.discovery.facts import ECHO_PORT, PacketOut
from forestcast.openflow import runtime, wire
from forestcast.openflow.channel import MAX_COMPLAINTS, Channel
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.connection import Owner, SwitchConnection
from forestcast.openflow.qos import NO_QOS, Qos
from forestcast.openflow.roles import Elector
from forestcast.unicast.messages import UnicastCommand

ROUND_S = 1.0
HANDSHAKE_ROUNDS = 30
_ECHO = (wire.ECHO_REQUEST, b"")


@dataclass(slots=True)
class _Watch:
    """Counted in rounds, not by the clock, so that a stall of the controller is held against no switch."""

    switch: SwitchConnection
    rounds: int = 0
    silent_rounds: int = 0


class SwitchConnections:
    def __init__(self, owner: Owner, config: OpenFlowConfig, elector: Elector | None = None) -> None:
        self._owner, self._config, self._elector = owner, config, elector
        self._qos = config.qos
        self._live: dict[int, SwitchConnection] = {}
        self._watches: list[_Watch] = []
        self._unvisited: list[_Watch] = []
        self._round_ends = 0.0
        self._written: set[Channel] = set()

    def take_over(self) -> None:
        """Make every connection, accepted or dialled, a `Channel`, and leave listening to `Listeners`."""
        runtime.controller.datapath_connection_factory = self._serve
        runtime.controller.OpenFlowController.server_loop = lambda *_: None

    def _serve(self, connection: Any, address: Any) -> None:
        channel = Channel(connection, address if isinstance(address, tuple) else ("a local socket", 0))
        channel.listener = switch = SwitchConnection(channel, self._owner, self._config, self._live, self._elector)
        self._watches.append(_Watch(switch))
        with closing(channel):
            channel.serve()

    def review_roles(self) -> None:
        """This controller has begun or ceased to lead."""
        for watch in self._watches:
            if watch.switch.role and watch.switch.channel.established:
                watch.switch.role.seek()

    def send_frames(self, frames: Iterable[PacketOut]) -> None:
        batches: dict[int, list[PacketOut]] = {}
        for frame in frames:
            batches.setdefault(frame.dpid, []).append(frame)
        for dpid, batch in batches.items():
            if (switch := self._live.get(dpid)) is not None:
                now = time.monotonic()
                switch.exchanges.tell([_carrying(each, now, self._qos) for each in batch])

    def ask(self, command: WriteTables | ReadTables | ReadCounters | UnicastCommand) -> None:
        """A command for a switch that is not connected is dropped: the core has been told, or soon will be."""
        if (switch := self._live.get(command.dpid)) is None:
            return
        if isinstance(command, WriteTables):
            switch.write(command)
            self._written.add(switch.channel)
        elif isinstance(command, ReadTables):
            switch.read_tables(command)
        elif isinstance(command, UnicastCommand):
            switch.unicast.carry_out(command)
        else:
            switch.read_counters(command)

    def flush(self) -> None:
        """Send the writes that `ask` has gathered: the repairs after one failure are mostly for the same switches."""
        while self._written:
            self._written.pop().send(b"")

    def tick(self, now: float) -> None:
        """Visit each channel once a round, spread evenly over it."""
        if now >= self._round_ends and not self._unvisited:
            self._watches = [watch for watch in self._watches if watch.switch.channel.is_active]
            self._unvisited, self._round_ends = self._watches[::-1], now + ROUND_S
        may_wait = len(self._watches) * max(self._round_ends - now - ROUND_S / 10, 0) / ROUND_S
        while len(self._unvisited) > may_wait:
            self._visit(self._unvisited.pop())

    def _visit(self, watch: _Watch) -> None:
        switch, channel = watch.switch, watch.switch.channel
        watch.rounds += 1
        watch.silent_rounds = 0 if channel.heard else watch.silent_rounds + 1
        channel.complaints = max(min(channel.complaints, MAX_COMPLAINTS + 10) - 1, 0)
        if switch.auxiliary_of in self._live:
            watch.rounds, channel.heard = 0, False
            if watch.silent_rounds % HANDSHAKE_ROUNDS == HANDSHAKE_ROUNDS - 1:  # So that TCP notices a dead peer.
                switch.exchanges.tell([_ECHO])
            return
        if switch.role and channel.established:
            switch.role.visit()
            if not switch.role.is_master:
                watch.rounds = 0  # The rest of its handshake waits until this controller is its master.
        if watch.rounds and self._live.get(channel.id) is not switch:
            if watch.rounds > HANDSHAKE_ROUNDS:
                channel.drop(f"it did not finish its handshake in {HANDSHAKE_ROUNDS * ROUND_S:g} s")
            return
        channel.heard = False
        if watch.silent_rounds > math.ceil(self._config.keepalive_s / ROUND_S):
            channel.drop(f"it has answered nothing for {self._config.keepalive_s:g} s")
        elif watch.silent_rounds:
            switch.exchanges.tell([_ECHO])
        elif switch.audit_due or (watch.rounds + channel.id) % math.ceil(self._config.standing_audit_s / ROUND_S) == 0:
            switch.audit()


def _carrying(packet: PacketOut, now: float, qos: Qos) -> wire.Message:
    frame = packet.frame_at(now)
    if packet.port == ECHO_PORT:
        return wire.ECHO_REQUEST, frame
    if qos == NO_QOS or packet.port == wire.CONTROLLER:
        return wire.packet_out(packet.port, frame)
    return wire.packet_out(packet.port, qos.mark(frame), qos.actions(tagged=False))
