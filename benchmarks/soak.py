"""Random creates, deletes, joins, leaves, cuts and restarts, on emulated switches under the real `ryu-manager`.

python -m benchmarks.soak [--minutes 10]

It exits 0 only if memory stays flat, and the switches end with exactly what the sessions need. A restart would hide a
leak, so restarts come only in the first two fifths of the run, and memory is judged on the process that then remains.
"""

import argparse
import contextlib
import http.client
import random
import statistics
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.emulator.controller import wait_for
from benchmarks.emulator.testbed import Testbed, open_testbed
from benchmarks.emulator.torus import Torus

RECEIVERS, MOST_BROKEN = 20, 3
RESTARTS, RESTARTING_SHARE = 8, 0.4
PAUSE_S = 0.03
MOST_GROWTH = 0.05


class Soak:
    def __init__(self, bed: Testbed, sessions: int, seed: int) -> None:
        self._bed, self._sessions, self._random = bed, sessions, random.Random(seed)
        self._requests = bed.torus.requests(RECEIVERS)
        self.counts: Counter[str] = Counter()

    def act(self) -> None:
        if len(self._bed.sessions) < self._sessions:
            self._create(self._new_request())
        else:
            self._random.choices([self._delete, self._join, self._leave, self._cut_or_mend], [10, 20, 20, 1])[0]()

    def restart(self) -> None:
        """Kill the controller in the middle of a create, and go on without waiting for the switches to return."""
        request = self._new_request()
        killer = threading.Timer(self._random.uniform(0, 0.03), self._bed.controller.process.kill)
        killer.start()
        with contextlib.suppress(ConnectionError, http.client.HTTPException):
            self._create(request)
        killer.join()
        self._bed.restart()
        self.counts["restarts"] += 1
        for session in self._bed.controller.get("/v1/sessions?view=summary")["sessions"]:
            if session["group"] == request["group"]:  # It may have been stored, although no answer came.
                self._bed.sessions[session["id"]] = request

    def _new_request(self) -> dict[str, Any]:
        terms = self._random.choice([{}, {"algorithm": "ca"}, {"algorithm": "refine"}, {"bandwidth_mbps": 5}])
        return {**next(self._requests), **terms}

    def _call(self, what: str, method: str, path: str, body: object = None) -> tuple[bool, Any]:
        """A broken link, or a switch that has yet to return, is a fair reason to refuse."""
        status, answer = self._bed.controller.call(method, f"/v1/sessions{path}", body)
        if status >= 300 and status not in (422, 503):
            raise RuntimeError(f"{method} /v1/sessions{path} gave {status}: {answer}")
        self.counts[what if status < 300 else "refusals"] += 1
        return status < 300, answer

    def _any_session(self) -> tuple[str, dict[str, Any]]:
        return self._random.choice(list(self._bed.sessions.items()))

    def _create(self, request: dict[str, Any]) -> None:
        done, session = self._call("creates", "POST", "", request)
        if done:
            self._bed.sessions[session["id"]] = request

    def _delete(self) -> None:
        self._bed.delete(self._any_session()[0])
        self.counts["deletes"] += 1

    def _join(self) -> None:
        session_id, request = self._any_session()
        host = f"h{self._random.choice(self._bed.torus.dpids)}"
        if host in (request["source"], *request["receivers"]):
            return
        if self._call("joins", "POST", f"/{session_id}/receivers", {"host": host})[0]:
            request["receivers"].append(host)

    def _leave(self) -> None:
        session_id, request = self._any_session()
        host = self._random.choice(request["receivers"])
        if len(request["receivers"]) > 1 and self._call("leaves", "DELETE", f"/{session_id}/receivers/{host}")[0]:
            request["receivers"].remove(host)

    def _cut_or_mend(self) -> None:
        if len(self._bed.broken) >= MOST_BROKEN:
            self._bed.mend()
        elif (cable := self._random.choice(self._bed.torus.cables)) not in self._bed.broken:
            self._bed.cut(cable, silently=self._random.random() < 0.5)
            self.counts["cuts"] += 1


def play(bed: Testbed, soak: Soak, seconds: float) -> list[tuple[float, float]]:
    """Returns the controller's and the workers' memory, once a second from the last restart on."""
    started, samples = time.monotonic(), []
    restarts = [seconds * RESTARTING_SHARE * n / RESTARTS for n in range(RESTARTS, 0, -1)]
    sampled_at = 0.0
    while (elapsed := time.monotonic() - started) < seconds or len(samples) < 5:
        if restarts and elapsed >= restarts[-1]:
            soak.restart()
            restarts = [at for at in restarts if at > time.monotonic() - started]
        elif not restarts and elapsed >= sampled_at + 1:
            samples.append(bed.memory_mb())
            sampled_at = elapsed
        soak.act()
        time.sleep(PAUSE_S)
    return samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--switches", type=int, default=50)
    parser.add_argument("--sessions", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with open_testbed(Torus(options.switches, options.seed), Path("results/soak.log")) as bed:
        bed.discover()
        soak = Soak(bed, options.sessions, options.seed)
        samples = play(bed, soak, options.minutes * 60)
        print("| Measure | Result |\n|---|---|")
        print(f"| In {options.minutes:g} minutes |", ", ".join(f"{n:,} {k}" for k, n in soak.counts.most_common()), "|")

        faults = []
        for name, series in zip(("controller", "workers"), zip(*samples, strict=True), strict=True):
            fifths = [statistics.median(series[len(series) * n // 5 : len(series) * (n + 1) // 5]) for n in range(5)]
            print(f"| Memory of the {name}, by fifths since the last restart | {_listed(fifths)} MB |")
            if fifths[-1] > fifths[1] * (1 + MOST_GROWTH):  # The first fifth fills the caches.
                faults.append(f"the memory of the {name} grew by more than {MOST_GROWTH:.0%}")

        bed.mend()
        bed.wait_for_links()
        wait_for(lambda: bed.all_active() and bed.holds_exactly(), "the switches to hold just the sessions", 90, 1)
        print(f"| At the end | {len(bed.sessions)} sessions active; all {bed.network.entries():,} entries in use |")
        for session_id in list(bed.sessions):
            bed.delete(session_id)
        print(f"| Entries left once all are deleted | {(left := bed.network.entries())} |")
        faults += [*bed.faults(), *(f"lost the good link at {dpid}:{port}" for dpid, port in bed.false_losses())]
    if faults or left:
        raise SystemExit("\n".join(faults) or "deleted sessions left entries behind")


def _listed(numbers: list[float]) -> str:
    return ", ".join(f"{number:.1f}" for number in numbers)


if __name__ == "__main__":
    main()
