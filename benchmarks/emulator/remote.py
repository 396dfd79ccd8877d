"""The emulated network in a process of its own, so that it keeps answering whatever its user is doing."""

import gc
import resource
import select
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

from benchmarks.emulator.network import Cable, Network, Place

ROOT = Path(__file__).parents[2]


class Emulator:
    """Has the public methods of `Network`. The process ends when this is closed, or when its user dies."""

    def __init__(self, ports: dict[int, int], cables: Iterable[Cable], servers: Iterable[Place] = ()) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-m", "benchmarks.emulator.remote"]
            self.process = subprocess.Popen(command, stdin=theirs, cwd=ROOT, process_group=0)
        self._pipe = Connection(ours.detach())
        self._pipe.send((ports, list(cables), list(servers)))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            self._pipe.send((name, arguments, keywords))
            return self._pipe.recv()

        return call

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        self._pipe.close()


def main() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    gc.disable()  # Its pauses would be taken for delay on the links.
    pipe = Connection(sys.stdin.fileno())
    network = Network(*pipe.recv())
    network.poller.register(pipe, select.EPOLLIN)
    while True:
        if network.step():
            try:
                name, arguments, keywords = pipe.recv()
            except EOFError:
                return
            pipe.send(getattr(network, name)(*arguments, **keywords))


if __name__ == "__main__":
    main()
