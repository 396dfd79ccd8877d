"""Link delay for kernels without netem: one process that holds pairs of tap devices and passes frames on late."""

import contextlib
import fcntl
import gc
import heapq
import itertools
import json
import os
import random
import select
import struct
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

from forestcast.lab.isolation import network_of
from forestcast.lab.system import LabError, favour

TUNSETIFF = 0x400454CA
IFF_TAP_NO_PI = 0x1002


class DelayLine:
    """Starts the process, and gives it orders. Each call returns once the order is in force."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._lock = threading.Lock()
        favour(self._process.pid)

    def add_tap(self, name: str, pid: int) -> None:
        """Make a tap in the network of process `pid`."""
        self._order("add_tap", name, pid)

    def join(self, a: str, b: str, delay_ms: float, loss: float = 0) -> None:
        """Set what happens to frames between taps `a` and `b`. `loss` is the chance that one is dropped."""
        self._order("join", a, b, delay_ms, loss)

    def _order(self, *words: object) -> None:
        assert self._process.stdin and self._process.stdout
        with self._lock:
            self._process.stdin.write(json.dumps(words).encode() + b"\n")
            answer = self._process.stdout.readline().decode().strip()
        if answer != "ok":
            raise LabError(f"the delay line cannot make a link: {answer or 'it has ended'}")

    def stop(self) -> None:
        self._process.kill()
        self._process.communicate()


@dataclass(slots=True)
class _Way:
    """One direction of a link."""

    out: int
    delay_s: float
    loss: float


class _Line:
    def __init__(self) -> None:
        self.taps: dict[str, int] = {}
        self.ways: dict[int, _Way] = {}
        self.in_flight: list[tuple[float, int, int, bytes]] = []
        self.order = itertools.count()
        self.poll = select.epoll()
        self.poll.register(sys.stdin, select.EPOLLIN)

    def run(self) -> None:
        while True:
            wait_s = max(0, self.in_flight[0][0] - time.monotonic()) if self.in_flight else None
            # epoll counts its timeout in whole milliseconds; select, asked about the epoll, in microseconds.
            if select.select([self.poll], [], [], wait_s)[0]:
                for fd, _ in self.poll.poll(0):
                    if fd in self.ways:
                        self.take(fd)
                    elif order := sys.stdin.readline():
                        print(self.obey(*json.loads(order)), flush=True)
                    else:
                        return
            while self.in_flight and self.in_flight[0][0] <= time.monotonic():
                _, _, out, frame = heapq.heappop(self.in_flight)
                with contextlib.suppress(OSError):  # The far port is down.
                    os.write(out, frame)

    def take(self, fd: int) -> None:
        try:
            frame = os.read(fd, 16384)
        except BlockingIOError:
            return
        except OSError:  # Someone deleted the device.
            self.poll.unregister(fd)
            return
        way = self.ways[fd]
        if random.random() >= way.loss:
            heapq.heappush(self.in_flight, (time.monotonic() + way.delay_s, next(self.order), way.out, frame))

    def obey(self, verb: str, *words: object) -> str:
        try:
            getattr(self, verb)(*words)
        except OSError as error:
            return str(error)
        return "ok"

    def add_tap(self, name: str, pid: int) -> None:
        with network_of(pid):
            fd = self.taps[name] = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TAP_NO_PI))

    def join(self, a: str, b: str, delay_ms: float, loss: float) -> None:
        for near, far in ((self.taps[a], self.taps[b]), (self.taps[b], self.taps[a])):
            if near not in self.ways:
                self.poll.register(near, select.EPOLLIN)
            self.ways[near] = _Way(far, delay_ms / 1000, loss)


if __name__ == "__main__":
    gc.disable()  # It makes no cycles, and a collection would be jitter.
    _Line().run()
