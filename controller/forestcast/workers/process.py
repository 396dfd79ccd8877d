"""The controller's end of one planning process."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import Any

import eventlet
from eventlet.green import socket, subprocess

from forestcast.workers import parcels

# Libraries that start a thread for each core would take the controller's core as well.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Process:
    """A fresh interpreter, not a fork: it inherits no green thread, socket or lock of the controller's."""

    def __init__(self, lane: str, on_parcel: Callable[[Any], None], on_exit: Callable[[str], None]) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            arguments = map(str, (theirs.fileno(), os.getpid(), lane))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "forestcast.workers.child", *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**_ONE_THREAD, **os.environ},
                process_group=0,  # Out of reach of the terminal's Ctrl-C.
            )
        self.pid: int = self._process.pid
        self._outbox = eventlet.queue.LightQueue()
        self._writer = eventlet.spawn(self._write)
        eventlet.spawn_n(self._read, on_parcel, on_exit)

    def send(self, data: bytes) -> None:
        """Never waits."""
        self._outbox.put(data)

    def kill(self) -> None:
        self._process.kill()

    def wait(self) -> int:
        return self._process.wait()

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self._socket.sendall(self._outbox.get())

    def _read(self, on_parcel: Callable[[Any], None], on_exit: Callable[[str], None]) -> None:
        buffer = bytearray()
        try:
            with contextlib.suppress(OSError):
                while data := self._socket.recv(1 << 16):
                    buffer += data
                    for parcel in parcels.unpack(buffer):
                        on_parcel(parcel)
                    eventlet.sleep(0)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(1)  # It is on its way out: let it give its own status.
        finally:
            self.kill()
            self._writer.kill()
            self._socket.close()
            status = self.wait()
            on_exit(f"was killed by signal {-status}" if status < 0 else f"exited with status {status}")
