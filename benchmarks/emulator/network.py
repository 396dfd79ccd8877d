"""Switches joined by delayed links, with their connections to a controller."""

import heapq
import itertools
import select
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks.emulator.switch import HEADER, IN_PORT, Switch, branches, group_of, message, meter_of, packet_in

Place = tuple[int, int]

BOUNCE_MAC, PROBE_MAC = bytes.fromhex("03fc57000001"), bytes.fromhex("0180c200000e")
PRIORITY_TAG = 0x1000
SAMPLING_METER = 4096
REDIAL_S = 0.5


class Cable(NamedTuple):
    a: Place
    b: Place
    delay_ms: float


class Delivery(NamedTuple):
    """Where the rules take one packet of a stream."""

    exits: Counter[Place]
    """Copies that leave untagged by each port with no cable."""
    crossed: set[Place]
    """Ports by which it enters a cable."""
    faults: int
    """Copies that are lost in a broken cable, match no rule, leave tagged or unprocessed, or loop."""
    entries: int
    """The flows, groups and meters that it uses."""


@dataclass(eq=False)
class _Line:
    switch: Switch
    controller: int
    connection: Any
    received: bytes = b""
    unsent: bytearray = field(default_factory=bytearray)


class Network:
    def __init__(self, ports: dict[int, int], cables: Iterable[Cable], servers: Iterable[Place]) -> None:
        """A server returns each stream to its port. If there are any, a stream must pass just one."""
        self._servers = set(servers)
        self._switches = {dpid: Switch(dpid, count, self._transmit) for dpid, count in ports.items()}
        self._far: dict[Place, tuple[Place, float]] = {}
        for a, b, delay_ms in cables:
            self._far[a], self._far[b] = (b, delay_ms / 1000), (a, delay_ms / 1000)
        self._cut: set[Place] = set()
        self._lines: dict[int, dict[int, _Line]] = {dpid: {} for dpid in ports}
        self._by_descriptor: dict[int, _Line] = {}
        self._waiting: set[_Line] = set()
        self._timers: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._ports: dict[int, int] = {}
        self._tls = None
        self._sent_at = self._longest_pause_s = 0.0
        self.poller = select.epoll()

    def step(self) -> bool:
        """Do what is due. Returns whether something on `poller` that is not a switch's is readable."""
        other = False
        wait = max(self._timers[0][0] - time.monotonic(), 0) if self._timers else 1
        for descriptor, _ in self.poller.poll(min(wait, 0.005) if self._waiting else wait):
            if descriptor in self._by_descriptor:
                self._read(self._by_descriptor[descriptor])
            else:
                other = True
        now = time.monotonic()
        while self._timers and self._timers[0][0] <= now:
            _, _, action, arguments = heapq.heappop(self._timers)
            action(*arguments)
        for line in list(self._waiting):
            self._flush(line)
        return other

    def dial(self, port: int, tls: tuple[str, str, str] | None = None, controller: int = 0) -> None:
        """Connect every switch to 127.0.0.1, and again whenever one is cut off. `tls` is (CA, certificate, key).

        A switch keeps one connection for each number of `controller`.
        """
        self._ports[controller] = port
        if tls:
            self._tls = ssl.create_default_context(cafile=tls[0])
            self._tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
            self._tls.load_cert_chain(*tls[1:])
        for dpid in self._switches:
            self._later(0, self._connect, dpid, controller)

    def stop_dialling(self, controller: int) -> None:
        del self._ports[controller]

    def reboot(self, dpid: int) -> None:
        """Have a switch forget its rules and its generation id, and dial again."""
        for line in list(self._lines[dpid].values()):
            self._hang_up(line)
        self._switches[dpid] = Switch(dpid, len(self._switches[dpid].ports), self._transmit)

    def roles(self) -> dict[int, dict[int, str]]:
        """By dpid, the role of each controller that is connected."""

        def role(line: _Line) -> str:
            roles = line.switch.roles
            return "slave" if line in roles.slaves else "master" if line is roles.master else "equal"

        return {dpid: {each: role(line) for each, line in lines.items()} for dpid, lines in self._lines.items()}

    def _say(self, dpid: int, data: bytes, to_slaves: bool = False) -> None:
        for line in self._lines[dpid].values():
            if data and (to_slaves or line not in line.switch.roles.slaves):
                line.unsent += data
                self._waiting.add(line)

    def set_cut(self, place: Place, cut: bool) -> float:
        """Have a cable drop everything in silence, or stop doing so. Returns when."""
        ends = {place, self._far[place][0]}
        self._cut = self._cut | ends if cut else self._cut - ends
        return time.monotonic()

    def set_up(self, place: Place, up: bool) -> float:
        """Plug or unplug a cable, which both its switches report. Returns when."""
        for dpid, port in (place, self._far[place][0]):
            self._say(dpid, self._switches[dpid].set_port(port, up), to_slaves=True)
        return self.set_cut(place, not up)

    def changes(self) -> tuple[int, float]:
        """How many flow, group and meter changes have arrived in all, and when the last that is no removal did."""
        switches = self._switches.values()
        return sum(switch.changes for switch in switches), max(switch.written_at for switch in switches)

    def take_longest_pause_s(self) -> float:
        """The longest time since the last call in which no switch was given a frame to send."""
        pause_s, self._longest_pause_s, self._sent_at = self._longest_pause_s, 0.0, time.monotonic()
        return pause_s

    def record(self, on: bool) -> dict[int, list[bytes]]:
        """Start or stop recording changes and barriers, and return those so far."""
        recorded = {dpid: switch.record for dpid, switch in self._switches.items() if switch.record}
        for switch in self._switches.values():
            switch.record = [] if on else None
        return recorded

    def tables_in_use(self) -> set[int]:
        return {flow.table for switch in self._switches.values() for flow in switch.flows.values()}

    def index(self, dpid: int) -> None:
        self._switches[dpid].index()

    def entries(self, dpid: int | None = None) -> int:
        """How many groups, sessions' meters and flows that lead to a group this switch holds, or all."""
        return sum(
            len(switch.groups)
            + len(switch.meters.keys() - {SAMPLING_METER})
            + sum(group_of(flow) is not None for flow in switch.flows.values())
            for switch in (self._switches.values() if dpid is None else [self._switches[dpid]])
        )

    def follow(self, streams: dict[str, Place]) -> dict[str, Delivery]:
        """Follow a packet of each IPv4 group from its source's port."""
        return {group: self._follow(socket.inet_aton(group), source) for group, source in streams.items()}

    def _follow(self, address: bytes, source: Place) -> Delivery:
        exits: Counter[Place] = Counter()
        crossed, seen, faults, entries, todo = set(), set(), 0, 0, [(*source, 0, 0)]
        while todo:
            dpid, in_port, tag, passes = todo.pop()
            step = dpid, in_port, tag
            flow = self._switches[dpid].look_up(in_port, tag, address)
            if flow is None or step in seen:
                faults += 1
                continue
            seen.add(step)
            entries += 2 + (meter_of(flow) is not None)
            if not tag:  # Its companion takes frames that have a priority tag.
                entries += self._switches[dpid].look_up(in_port, PRIORITY_TAG, address) is not None
            for port, tag in branches(self._switches[dpid].groups[group_of(flow)]):
                place = dpid, in_port if port == IN_PORT else port
                if port == in_port or place in self._cut or (tag and place not in self._far):
                    faults += 1
                elif place in self._far:
                    crossed.add(place)
                    todo.append((*self._far[place][0], tag, passes))
                elif place in self._servers:
                    todo.append((*place, 0, passes + 1))
                elif passes != bool(self._servers):
                    faults += 1
                else:
                    exits[place] += 1
        return Delivery(exits, crossed, faults, entries)

    def _later(self, seconds: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._timers, (time.monotonic() + seconds, next(self._order), action, arguments))

    def _transmit(self, switch: Switch, port: int, frame: bytes) -> None:
        place, now = (switch.dpid, port), time.monotonic()
        self._longest_pause_s, self._sent_at = max(self._longest_pause_s, now - self._sent_at), now
        if place in self._far and place not in self._cut:
            far, delay_s = self._far[place]
            self._later(delay_s, self._arrive, *far, frame)

    def _arrive(self, dpid: int, port: int, frame: bytes) -> None:
        """A switch that has any rule is taken to have those for LLDP."""
        if not self._switches[dpid].flows or frame[12:14] != b"\x88\xcc":
            return
        if frame[:6] == BOUNCE_MAC:
            self._transmit(self._switches[dpid], port, PROBE_MAC + frame[6:])
        else:
            self._say(dpid, packet_in(port, frame))

    def _connect(self, dpid: int, controller: int) -> None:
        if controller in self._lines[dpid] or controller not in self._ports:
            return
        try:
            connection = socket.create_connection(("127.0.0.1", self._ports[controller]), timeout=2)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_hostname="127.0.0.1")
        except OSError:
            self._later(REDIAL_S, self._connect, dpid, controller)
            return
        connection.setblocking(False)
        line = _Line(self._switches[dpid], controller, connection)
        self._lines[dpid][controller] = self._by_descriptor[connection.fileno()] = line
        self.poller.register(connection, select.EPOLLIN)
        line.unsent += message(0, 1, b"\0\1\0\x08\0\0\0\x10")
        self._waiting.add(line)

    def _hang_up(self, line: _Line) -> None:
        self.poller.unregister(line.connection)
        del self._lines[line.switch.dpid][line.controller], self._by_descriptor[line.connection.fileno()]
        self._waiting.discard(line)
        line.connection.close()
        self._later(REDIAL_S, self._connect, line.switch.dpid, line.controller)

    def _read(self, line: _Line) -> None:
        try:
            received = line.connection.recv(1 << 16)
        except (BlockingIOError, ssl.SSLWantReadError):
            return
        except OSError:
            received = b""
        if not received:
            self._hang_up(line)
            return
        data, start = line.received + received, 0
        while len(data) - start >= 8:
            _, kind, length, xid = HEADER.unpack_from(data, start)
            if len(data) - start < length:
                break
            line.unsent += line.switch.answer(kind, xid, data[start : start + length], line)
            start += length
        line.received = data[start:]
        self._flush(line)

    def _flush(self, line: _Line) -> None:
        try:
            if line.unsent:
                del line.unsent[: line.connection.send(line.unsent)]
        except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
            pass
        except OSError:
            self._hang_up(line)
            return
        if line.unsent:
            self._waiting.add(line)
        else:
            self._waiting.discard(line)
