"""The planning process: `python -m forestcast.workers.child warm|exact PARENT SOCKET [TWINS_SOCKET]`.

It is sent a `Network` whenever that changes, and jobs as `(priority, token, job)`. It answers with its process id once
it is warm, and then with `(token, result, error, traceback)` for each job, highest priority first.
"""

import contextlib
import gc
import heapq
import importlib
import os
import signal
import socket
import sys
import traceback
from typing import Any

from forestcast.errors import ForestcastError, Unavailable
from forestcast.network.model import Network
from forestcast.workers import framing, reaping


def serve(channel: socket.socket) -> None:
    """Run jobs until the controller hangs up. All that it has sent is read first, so that priorities hold."""
    buffer, fabric = bytearray(), Network()
    queue: list[tuple[int, int, Any, Network]] = []
    while True:
        try:
            data = channel.recv(1 << 20, socket.MSG_DONTWAIT if queue else 0)
        except BlockingIOError:
            _, token, job, network = heapq.heappop(queue)
            channel.sendall(_answer(token, job, network))
            continue
        if not data:
            return
        buffer += data
        for parcel in framing.unpack(buffer):
            if isinstance(parcel, Network):
                fabric = parcel
            else:
                priority, token, job = parcel
                heapq.heappush(queue, (-priority, token, job, fabric))


def _answer(token: int, job: Any, fabric: Network) -> bytes:
    try:
        return framing.pack((token, job.run(fabric), None, None))
    except ForestcastError as error:
        return framing.pack((token, None, error, None))
    except Exception as error:
        # Sent as it is, it could make the controller import the solver that raised it.
        failure = Unavailable(f"the planner failed: {type(error).__name__}: {error}")
        return framing.pack((token, None, failure, traceback.format_exc()))


def _warm_up() -> None:
    importlib.import_module("forestcast.planning.planner").warm_up()
    gc.freeze()  # A collection would write to every object, and so unshare its page.


def main(kind: str, parent: int, descriptor: int, twins: int | None = None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    reaping.die_with(parent)
    if kind == "exact":
        os.nice(19)
    else:
        _warm_up()
    if twins is not None:
        if reaping.fork_sibling():
            reaping.die_with(parent)
            descriptor, twins = twins, descriptor
        os.close(twins)
    with socket.socket(fileno=descriptor) as channel, contextlib.suppress(ConnectionError):
        channel.setblocking(True)
        channel.sendall(framing.pack(os.getpid()))
        serve(channel)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
