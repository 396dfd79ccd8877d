"""Numbered, timestamped streams, and the sockets that judge them.

The sockets belong to the hosts' networks, but this process holds them. The kernel stamps each arrival, so a delay
does not include the time that a packet waited to be read.
"""

import contextlib
import itertools
import socket
import struct
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, NamedTuple

from mininet.link import Intf
from mininet.node import Host

from forestcast.lab import packets
from forestcast.lab.isolation import network_of
from forestcast.lab.report import Arrival, Report, summarise
from forestcast.lab.system import wait_for

PORT = 5004
GRACE_S = 2.0
"""How long after it was sent a packet counts as lost."""

OVERTAKEN_S = 0.3
"""How long after a later packet it counts as lost. A move to a faster path lets later packets overtake."""

SO_TIMESTAMPNS, IP_RECVTTL = 35, 12
MCAST_JOIN_GROUP, MCAST_JOIN_SOURCE_GROUP = 42, 46
SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 0x10

Ancillary = dict[tuple[int, int], bytes]

_stream_ids = itertools.count(1)


class Stream:
    """Sends from now until `count` packets have gone or it is stopped. Packets are full-size unless `size` says."""

    def __init__(
        self,
        host: Host,
        group: str,
        *,
        port: int = PORT,
        rate_pps: float = 100,
        count: int | None = None,
        size: int | None = None,
    ) -> None:
        self.id = next(_stream_ids)
        self.group = group
        self.rate_pps = rate_pps
        self.sent = 0
        """Packets sent so far, and so the number of the next."""
        self.last_sent_at = time.monotonic()
        with network_of(host.pid):
            self._socket = packets.sending_socket(packets.family_of(group), host.defaultIntf().name)
        packets.set_header(self._socket, 0, packets.FIRST_TTL)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(port, count, size or packets.full_size(group)))
        self._thread.daemon = True
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def wait(self) -> "Stream":
        """Return when all `count` packets have gone."""
        self._thread.join()
        return self

    def stop(self) -> "Stream":
        self._stopped.set()
        return self.wait()

    def _send(self, port: int, count: int | None, size: int) -> None:
        due = time.monotonic()
        with self._socket:
            while self.sent != count and not self._stopped.wait(due - time.monotonic()):
                with contextlib.suppress(OSError):  # The host's port is down, and the packet is lost.
                    stamp = packets.Stamp(self.id, self.sent, time.time_ns())
                    self._socket.sendto(stamp.payload(size), (self.group, port))
                self.last_sent_at = time.monotonic()
                self.sent += 1
                # After a stall, catch up a little, but send no burst that would overrun a queue.
                due = max(due + 1 / self.rate_pps, self.last_sent_at - 0.02)


class _Reader(ABC):
    """Empties a socket twice a second, and whenever it is asked what came."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._lock = threading.Lock()
        self._closed = threading.Event()
        packets.enlarge_buffer(sock)
        sock.setblocking(False)
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def close(self) -> None:
        """Stop listening. What came before can still be asked for."""
        self._read()
        with self._lock:
            self._closed.set()
            self._socket.close()

    def _keep_reading(self) -> None:
        while not self._closed.wait(0.5):
            self._read()

    def _read(self) -> None:
        with self._lock:
            while not self._closed.is_set():
                try:
                    data, ancillary, _, address = self._socket.recvmsg(65535, 256)
                except BlockingIOError:
                    return
                except OSError:  # A packet socket reports, once, that its port went down.
                    continue
                self._note(data, {(level, kind): value for level, kind, value in ancillary}, address)

    @abstractmethod
    def _note(self, data: bytes, ancillary: Ancillary, address: Any) -> None:
        """Take one packet that has arrived."""


class Listener(_Reader):
    """A UDP socket that has joined `group`, for any source or for one. Closing it leaves the group."""

    def __init__(self, host: Host, group: str, *, port: int = PORT, source: str | None = None) -> None:
        self._arrivals: dict[int, list[Arrival]] = defaultdict(list)
        family = packets.family_of(group)
        with network_of(host.pid):
            sock = socket.socket(family, socket.SOCK_DGRAM)
            index = socket.if_nametoindex(host.defaultIntf().name)
        if family == socket.AF_INET6:
            level, wanted = socket.IPPROTO_IPV6, (socket.IPV6_RECVTCLASS, socket.IPV6_RECVHOPLIMIT)
            self._tos, self._ttl = (level, socket.IPV6_TCLASS), (level, socket.IPV6_HOPLIMIT)
        else:
            level, wanted = socket.IPPROTO_IP, (socket.IP_RECVTOS, IP_RECVTTL)
            self._tos, self._ttl = (level, socket.IP_TOS), (level, socket.IP_TTL)
        for option in wanted:
            sock.setsockopt(level, option, 1)
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind((group, port))
        request = struct.pack("I0P", index) + _sockaddr(group) + (_sockaddr(source) if source else b"")
        sock.setsockopt(level, MCAST_JOIN_SOURCE_GROUP if source else MCAST_JOIN_GROUP, request)
        super().__init__(sock)

    def arrivals(self, stream: Stream) -> list[Arrival]:
        self._read()
        return list(self._arrivals[stream.id])

    def wait_for(self, stream: Stream, count: int = 10, timeout_s: float = 20) -> int:
        """Wait until `count` packets sent from now on have come, and return the number of the first."""
        start = stream.sent

        def fresh() -> list[int] | None:
            numbers = [arrival.number for arrival in self.arrivals(stream) if arrival.number >= start]
            return numbers if len(numbers) >= count else None

        return wait_for(fresh, f"{count} packets to {stream.group}", timeout_s)[0]

    def report(self, stream: Stream, start: int = 0, stop: int | None = None) -> Report:
        """Judge the packets numbered from `start` up to `stop` (all sent so far), giving the last time to come."""
        numbers = range(start, stream.sent if stop is None else stop)
        deadline = stream.last_sent_at + GRACE_S
        while time.monotonic() < deadline:
            seen = {arrival.number for arrival in self.arrivals(stream)}
            if seen.issuperset(numbers):
                break
            if max(seen, default=-1) >= numbers.stop - 1:
                deadline = min(deadline, time.monotonic() + OVERTAKEN_S)
            time.sleep(0.01)
        return summarise(self.arrivals(stream), numbers, stream.rate_pps)

    def forget(self, stream: Stream, before: int) -> None:
        """Free the memory of packets that have been judged."""
        with self._lock:
            self._arrivals[stream.id] = [arrival for arrival in self._arrivals[stream.id] if arrival.number >= before]

    def _note(self, data: bytes, ancillary: Ancillary, address: Any) -> None:
        if stamp := packets.read_stamp(data):
            seconds, nanoseconds = struct.unpack("ll", ancillary[socket.SOL_SOCKET, SO_TIMESTAMPNS])
            arrived_ns = seconds * 10**9 + nanoseconds
            tos, ttl = (int.from_bytes(ancillary[key], sys.byteorder) for key in (self._tos, self._ttl))
            delay_ms = (arrived_ns - stamp.sent_ns) / 1e6
            self._arrivals[stamp.stream].append(
                Arrival(stamp.number, arrived_ns, delay_ms, tos >> 2, packets.FIRST_TTL - ttl, address[0], len(data))
            )


class Frame(NamedTuple):
    """`data` has no VLAN tag in it. `functions` and `stamp` are set for the packets of a `Stream`."""

    outgoing: bool
    tag: int | None
    data: bytes
    functions: int | None = None
    stamp: packets.Stamp | None = None


class Capture(_Reader):
    """Every frame that crosses a port in either direction, whether or not anyone asked for it."""

    def __init__(self, port: Intf) -> None:
        self._frames: list[Frame] = []
        with network_of(port.node.pid):
            sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        sock.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        sock.bind((port.name, packets.ETH_P_ALL))
        super().__init__(sock)

    def frames(self, stream: Stream | None = None) -> list[Frame]:
        """All frames, or those of one stream, cut to their first 256 bytes."""
        self._read()
        return [f for f in list(self._frames) if stream is None or (f.stamp and f.stamp.stream == stream.id)]

    def _note(self, data: bytes, ancillary: Ancillary, address: Any) -> None:
        status, tci = struct.unpack_from("I12xH", ancillary[SOL_PACKET, PACKET_AUXDATA])
        tag = tci & 0xFFF if status & TP_STATUS_VLAN_VALID else None
        if data[12:14] == b"\x81\x00":
            tag, data = int.from_bytes(data[14:16]) & 0xFFF, data[:12] + data[16:]
        frame = Frame(address[2] == socket.PACKET_OUTGOING, tag, data[:256])
        if (datagram := packets.read_datagram(data[14:])) and (stamp := packets.read_stamp(datagram.payload)):
            frame = frame._replace(functions=packets.FIRST_TTL - datagram.ttl, stamp=stamp)
        self._frames.append(frame)


def _sockaddr(address: str) -> bytes:
    """A `struct sockaddr_storage`."""
    family = packets.family_of(address)
    head = struct.pack("H6x" if family == socket.AF_INET6 else "H2x", family)
    return (head + socket.inet_pton(family, address)).ljust(128, b"\0")
