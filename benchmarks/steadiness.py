"""Whether noise moves anything: sessions with tight bounds carry streams in a lab in which no link changes.

`idle` leaves the lab alone. `starved` makes the controller share one core with busy loops, and now and then freezes
it for seconds. Each run ends with a real rise in delay and a real cut, to show that its counters can count.
"""

import argparse
import contextlib
import http.client
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from pathlib import Path

from forestcast.control.policy import Policy
from forestcast.lab.emulation import Lab
from forestcast.lab.isolation import isolate
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

LOGS = Path("results/steadiness")
SOURCE, CHAIN = "cam", ["firewall", "marker"]
RECEIVERS = ["tv1", "tv2", "tv3", "tv4", "tv5", "tv6"]
MARGIN_MS = Policy().headroom_ms + 0.5
RATE_PPS = 20
BUSY_LOOPS = 8
FREEZE_S, BETWEEN_FREEZES_S = (0.2, 4.0), (2.0, 10.0)


@dataclass(frozen=True)
class Counts:
    reroutes: int
    link_losses: int
    other_session_changes: int
    """Such as a change of state, or a member that was dropped."""
    delay_changes: int


class Watch:
    """What the controller reports from now on."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._history_lengths = {session["id"]: len(session["history"]) for session in lab.api.sessions()}
        self._news: list[str] = []
        connection = http.client.HTTPConnection("127.0.0.1", lab.api.port)
        connection.request("GET", "/v1/events", headers={"Authorization": f"Bearer {lab.api.token}"})
        threading.Thread(target=self._read, args=[connection.getresponse()], daemon=True).start()

    def counts(self) -> Counts:
        events = [
            entry["event"]
            for session in self._lab.api.sessions()
            for entry in session["history"][self._history_lengths[session["id"]] :]
        ]
        reroutes = sum(event in ("rerouted", "repaired", "improved", "withdrawn") for event in events)
        losses, changes = (sum(words in news for news in self._news) for words in (" is down", " now has a delay"))
        return Counts(reroutes, losses, len(events) - reroutes, changes)

    def _read(self, events: http.client.HTTPResponse) -> None:
        with contextlib.suppress(OSError, http.client.HTTPException):
            for line in events:
                if line.startswith(b"data:"):
                    self._news.append(json.loads(line[5:]).get("message", ""))


def create_sessions(lab: Lab) -> list[dict]:
    """Each receiver's bound is just above the delay that it gets. The last two sessions' hosts join by themselves."""
    sessions = []
    for number, (algorithm, chain) in enumerate([("refine", CHAIN), ("pa", CHAIN), ("ca", CHAIN), ("refine", [])], 1):
        request = {"group": f"239.1.1.{number}", "source": SOURCE, "algorithm": algorithm, "delay_bound_ms": 100}
        request |= {"chain": chain} if chain else {}
        plan = lab.api.call("POST", "/v1/plans", {**request, "receivers": RECEIVERS})
        tight = [{"host": each["name"], "delay_bound_ms": each["delay_ms"] + MARGIN_MS} for each in plan["receivers"]]
        sessions.append(lab.api.create(**request, receivers=tight))
    for group in ("239.1.2.1", "ff1e::8000:1"):
        sessions.append(lab.api.create(group=group, source=SOURCE, delay_bound_ms=100, open_to_joins=True))
    return sessions


@contextlib.contextmanager
def busy_loops(controller: int) -> Iterator[None]:
    cores = os.sched_getaffinity(controller)
    # Each has a session of its own, as the controller has, because a kernel may share time by session.
    loops = [subprocess.Popen(["sh", "-c", "while :; do :; done"], start_new_session=True) for _ in range(BUSY_LOOPS)]
    try:
        for pid in (controller, *(loop.pid for loop in loops)):
            os.sched_setaffinity(pid, {max(cores)})
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()
        os.sched_setaffinity(controller, cores)


def starve(lab: Lab, seconds: float, draw: random.Random) -> None:
    end = time.monotonic() + seconds
    with busy_loops(lab.controller.process.pid):
        while time.monotonic() < end:
            lab.controller.send(signal.SIGSTOP)
            time.sleep(draw.uniform(*FREEZE_S))
            lab.controller.send(signal.SIGCONT)
            time.sleep(draw.uniform(*BETWEEN_FREEZES_S))


def prove_counters(lab: Lab, watch: Watch, session_id: str) -> None:
    hop = lab.api.session(session_id)["plan"]["links"][0]
    cable, before = lab.cable(hop["from"], hop["to"]), watch.counts()
    cable.set_delay(cable.delay_ms + 150)
    wait_for(lambda: watch.counts().delay_changes > before.delay_changes, "a real rise in delay to be counted")
    wait_for(lambda: watch.counts().reroutes > before.reroutes, "a real reroute to be counted")
    cable.cut()
    wait_for(lambda: watch.counts().link_losses > before.link_losses, "a real cut to be counted")


def run(condition: str, minutes: float, seed: int) -> bool:
    """Print one row, and say whether nothing moved."""
    with Lab(load_network("abilene"), logs=LOGS / condition) as lab:
        sessions = create_sessions(lab)
        streams = [lab.stream(SOURCE, session["request"]["group"], rate_pps=RATE_PPS) for session in sessions]
        listeners = [(stream, lab.listen(host, stream.group)) for stream in streams for host in RECEIVERS]
        for stream, listener in listeners:
            listener.wait_for(stream, count=1)
        time.sleep(Policy().tidy_s + 2)  # The joins just made may rightly be followed by a move to a cheaper tree.
        watch, starts = Watch(lab), {stream: stream.sent for stream in streams}
        if condition == "starved":
            starve(lab, 60 * minutes, random.Random(seed))
        else:
            time.sleep(60 * minutes)
        counts, stops = watch.counts(), {stream: stream.stop().sent for stream in streams}
        reports = [listener.report(stream, starts[stream], stops[stream]) for stream, listener in listeners]
        due, lost, doubled = (sum(getattr(each, name) for each in reports) for name in ("sent", "lost", "doubled"))
        print("|", " | ".join(map(str, (condition, f"{minutes:g}", *astuple(counts), due, lost, doubled))), "|")
        prove_counters(lab, watch, sessions[0]["id"])
        faults = lab.controller.new_faults()
    print(*faults, sep="\n", end="", file=sys.stderr)
    return not (counts.reroutes or counts.link_losses or counts.other_session_changes or lost or doubled or faults)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--condition", choices=["idle", "starved"], help="run only this one")
    parser.add_argument("--minutes", type=float, default=10, help="for each condition")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    isolate()
    print(
        "| Lab | Minutes | Reroutes | Links lost | Other session changes | Delay changes "
        "| Packets due | Lost | Doubled |\n" + "|---" * 9 + "|"
    )
    conditions = [options.condition] if options.condition else ["idle", "starved"]
    results = [run(condition, options.minutes, options.seed) for condition in conditions]
    print(f"\nTarget (no link lost, no session changed): {'met' if all(results) else f'MISSED, see {LOGS}'}")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
