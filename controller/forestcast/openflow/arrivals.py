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
        if sys.platform == "linux":
            connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)

    def read(self) -> tuple[bytes, float]:
        """Wait for bytes, which are empty at the end. All of them had come by the time given, on the steady clock."""
        while True:
            # Waiting first, even when there is more to read, gives every other switch its turn.
            eventlet.hubs.trampoline(self._connection, read=True)
            try:
                return self._read_record() if hasattr(self._connection, "pending") else self._read_plain()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                continue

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
