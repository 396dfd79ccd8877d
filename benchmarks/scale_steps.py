"""The measurements of `benchmarks.scale`. Each leaves the network whole and its sessions active."""

import re
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any, NamedTuple

from benchmarks.emulator.baselines import Baseline, table_read_s
from benchmarks.emulator.controller import request as send
from benchmarks.emulator.controller import wait_for
from benchmarks.emulator.network import Cable
from benchmarks.emulator.testbed import Testbed

EXACT_LIMIT_S = 8
_ACTIVE = re.compile(r"session (\d+) \(.*\) active: ")
_REPAIRED = re.compile(r"session (\d+) \(.*\) repaired: ")


class Creation(NamedTuple):
    """Medians over the same requests."""

    ms: float
    times_bare: float


class Repair(NamedTuple):
    """From the failure until the switches have confirmed the last session's new rules, and the middle one's."""

    sessions: int
    seconds: float
    median_s: float
    times_bare: float


class Restart(NamedTuple):
    """From the new process's start: until its API answers, and until every session is active."""

    listening_s: float
    seconds: float
    times_bare: float
    """Against the time that bare Ryu takes to read the tables."""
    changes: int
    """The rule changes sent until 3 s after that."""


def create(bed: Testbed, baseline: Baseline, requests: Sequence[dict[str, Any]], algorithm: str) -> Creation:
    """Time each create from its POST to its 201, and then the bare application on the rules that it caused."""
    pairs = []
    for request in requests:
        bed.network.record(True)
        started = time.monotonic()
        session_id = bed.create({**request, "algorithm": algorithm})
        ours_s = time.monotonic() - started
        pairs.append((ours_s * 1000, baseline.install_s(bed.network.record(False), [request["group"]]) * 1000))
        bed.delete(session_id)
    return Creation(*map(statistics.median, zip(*((ours, ours / bare) for ours, bare in pairs), strict=True)))


def cores_at_rest(bed: Testbed, seconds: float = 10) -> float:
    started, before = time.monotonic(), bed.cpu_s()
    time.sleep(seconds)
    return (bed.cpu_s() - before) / (time.monotonic() - started)


def restart(bed: Testbed) -> Restart:
    before = bed.network.changes()[0]
    bed.kill()
    bare_s, started = table_read_s(bed.network, len(bed.torus.dpids)), time.monotonic()
    bed.start()
    listening_s = time.monotonic() - started
    wait_for(bed.all_active, "every session to be active", 300, 0.5)
    seconds = time.monotonic() - started
    bed.wait_for_links()
    time.sleep(3)
    return Restart(listening_s, seconds, seconds / bare_s, bed.network.changes()[0] - before)


def unplug_during_restart(bed: Testbed, wanted: int) -> tuple[int, float, float]:
    """Take a link down while no controller runs, and start one.

    Gives the sessions hit, and the time until all are repaired: from the start, and from when switches can connect.
    """
    cable, hit = link_with(bed, wanted)
    bed.kill()
    bed.cut(cable, silently=False)
    logged, started = len(bed.controller.log), time.time()
    bed.start()
    ended = wait_for_repairs(bed, hit, logged)
    wait_for(bed.all_active, "every session to be active", 300, 0.5)
    return len(hit), ended - started, ended - logged_at(bed, "OpenFlow at", logged)


def wait_for_repairs(bed: Testbed, hit: list[str], logged: int) -> float:
    """Gives the time of day of the last. `logged` is the length that the log had before the failure."""
    wait_for(lambda: set(hit) <= set(_REPAIRED.findall(bed.controller.log, logged)), "the repairs", 300, 0.5)
    ended = max(_last(bed, session_id, "repaired") for session_id in hit)
    if wrong := bed.misdelivered(bed.follow(hit)):
        raise RuntimeError(f"sessions {wrong} are called repaired, and are not delivered")
    return ended


def logged_at(bed: Testbed, words: str, logged: int) -> float:
    """The time of day of the first line that begins so."""
    lines = re.compile(rf"^(\S+ \S+) INFO {words}", re.MULTILINE)
    return datetime.fromisoformat(lines.findall(bed.controller.log, logged)[0]).timestamp()


def longest_pause_while_reading_s(bed: Testbed) -> float:
    """In probing, while the metrics and the whole list of sessions are fetched."""
    bed.network.take_longest_pause_s()
    for path in "/metrics", "/v1/sessions":
        bed.controller.get(path)
    return bed.network.take_longest_pause_s()


def riders(bed: Testbed) -> dict[Cable, list[str]]:
    """The sessions on each link that has any, by the switches' own rules."""
    cables = {end: cable for cable in bed.torus.cables for end in (cable.a, cable.b)}
    found = defaultdict(list)
    for session_id, delivery in bed.follow(bed.sessions).items():
        for cable in {cables[end] for end in delivery.crossed}:
            found[cable].append(session_id)
    return found


def cut_silently(bed: Testbed, cables: Sequence[Cable]) -> float:
    """The seconds until the last of these links is known to be lost."""
    started = min(bed.cut(cable, silently=True) for cable in cables)
    bed.wait_for_links(missing=len(cables))
    return time.monotonic() - started


def unplug(bed: Testbed, baseline: Baseline, wanted: int) -> Repair:
    """Take a link down, and time the repairs.

    The times are those of the sessions' histories, since following streams meanwhile would stall the emulator.
    """
    cable, hit = link_with(bed, wanted)
    logged = len(bed.controller.log)
    bed.network.record(True)
    started = time.time()
    bed.cut(cable, silently=False)
    wait_for(lambda: set(hit) <= set(_ACTIVE.findall(bed.controller.log, logged)), "the repairs", pause_s=0.1)
    recorded = bed.network.record(False)
    if wrong := bed.misdelivered(bed.follow(hit)):
        raise RuntimeError(f"sessions {wrong} are called active, and are not delivered")
    took_s = [_last(bed, session_id, "active") - started for session_id in hit]
    bed.wait_until_quiet(3)
    bare_s = baseline.install_s(recorded, {bed.sessions[session_id]["group"] for session_id in hit})
    return Repair(len(hit), max(took_s), statistics.median(took_s), max(took_s) / bare_s)


def link_with(bed: Testbed, wanted: int) -> tuple[Cable, list[str]]:
    """The least busy link that has `wanted` sessions, or else the busiest; and its sessions."""
    return min(riders(bed).items(), key=lambda item: (len(item[1]) < wanted, abs(len(item[1]) - wanted)))


def _last(bed: Testbed, session_id: str, event: str) -> float:
    history = bed.controller.get(f"/v1/sessions/{session_id}")["history"]
    return max(datetime.fromisoformat(entry["time"]).timestamp() for entry in history if entry["event"] == event)


def mend(bed: Testbed) -> None:
    """Bring every link back, and wait for the sessions to return to their cheaper plans."""
    bed.mend()
    bed.wait_for_links()
    if bed.sessions:
        bed.wait_until_quiet(3)


@contextmanager
def exact_plans_running(bed: Testbed, request: dict[str, Any]) -> Iterator[None]:
    """Keep the solver at work on a hard request, one plan after another."""
    stop, statuses = threading.Event(), []
    body = {**request, "algorithm": "exact", "time_limit_s": EXACT_LIMIT_S}

    def ask() -> None:
        while not stop.is_set():
            with closing(bed.controller.connect()) as connection:
                statuses.append(send(connection, "POST", "/v1/plans", body)[0])

    workers = len(bed.controller.workers())
    asker = threading.Thread(target=ask, daemon=True)
    asker.start()
    try:
        wait_for(lambda: len(bed.controller.workers()) > workers, "the solver to start")
        yield
    finally:
        stop.set()
    asker.join()
    if set(statuses) != {200}:
        raise RuntimeError(f"the exact plans gave {statuses}")
