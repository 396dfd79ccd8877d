"""A thread of the operating system's, for calls that would stop every green thread: a disk's sync, a name's look-up."""

import contextlib
from _queue import SimpleQueue  # The one in `queue` is green once eventlet has patched threads.
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from forestcast import green

T = TypeVar("T")


def start(work: Callable[[], None]) -> None:
    """Run `work` beside the green threads. It must share no lock with them, so it must not log."""
    green.original("_thread").start_new_thread(work, ())


class OsThread:
    """Runs calls one at a time, in order. Unlike eventlet's pool, it never keeps the process from ending."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], Any], green.Event] | None] = SimpleQueue()
        self._finished: deque[tuple[green.Event, Any, Exception | None]] = deque()
        self._bell, self._ear = green.original("socket").socketpair()
        start(self._serve)
        green.spawn_n(self._deliver)

    def call(self, work: Callable[[], T]) -> T:
        """Block only the calling green thread."""
        self._calls.put((work, answer := green.Event()))
        result, error = answer.wait()
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """It ends after the calls made so far."""
        self._calls.put(None)

    def _serve(self) -> None:
        with self._bell, contextlib.suppress(OSError):
            for work, answer in iter(self._calls.get, None):
                try:
                    self._finished.append((answer, work(), None))
                except Exception as error:
                    self._finished.append((answer, None, error))
                del work
                self._bell.send(b"!")

    def _deliver(self) -> None:
        with self._ear:
            green.notify_opened(self._ear.fileno())
            while True:
                green.wait_readable(self._ear)
                if not self._ear.recv(1):
                    return
                answer, result, error = self._finished.popleft()
                answer.send((result, error))
