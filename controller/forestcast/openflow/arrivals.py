"""Reads a control channel together with the time at which the kernel received the bytes.

A probe that was timed when the controller came round to reading it would count the controller's work as delay.
"""

import socket
import ssl
import struct
import sys
import time
from typing import Any

import eventlet

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_MOST_BYTES = 1 << 16


class Arrivals:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._plain = getattr(connection, "fd", connection)
        self._hub = eventlet.hubs.get_hub()
        self._watch: Any = None
        self._reader: Any = None
        if sys.platform == "linux":
            connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)

    def read(self) -> tuple[bytes, float]:
        """Wait for bytes, which are empty at the end. All of them had come by the time given, on the steady clock."""
        while True:
            # Waiting first, even when there is more to read, gives every other switch its turn.
            self._wait()
            try:
                return self._read_record() if hasattr(self._connection, "pending") else self._read_plain()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                continue

    def rest(self) -> None:
        """Stop watching the connection until the next read. Call it before the connection is closed."""
        if self._watch is not None:
            self._hub.remove(self._watch)
            self._watch = None

    def _wait(self) -> None:
        """Unlike eventlet's own wait, this keeps its place in the poll, which saves two system calls for each read."""
        self._reader = reader = eventlet.getcurrent()
        if self._watch is None:
            self._watch = self._hub.add(self._hub.READ, self._plain.fileno(), self._wake, reader.throw, None)
        try:
            self._hub.switch()
        finally:
            self._reader = None

    def _wake(self, _descriptor: int) -> None:
        if self._reader is None:  # It is waiting for something else.
            self.rest()
        else:
            self._reader.switch()

    def _read_plain(self, flags: int = 0) -> tuple[bytes, float]:
        data, notes, _, _ = socket.SocketType.recvmsg(self._plain, _MOST_BYTES, 64, flags | socket.MSG_DONTWAIT)
        if not notes:
            return data, time.monotonic()
        seconds, nanoseconds = _TIMESPEC.unpack(notes[0][2])
        age_ns = time.time_ns() - seconds * 10**9 - nanoseconds
        return data, time.monotonic() - max(0, age_ns) / 1e9

    def _read_record(self) -> tuple[bytes, float]:
        """One whole TLS record. To wait here for the rest of one would make its time too early."""
        _, arrived_at = self._read_plain(socket.MSG_PEEK)
        self._connection.setblocking(False)
        try:
            return self._connection.recv(_MOST_BYTES), arrived_at
        finally:
            self._connection.setblocking(True)
