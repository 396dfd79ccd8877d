"""Just enough of an event loop to write updates as plain `async` code with no clock, thread or socket.

asyncio cannot serve here: the core runs inside eventlet's loop, and tests step it through time at will.
"""

import heapq
import itertools
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterable
from contextlib import asynccontextmanager
from typing import Any, Generic, TypeVar

T = TypeVar("T")

log = logging.getLogger(__name__)

LONGEST_STEP_S = 0.25
"""A longer gap between ticks is the controller's own stall, which must not count against a switch or a link."""


class Future(Generic[T]):
    """A result that is settled once. Later attempts to settle it, such as a timeout's, are ignored."""

    def __init__(self) -> None:
        self.done = False
        self.error: BaseException | None = None
        self._value: Any = None
        self._callbacks: list[Callable[[Future[T]], object]] = []

    def resolve(self, value: T) -> None:
        self._settle(value, None)

    def fail(self, error: BaseException) -> None:
        self._settle(None, error)

    def result(self) -> T:
        if self.error is not None:
            raise self.error
        return self._value

    def when_done(self, callback: Callable[["Future[T]"], object]) -> None:
        if self.done:
            callback(self)
        else:
            self._callbacks.append(callback)

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        return self.result()

    def _settle(self, value: Any, error: BaseException | None) -> None:
        if self.done:
            return
        self.done, self._value, self.error = True, value, error
        callbacks, self._callbacks = self._callbacks, []
        for callback in callbacks:
            callback(self)


class Loop:
    def __init__(self) -> None:
        self.now = 0.0
        """The caller's clock."""
        self.time = 0.0
        """Seconds for which the controller has been running and not stalled. Timers go by this."""
        self._ready: deque[Callable[[], object]] = deque()
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def advance(self, now: float) -> None:
        if now > self.now:
            self.time += min(now - self.now, LONGEST_STEP_S)
            self.now = now

    def fire_timers(self) -> None:
        while self._timers and self._timers[0][0] <= self.time:
            self._ready.append(heapq.heappop(self._timers)[2])

    def run(self) -> None:
        """Run everything that can run without news from outside."""
        while self._ready:
            self._ready.popleft()()

    def later(self, seconds: float, callback: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (self.time + seconds, next(self._order), callback))

    def sleep(self, seconds: float) -> Future[None]:
        future: Future[None] = Future()
        self.later(seconds, lambda: future.resolve(None))
        return future

    async def until(self, condition: Callable[[], object], step_s: float = 0.02) -> None:
        while not condition():
            await self.sleep(step_s)

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        outcome: Future[T] = Future()
        self._ready.append(lambda: self._step(coroutine, outcome))
        return outcome

    def background(self, coroutine: Coroutine[Any, Any, None]) -> Future[None]:
        """Spawn work that no one may wait for, so that a fault in it is at least logged."""
        outcome = self.spawn(coroutine)
        outcome.when_done(_log_fault)
        return outcome

    def _step(self, coroutine: Coroutine[Any, Any, T], outcome: Future[T]) -> None:
        try:
            awaited = coroutine.send(None)
        except StopIteration as stop:
            outcome.resolve(stop.value)
        except Exception as error:
            outcome.fail(error)
        else:
            awaited.when_done(lambda _: self._ready.append(lambda: self._step(coroutine, outcome)))


class Lock:
    """Held by one task at a time, and handed on by priority, then in order of arrival."""

    def __init__(self) -> None:
        self.held = False
        self._waiting: list[tuple[int, int, Future[None]]] = []
        self._order = itertools.count()

    async def acquire(self, priority: int = 0) -> None:
        if self.held:
            turn: Future[None] = Future()
            heapq.heappush(self._waiting, (-priority, next(self._order), turn))
            await turn
        self.held = True

    def release(self) -> None:
        if self._waiting:
            heapq.heappop(self._waiting)[2].resolve(None)
        else:
            self.held = False

    @asynccontextmanager
    async def released(self) -> AsyncIterator[None]:
        """For its holder: let others have it meanwhile."""
        self.release()
        try:
            yield
        except Exception:  # Not `finally`: a task that is thrown away with its controller can wait for nothing.
            await self.acquire()
            raise
        await self.acquire()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *_: object) -> None:
        self.release()


async def wait_for_all(futures: Iterable[Future[Any]]) -> None:
    """Wait until every future is settled, then raise the first error among them."""
    errors = []
    for future in list(futures):
        try:
            await future
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _log_fault(outcome: Future[None]) -> None:
    if outcome.error is not None:
        log.error("a background task failed", exc_info=outcome.error)
