"""The one green thread that owns the core. Everything else sends it work."""

import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from forestcast import green
from forestcast.control.controller import Controller
from forestcast.control.messages import Event, JobDone, Notice, PacketIn, RunJob, Stored, Took, WriteStore
from forestcast.control.storage.store import Store
from forestcast.discovery.facts import PacketOut
from forestcast.errors import Unavailable
from forestcast.openflow.connections import SwitchConnections
from forestcast.openflow.roles import Elector
from forestcast.settings import Settings
from forestcast.store_writer import StoreWriter
from forestcast.unicast.forwarder import Forwarder
from forestcast.unicast.messages import Missed, UnicastCommand, UnicastEvent
from forestcast.workers.pool import Workers

log = logging.getLogger(__name__)

TICK_S = 0.01
SLICE_S = 0.015
"""Rules are sent, and sockets read, at least this often while work is waiting."""
MAX_WAITING_PACKETS = 50_000


class _Term(NamedTuple):
    core: Controller
    writer: StoreWriter
    jobs: dict[int, int]
    """The core's token for each of the workers', which outlive it: an answer to one core must not reach the next."""
    unicast: Forwarder | None


class Dispatcher:
    """Also the API's backend (`call`, `ready`) and the switches' owner (`post`, `post_packet`, `handle`).

    It has a core from `lead` until `stand_down`. Without one, as on a standby, it only keeps the channels alive.
    """

    def __init__(self, settings: Settings, elector: Elector | None = None) -> None:
        self._term: _Term | None = None
        self._has_unicast = settings.openflow.unicast
        self._job_tokens = itertools.count()
        self.switches = SwitchConnections(self, settings.openflow, elector)
        self.workers = Workers(settings.workers, settings.api.max_exact_time_s, self._post_plan)
        self.on_tick: Callable[[float, bool], None] = lambda _now, _in_a_rush: None
        self.observe: Callable[[Notice | Took], None] = lambda _: None
        self.is_watched: Callable[[], bool] = lambda: False
        self.stopping = False
        """May be set by a signal handler: the loop ends within a tick."""
        self._work: deque[Callable[[], None]] = deque()
        self._plans: deque[JobDone] = deque()
        self._packets: deque[PacketIn | Missed] = deque(maxlen=MAX_WAITING_PACKETS)
        self._callers: set[green.Event] = set()
        self._wakeups = green.Queue()
        self._asleep = False

    def lead(self, core: Controller, store: Store) -> None:
        unicast = Forwarder(core) if self._has_unicast else None
        self._term = _Term(core, StoreWriter(store, partial(self._post_stored, core)), {}, unicast)
        self.switches.review_roles()

    def stand_down(self) -> None:
        """Drop the core with all that it has under way. The next leader compares the switches with the store."""
        term, self._term = self._term, None
        self.switches.review_roles()
        self._refuse_callers("this controller has stopped leading; the change may or may not have been made")
        if term is not None:
            green.spawn_n(term.writer.close)

    def call(self, operation: Callable[[Any], Any]) -> Any:
        """Run an operation on the core, and block the calling green thread until it has a result or an error."""
        if self.stopping:
            raise Unavailable("the controller is stopping")
        if (term := self._term) is None:
            raise Unavailable("this controller is not leading")
        answer = green.Event()

        def submit() -> None:
            if term is not self._term:
                return
            try:
                term.core.submit(operation, time.monotonic()).when_done(lambda future: answer.send(future.result))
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

    def post_packet(self, packet: PacketIn | Missed) -> None:
        """A frame carries its own time of arrival, so it can wait for the next tick without waking the loop."""
        self._packets.append(packet)

    def handle(self, event: Event | UnicastEvent) -> None:
        if (term := self._term) is None:
            return
        try:
            if not isinstance(event, UnicastEvent):
                term.core.handle(event, time.monotonic())
            if term.unicast:
                self._carry_out_unicast(term.unicast.handle(event, time.monotonic()))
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
                _guarded(self._handle_plan, self._plans.popleft())
                if time.monotonic() >= slice_ends:
                    break
            _guarded(self.switches.flush)
            self._rest(0 if self._work or self._plans else next_tick - time.monotonic())
        self._refuse_callers("the controller is stopping")

    def close(self) -> None:
        """Once `run` has ended: finish the write that is under way, and store what the core has left."""
        term, self._term = self._term, None
        if term is not None:
            term.writer.close(term.core.close())

    def _refuse_callers(self, why: str) -> None:
        for answer in self._callers:
            if not answer.ready():
                answer.send_exception(Unavailable(why))

    def _post_stored(self, core: Controller, stored: Stored) -> None:
        self.post(lambda: self.handle(stored) if self._term and self._term.core is core else None)

    def _handle_plan(self, done: JobDone) -> None:
        if self._term is not None and done.token in self._term.jobs:
            self.handle(replace(done, token=self._term.jobs.pop(done.token)))

    def _post_plan(self, done: JobDone) -> None:
        self._plans.append(done)
        self._wake()

    def _tick(self, now: float) -> None:
        self.on_tick(now, self._term is not None and self._term.core.in_a_rush)
        try:
            if self._term is not None:
                self._term.core.tick(now, self.is_watched())
                if self._term.unicast:
                    self._carry_out_unicast(self._term.unicast.tick(now))
        finally:
            self._carry_out()
            self.switches.tick(now)

    def _carry_out(self) -> None:
        if (term := self._term) is None or not (commands := term.core.take_commands()):
            return
        _guarded(self.switches.send_frames, [command for command in commands if isinstance(command, PacketOut)])
        for command in commands:
            if isinstance(command, RunJob):
                term.jobs[token := next(self._job_tokens)] = command.token
                _guarded(self.workers.run, replace(command, token=token))
            elif isinstance(command, WriteStore):
                term.writer.start(command)
            elif isinstance(command, Notice | Took):
                _guarded(self.observe, command)
            elif not isinstance(command, PacketOut):
                _guarded(self.switches.ask, command)

    def _carry_out_unicast(self, commands: Sequence[UnicastCommand | PacketOut | PacketIn]) -> None:
        self.switches.send_frames(command for command in commands if isinstance(command, PacketOut))
        for command in commands:
            if isinstance(command, PacketIn):
                self.handle(command)
            elif not isinstance(command, PacketOut):
                self.switches.ask(command)

    def _rest(self, seconds: float) -> None:
        if seconds <= 0:
            green.give_way()
            return
        self._asleep = True
        alarm = green.call_later(seconds, self._wake)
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
