"""The controller's end of one planning process."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable
from typing import NamedTuple

from forestcast import green
from forestcast.green import socket
from forestcast.workers import framing, reaping
from forestcast.workers.messages import Ready, Reply

# Libraries that start a thread for each core would take the controller's core as well.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Launched(NamedTuple):
    channel: socket.socket
    pid: int | None
    """None for a twin, which has yet to be forked."""


def launch(exact: bool, twin: bool = False) -> list[Launched]:
    """Start a fresh interpreter, which inherits no green thread, socket or lock of the controller's.

    With `twin`, it forks once it is warm, where the system allows. The two then share the memory of the planner.
    """
    pairs = [socket.socketpair() for _ in range(2 if twin and reaping.adopt_orphans() else 1)]
    with contextlib.ExitStack() as theirs:
        for _, channel in pairs:
            theirs.enter_context(channel).set_inheritable(True)
        arguments = "exact" if exact else "warm", os.getpid(), *(channel.fileno() for _, channel in pairs)
        pid = os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-m", "forestcast.workers.child", *map(str, arguments)],
            {**_ONE_THREAD, **os.environ},
            setpgroup=0,  # Out of reach of the terminal's Ctrl-C.
        )
    return [Launched(ours, None if index else pid) for index, (ours, _) in enumerate(pairs)]


class Process:
    """`on_reply` gets all that the process said before it ended, and then `on_exit` gets how it ended."""

    def __init__(self, launched: Launched, on_reply: Callable[[Reply], None], on_exit: Callable[[str], None]) -> None:
        self._socket, self._pid = launched
        self._fate: str | None = None
        self._outbox = green.Queue()
        self._writer = green.spawn(self._write)
        green.spawn_n(self._read, on_reply, on_exit)

    def send(self, data: bytes) -> None:
        """Never waits."""
        self._outbox.put(data)

    def kill(self) -> None:
        if self._pid is not None:
            os.kill(self._pid, signal.SIGKILL)
            with contextlib.suppress(OSError):  # Ends the reading, even if a child of its own holds its socket.
                self._socket.shutdown(socket.SHUT_RD)

    def wait(self) -> None:
        while self._pid is not None:
            ended, status = os.waitpid(self._pid, os.WNOHANG)
            if ended:
                self._pid, code = None, os.waitstatus_to_exitcode(status)
                self._fate = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            else:
                green.sleep(0.005)

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self._socket.sendall(self._outbox.get())

    def _read(self, on_reply: Callable[[Reply], None], on_exit: Callable[[str], None]) -> None:
        buffer = bytearray()
        try:
            with contextlib.suppress(OSError):
                while data := self._socket.recv(1 << 16):
                    buffer += data
                    for reply in framing.unpack(buffer):
                        if isinstance(reply, Ready) and self._fate is None:
                            self._pid = reply.pid
                        on_reply(reply)
                    green.give_way()
            with green.Timeout(1, False):
                self.wait()  # It is on its way out: let it give its own status.
        finally:
            self.kill()
            self._writer.kill()
            self._socket.close()
            self.wait()
            on_exit(self._fate or "was never started")
