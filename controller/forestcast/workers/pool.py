"""Runs the core's jobs, answers every one, and replaces workers that die or hang."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from forestcast import green
from forestcast.control.messages import JobDone, Lane, RunJob
from forestcast.errors import Unavailable
from forestcast.network.model import Network
from forestcast.workers import framing
from forestcast.workers.messages import Answer, Ready, Reply, Started, Task
from forestcast.workers.process import Launched, Process, launch

log = logging.getLogger(__name__)

MAX_RESTART_DELAY_S = 30.0


@dataclass(frozen=True, slots=True)
class WorkerConfig:
    exact_workers: int = 2
    """How many `exact` plans may be solved at once, each in a process of its own."""
    worker_timeout_s: float = 120.0
    """Replace a worker that spends this long on one plan. `exact` gets this beyond the longest time limit."""


class Workers:
    """`done` is called on a worker's green thread, or from within `run`."""

    def __init__(self, config: WorkerConfig, longest_exact_s: float, done: Callable[[JobDone], None]) -> None:
        self._config, self._done = config, done
        self._exact_timeout_s = config.worker_timeout_s + longest_exact_s
        self._pack_fabric = _FabricPacker()
        self._lanes: dict[Lane, _Worker] = {}
        self._exact: list[_Worker] = []

    def start(self) -> None:
        launched: list[Launched] = []
        with suppress(OSError):  # Each lane then tries for itself, and reports the cause.
            launched = launch(exact=False, twin=True)
        for lane in ("urgent", "normal"):
            first = launched.pop(0) if launched else None
            self._lanes[lane] = _Worker(lane, self._config.worker_timeout_s, self._pack_fabric, self._done, first)

    def why_not_ready(self) -> str | None:
        return next(filter(None, (worker.why_not_ready for worker in self._lanes.values())), None)

    def run(self, command: RunJob) -> None:
        if command.lane != "exact":
            self._lanes[command.lane].run(command)
            return
        self._exact = [worker for worker in self._exact if not worker.stopped]
        if len(self._exact) >= self._config.exact_workers:
            refusal = f"{len(self._exact)} exact plans are being solved, which is the limit (exact_workers)"
            self._done(JobDone(command.token, error=Unavailable(refusal)))
            return
        self._exact.append(_Worker("exact", self._exact_timeout_s, self._pack_fabric, self._done))
        self._exact[-1].run(command)

    def close(self) -> None:
        for worker in [*self._lanes.values(), *self._exact]:
            worker.stop(wait=True)


class _FabricPacker:
    """Pickles a network once, however many workers need it."""

    def __init__(self) -> None:
        self._fabric: Network | None = None
        self._data = b""

    def __call__(self, fabric: Network) -> bytes:
        if fabric is not self._fabric:
            self._fabric, self._data = fabric, framing.pack(fabric)
        return self._data


@dataclass(slots=True)
class _Pending:
    command: RunJob
    data: bytes
    outlived_a_worker: bool = False


class _Worker:
    """One lane. Jobs go to its process at once and queue there, so it never idles while the controller is busy."""

    def __init__(
        self,
        lane: Lane,
        timeout_s: float,
        pack: _FabricPacker,
        done: Callable[[JobDone], None],
        first: Launched | None = None,
    ) -> None:
        self._lane, self._timeout_s, self._pack_fabric, self._done = lane, timeout_s, pack, done
        self._pending: dict[int, _Pending] = {}
        self._process: Process | None = None
        self._fabric: Network | None = None
        self._running: _Pending | None = None
        self._overdue: _Pending | None = None
        """What was running when the watchdog ended the process."""
        self._watchdog: green.Timer | None = None
        self._restart_delay_s = 1.0
        self.why_not_ready: str | None = "the planner is warming up"
        self.stopped = False
        green.spawn_n(self._start, first)

    def run(self, command: RunJob) -> None:
        try:
            task = Task(command.token, command.priority, framing.pack(command.job))
        except Exception as error:
            log.exception("a planning job cannot be sent to its worker")
            self._done(JobDone(command.token, error=Unavailable(f"the planner failed: {error}")))
            return
        self._pending[command.token] = pending = _Pending(command, framing.pack(task))
        self._send(pending)
        if len(self._pending) == 1:
            self._watch()

    def stop(self, wait: bool = False) -> None:
        self.stopped = True
        if (process := self._process) is not None:
            process.kill()
            if wait:
                process.wait()

    def _start(self, launched: Launched | None = None) -> None:
        if self.stopped:
            return
        try:
            self._process = Process(launched or launch(self._lane == "exact")[0], self._receive, self._replace)
        except OSError as error:
            self._replace(f"could not be started: {error.strerror}")
            return
        self._fabric = None
        for pending in self._pending.values():
            self._send(pending)

    def _send(self, pending: _Pending) -> None:
        if self._process is None:
            return
        if pending.command.fabric is not self._fabric:
            self._fabric = pending.command.fabric
            self._process.send(self._pack_fabric(self._fabric))
        self._process.send(pending.data)

    def _receive(self, reply: Reply) -> None:
        match reply:
            case Ready():
                self.why_not_ready, self._restart_delay_s = None, 1.0
                log.debug("the %s planning worker is ready", self._lane)
            case Started(token):
                self._running = self._pending[token]
            case Answer(token, result, error, trace):
                if trace:
                    log.error("%s", error, exc_info=RuntimeError(f"in the worker:\n{trace}"))
                self._running = None
                del self._pending[token]
                self._done(JobDone(token, result, error))
                if self._lane == "exact":
                    self.stop()
        self._watch()

    def _watch(self) -> None:
        if self._watchdog is not None:
            self._watchdog.cancel()
        busy = self._pending and self._process is not None and self.why_not_ready is None
        self._watchdog = green.call_later(self._timeout_s, self._give_up) if busy else None

    def _give_up(self) -> None:
        """Fails no job yet: its answer may be waiting to be read."""
        if self._process is not None:
            log.warning("the %s planning worker has not answered for %g s", self._lane, self._timeout_s)
            self._overdue = self._running
            self._process.kill()

    def _fail(self, job: _Pending, why: str) -> None:
        del self._pending[job.command.token]
        self._done(JobDone(job.command.token, error=Unavailable(why)))

    def _replace(self, fate: str) -> None:
        """All that the process said has been read, so what it was doing when it ended is known."""
        was_ready, self._process = self.why_not_ready is None, None
        self._watch()
        if self.stopped:
            return
        why = f"the {self._lane} planning worker {fate}"
        self._blame(why, was_ready)
        self._running = self._overdue = None
        self.stopped = self._lane == "exact" and not self._pending
        self.why_not_ready = f"{why}, and its replacement is warming up"
        log.warning("%s%s", why, "" if self.stopped else "; starting another")
        green.spawn_after(0 if was_ready else self._restart_delay_s, self._start)
        self._restart_delay_s = min(self._restart_delay_s * 2, MAX_RESTART_DELAY_S)

    def _blame(self, why: str, was_ready: bool) -> None:
        """A job that overran fails. One whose worker died gets one more try, unless no worker can be started."""
        if self._running is not None and self._running is self._overdue:
            self._fail(self._running, f"the planner gave no answer in {self._timeout_s:g} s")
            return
        # A death between jobs counts against all that wait, or workers that keep dying so would never answer them.
        for job in [self._running] if self._running else [*self._pending.values()]:
            if job.outlived_a_worker or not was_ready:
                self._fail(job, why)
            job.outlived_a_worker = True
