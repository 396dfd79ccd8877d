"""Every job is answered, whatever becomes of its worker."""

import itertools
import os
import signal
import time
from pathlib import Path

import eventlet
import pytest

from forestcast.control.messages import RunJob
from forestcast.errors import Infeasible, Unavailable, Unserved
from forestcast.network.model import Network, Switch
from forestcast.workers import pool
from forestcast.workers.process import launch
from workers.jobs import Crash, Hold, Identify, Raise, Unreadable

FABRIC = Network((Switch("a"),))


def until(condition):
    with eventlet.Timeout(60):
        while not (result := condition()):
            eventlet.sleep(0.005)
    return result


class Pool:
    def __init__(self, **settings):
        self.answers, self._tokens = {}, itertools.count()
        self.workers = pool.Workers(
            pool.WorkerConfig(**settings), 0, lambda done: self.answers.update({done.token: done})
        )
        self.workers.start()

    def run(self, job, lane="normal", priority=0, fabric=FABRIC):
        self.workers.run(RunJob(token := next(self._tokens), lane, priority, fabric, job))
        return token

    def answer(self, token):
        return until(lambda: self.answers.get(token))

    def hold(self, path, lane="normal"):
        """The job's token and its worker's id, once it is running."""
        return self.run(Hold(path), lane), int(until(lambda: path.exists() and path.read_text()))


@pytest.fixture
def start(monkeypatch):
    """Its workers start as those of `exact` do, without loading the planner, which these jobs do not use."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setattr(pool, "launch", lambda exact, twin=False: launch(True, twin))
    pools = []

    def start(**settings):
        pools.append(Pool(**settings))
        return pools[-1]

    yield start
    for each in pools:
        each.workers.close()


def test_each_job_sees_its_own_network_and_higher_priority_goes_first(start, tmp_path):
    workers, other = start(), Network((Switch("b"),))
    assert "warming up" in workers.workers.why_not_ready()
    held, _ = workers.hold(tmp_path / "busy")
    low, high, middle = (
        workers.run(Identify(), priority=p, fabric=f) for p, f in ((0, FABRIC), (9, other), (5, FABRIC))
    )
    workers.answer(urgent := workers.run(Identify(), "urgent"))
    (tmp_path / "busy").unlink()
    assert [workers.answer(token).result[1] for token in (low, high, middle)] == [FABRIC, other, FABRIC]
    assert list(workers.answers) == [urgent, held, high, middle, low]
    assert workers.workers.why_not_ready() is None


def test_refusals_arrive_whole_and_faults_are_logged(start, caplog):
    workers, receiver = start(), Unserved("tv", 5, 7.5)
    refusal = workers.answer(workers.run(Raise(Infeasible([receiver], ["full"])))).error
    assert (type(refusal), refusal.receivers, refusal.bottlenecks, caplog.text) == (
        Infeasible,
        (receiver,),
        ("full",),
        "",
    )
    fault = workers.answer(workers.run(Raise(KeyError("x")))).error
    assert (type(fault), str(fault)) == (Unavailable, "the planner failed: KeyError: 'x'")
    assert "jobs.py" in caplog.text
    assert isinstance(workers.answer(workers.run(lambda: "cannot be pickled")).error, Unavailable)


def test_a_dead_worker_is_replaced_and_its_jobs_are_run(start, tmp_path, caplog):
    workers, busy = start(), tmp_path / "busy"
    held, pid = workers.hold(busy)
    waiting = workers.run(Identify())
    os.kill(pid, signal.SIGKILL)
    until(lambda: busy.read_text() not in ("", str(pid)))
    busy.unlink()
    assert workers.answer(held).result == "released"
    assert workers.answer(waiting).result[0] != pid
    assert "the normal planning worker was killed by signal 9; starting another" in caplog.text


def test_the_twins_share_no_fate(start, tmp_path):
    workers = start()
    first = workers.answer(workers.run(Identify(), "urgent")).result[0]
    held, twin = workers.hold(tmp_path / "busy")
    os.kill(first, signal.SIGKILL)
    assert workers.answer(workers.run(Identify(), "urgent")).result[0] not in (first, twin)
    (tmp_path / "busy").unlink()
    assert (workers.answer(held).result, workers.answer(workers.run(Identify())).result[0]) == ("released", twin)


def test_a_job_that_kills_two_workers_is_refused_and_the_next_is_run(start):
    workers = start()
    fatal, innocent = workers.run(Crash()), workers.run(Identify())
    assert str(workers.answer(fatal).error) == "the normal planning worker was killed by signal 9"
    assert workers.answer(innocent).result[1] == FABRIC


def test_a_hung_worker_is_replaced(start, tmp_path, caplog):
    workers = start(worker_timeout_s=0.3)
    assert str(workers.answer(workers.run(Hold(tmp_path / "busy"))).error) == "the planner gave no answer in 0.3 s"
    until(lambda: "starting another" in caplog.text)
    until(lambda: not workers.workers.why_not_ready())


def test_the_job_that_overran_fails_and_not_a_more_urgent_one_behind_it(start, tmp_path):
    workers = start(worker_timeout_s=1)
    held, _ = workers.hold(tmp_path / "busy")
    behind = workers.run(Identify(), priority=9)
    assert workers.answer(behind).error is None
    assert str(workers.answer(held).error) == "the planner gave no answer in 1 s"


def test_the_job_that_was_running_is_blamed_for_a_death_and_not_a_more_urgent_one_behind_it(start, tmp_path):
    workers, busy, later = start(), tmp_path / "busy", tmp_path / "later"
    held, first = workers.hold(busy)
    behind = workers.run(Hold(later), priority=9)
    os.kill(first, signal.SIGKILL)
    second = int(until(lambda: later.exists() and later.read_text()))
    os.kill(second, signal.SIGKILL)  # Each job has now outlived one worker.
    gone = "", str(first), str(second)
    for path, token in ((later, behind), (busy, held)):
        until(lambda path=path, token=token: token in workers.answers or path.read_text() not in gone)
        path.unlink()
        assert workers.answer(token).result == "released"


def test_an_answer_that_the_controller_was_too_busy_to_read_is_no_overrun(start, tmp_path):
    workers, busy, later = start(worker_timeout_s=1), tmp_path / "busy", tmp_path / "later"
    held, _ = workers.hold(busy)
    behind = workers.run(Hold(later))
    eventlet.sleep(0)
    overdue = time.monotonic() + 1
    busy.unlink()
    while not later.exists() or time.monotonic() < overdue:
        time.sleep(0.01)  # Holds up every green thread, as a stalled controller does.
    assert workers.answer(held).result == "released"
    until(lambda: later.unlink(missing_ok=True) or behind in workers.answers)
    assert workers.answer(behind).result == "released"


def test_a_worker_that_freezes_between_jobs_fails_none(start):
    workers = start(worker_timeout_s=1)
    frozen = workers.answer(workers.run(Identify())).result[0]
    os.kill(frozen, signal.SIGSTOP)
    assert workers.answer(workers.run(Identify())).result[0] != frozen


def test_a_job_that_the_worker_cannot_unpickle_fails_alone(start):
    workers = start()
    innocent, unreadable = workers.run(Identify(), priority=9), workers.run(Unreadable())
    assert "ValueError" in str(workers.answer(unreadable).error)
    assert workers.answer(innocent).error is None


def test_a_worker_that_cannot_start_fails_its_jobs(start, monkeypatch):
    monkeypatch.setattr("sys.executable", "/nonexistent")
    workers = start()
    assert "could not be started: No such file" in str(workers.answer(workers.run(Identify())).error)
    assert "could not be started" in workers.workers.why_not_ready()


def test_exact_plans_have_processes_of_their_own_up_to_a_limit(start, tmp_path):
    workers = start(exact_workers=1)
    held, pid = workers.hold(tmp_path / "busy", "exact")
    assert "which is the limit (exact_workers)" in str(workers.answer(workers.run(Identify(), "exact")).error)
    assert workers.answer(workers.run(Identify())).result[0] != pid
    (tmp_path / "busy").unlink()
    assert workers.answer(held).result == "released"
    until(lambda: not Path(f"/proc/{pid}").exists())
    assert workers.answer(workers.run(Identify(), "exact")).error is None
