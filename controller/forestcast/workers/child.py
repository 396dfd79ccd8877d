"""The planning process: `python -m forestcast.workers.child warm|exact PARENT SOCKET [TWINS_SOCKET]`.

It is sent a `Network` whenever that changes, and `Task`s, which it runs by priority. See `messages.py` for its replies.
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

from forestcast.errors import ForestcastError, Unavailable
from forestcast.network.model import Network
from forestcast.workers import framing, reaping
from forestcast.workers.messages import Answer, Ready, Started, Task


def serve(channel: socket.socket) -> None:
    """Run jobs until the controller hangs up. All that it has sent is read first, so that priorities hold."""
    buffer, fabric = bytearray(), Network()
    queue: list[tuple[int, int, Task, Network]] = []
    while True:
        try:
            data = channel.recv(1 << 20, socket.MSG_DONTWAIT if queue else 0)
        except BlockingIOError:
            _, _, task, network = heapq.heappop(queue)
            channel.sendall(framing.pack(Started(task.token)))
            channel.sendall(_answer(task, network))
            continue
        if not data:
            return
        buffer += data
        for message in framing.unpack(buffer):
            if isinstance(message, Network):
                fabric = message
            else:
                heapq.heappush(queue, (-message.priority, message.token, message, fabric))


def _answer(task: Task, fabric: Network) -> bytes:
    try:
        [job] = framing.unpack(bytearray(task.packed_job))
        return framing.pack(Answer(task.token, job.run(fabric)))
    except ForestcastError as error:
        return framing.pack(Answer(task.token, error=error))
    except Exception as error:
        # Sent as it is, it could make the controller import the solver that raised it.
        failure = Unavailable(f"the planner failed: {type(error).__name__}: {error}")
        return framing.pack(Answer(task.token, error=failure, trace=traceback.format_exc()))


def _warm_up() -> None:
    importlib.import_module("forestcast.planning.planner").warm_up()
    importlib.import_module("forestcast.control.changes.requester")  # Or the first repair would wait for its code.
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
        channel.sendall(framing.pack(Ready(os.getpid())))
        serve(channel)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
