"""The one green thread that owns the core. Everything else sends it work."""

import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import eventlet

from forestcast.control.controller import Controller
from forestcast.control.messages import Event, JobDone, Notice, PacketIn, RunJob, Stored, Took, WriteStore
from forestcast.control.storage.store import Store
from forestcast.discovery.facts import PacketOut
from forestcast.errors import Unavailable
from forestcast.openflow.connections import SwitchConnections
from forestcast.settings import Settings
from forestcast.store_writer import StoreWriter
from forestcast.workers.pool import Workers

log = logging.getLogger(__name__)

TICK_S = 0.01
SLICE_S = 0.015
"""Rules are sent, and sockets read, at least this often while work is waiting."""
MAX_WAITING_PACKETS = 50_000


class Dispatcher:
    """Also the API's backend (`call`, `ready`) and the switches' owner (`post`, `post_packet`, `handle`)."""

    def __init__(self, core: Controller, store: Store, settings: Settings) -> None:
        self._core = core
        self._writer = StoreWriter(store, self._post_stored)
        self.switches = SwitchConnections(self, settings.openflow)
        self.workers = Workers(settings.workers, settings.api.max_exact_time_s, self._post_plan)
        self.on_tick: Callable[[float, bool], None] = lambda _now, _in_a_rush: None
        self.observe: Callable[[Notice | Took], None] = lambda _: None
        self.stopping = False
        """May be set by a signal handler: the loop ends within a tick."""
        self._work: deque[Callable[[], None]] = deque()
        self._plans: deque[JobDone] = deque()
        self._packets: deque[PacketIn] = deque(maxlen=MAX_WAITING_PACKETS)
        self._callers: set[eventlet.Event] = set()
        self._wakeups = eventlet.queue.LightQueue()
        self._asleep = False

    def call(self, operation: Callable[[Any], Any]) -> Any:
        """Run an operation on the core, and block the calling green thread until it has a result or an error."""
        if self.stopping:
            raise Unavailable("the controller is stopping")
        answer = eventlet.Event()

        def submit() -> None:
            try:
                self._core.submit(operation, time.monotonic()).when_done(lambda future: answer.send(future.result))
            except Exception as error:
                if not answer.ready():
                    answer.send_exception(error)
                raise
            finally:
                self._carry_out()

        self._callers.add(answer)
        self.post(submit)
        try:
            return answer.wait()()
        finally:
            self._callers.discard(answer)

    def ready(self) -> str | None:
        """None when requests can be served, else why not."""
        return "the controller is stopping" if self.stopping else self.workers.why_not_ready()

    def post(self, work: Callable[[], None]) -> None:
        self._work.append(work)
        self._wake()

    def post_packet(self, packet: PacketIn) -> None:
        """A frame carries its own time of arrival, so it can wait for the next tick without waking the loop."""
        self._packets.append(packet)

    def handle(self, event: Event) -> None:
        try:
            self._core.handle(event, time.monotonic())
        finally:
            self._carry_out()

    def run(self) -> None:
        """Until `stopping`. A fault in any one piece of work is logged and ends nothing."""
        next_tick = time.monotonic()
        while not self.stopping:
            slice_ends = time.monotonic() + SLICE_S
            # Frames go first: a probe that has arrived must be counted before a tick looks for missing ones.
            while self._packets:
                _guarded(self.handle, self._packets.popleft())
            if (now := time.monotonic()) >= next_tick:
                next_tick = now + TICK_S
                _guarded(self._tick, now)
                slice_ends = time.monotonic() + SLICE_S
            while self._work and time.monotonic() < slice_ends:
                _guarded(self._work.popleft())
            # Updates under way go before new plans, or after a large failure every repair would end with the last.
            while self._plans:
                _guarded(self.handle, self._plans.popleft())
                if time.monotonic() >= slice_ends:
                    break
            _guarded(self.switches.flush)
            self._rest(0 if self._work or self._plans else next_tick - time.monotonic())
        for answer in self._callers:
            if not answer.ready():
                answer.send_exception(Unavailable("the controller is stopping"))

    def close(self) -> None:
        """Once `run` has ended: finish the write that is under way, and store what the core has left."""
        self._writer.wait()
        self._writer.close(self._core.close())

    def _post_stored(self, stored: Stored) -> None:
        self.post(lambda: self.handle(stored))

    def _post_plan(self, done: JobDone) -> None:
        self._plans.append(done)
        self._wake()

    def _tick(self, now: float) -> None:
        self.on_tick(now, self._core.in_a_rush)
        try:
            self._core.tick(now)
        finally:
            self._carry_out()
            self.switches.tick(now)

    def _carry_out(self) -> None:
        commands = self._core.take_commands()
        if not commands:
            return
        _guarded(self.switches.send_frames, [command for command in commands if isinstance(command, PacketOut)])
        for command in commands:
            if isinstance(command, RunJob):
                _guarded(self.workers.run, command)
            elif isinstance(command, WriteStore):
                self._writer.start(command)
            elif isinstance(command, Notice | Took):
                _guarded(self.observe, command)
            elif not isinstance(command, PacketOut):
                _guarded(self.switches.ask, command)

    def _rest(self, seconds: float) -> None:
        if seconds <= 0:
            eventlet.sleep(0)
            return
        self._asleep = True
        alarm = eventlet.hubs.get_hub().schedule_call_global(seconds, self._wake)
        self._wakeups.get()
        alarm.cancel()

    def _wake(self) -> None:
        if self._asleep:
            self._asleep = False
            self._wakeups.put(None)


def _guarded(work: Callable[..., object], *arguments: object) -> None:
    try:
        work(*arguments)
    except Exception:
        log.exception("the controller met a fault of its own, and carries on")
