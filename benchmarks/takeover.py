"""How soon a standby takes over, and what a receiver's socket sees of that. Needs root and etcd."""

import statistics
import time
from typing import NamedTuple

from forestcast.lab.report import Report
from forestcast.lab.standby import SIGNALS, StandbyLab
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

NETWORK = {
    "links": [
        {"a": a, "b": b, "delay_ms": 5, "cost": cost}
        for a, b, cost in [("west", "north", 1), ("north", "east", 1), ("west", "south", 2), ("south", "east", 2)]
    ],
    "hosts": [{"name": "cam", "switch": "west"}, {"name": "tv", "switch": "east"}],
    "servers": [{"name": "nfv", "switch": "west", "functions": ["firewall", "marker"]}],
}
REQUEST = {"group": "239.1.1.1", "source": "cam", "chain": ["firewall", "marker"], "receivers": ["tv"]}
RATE_PPS, TRIALS = 500, 5


class Takeover(NamedTuple):
    leads_s: float
    active_s: float
    """Until the session is `active` under the new leader, and has left a failed link."""
    report: Report
    rules_changed: bool


def take_over(lab: StandbyLab, how: str, with_link: bool = False) -> Takeover:
    """Under a running stream. The old leader is back, as the standby, before the stream and the rules are judged."""
    session_id = lab.api.create(**REQUEST, delay_bound_ms=100)["id"]
    listener, stream = lab.listen("tv", "239.1.1.1"), lab.stream("cam", "239.1.1.1", rate_pps=RATE_PPS, size=200)
    start, rules, cable = listener.wait_for(stream), lab.rules(), lab.cable("north", "east")
    started = time.monotonic()
    if with_link:
        lab.controller.send(SIGNALS[how])
        cable.down()
    leads_s = lab.take_over(how)

    def is_active() -> bool:
        session = lab.api.session(session_id)
        return session["state"] == "active" and ("north" in session["plan"]["receivers"][0]["path"]) != with_link

    wait_for(is_active, "the session to be active", every_s=0.01)
    active_s = time.monotonic() - started
    listener.wait_for(stream)
    cable.up()
    lab.bring_back(how)
    outcome = Takeover(leads_s, active_s, listener.report(stream.stop(), start), lab.rules() != rules)
    lab.stop_traffic()
    lab.api.delete(session_id)
    return outcome


def main() -> None:
    print("| Event | New leader (s) | Active (s) | Longest outage (ms) | Lost | Doubled | Rules changed |")
    print("|---" * 7 + "|")
    events = {"SIGTERM": ("stop", False), "`kill -9`": ("kill", False), "Freeze": ("freeze", False)}
    with StandbyLab(load_network(NETWORK)) as lab:
        for name, (how, with_link) in {**events, "`kill -9` and a port down": ("kill", True)}.items():
            trials = [take_over(lab, how, with_link) for _ in range(TRIALS)]
            columns = zip(*((t.leads_s, t.active_s, t.report.outage_ms) for t in trials), strict=True)
            times = [
                f"{statistics.median(each):.{places}f} / {max(each):.{places}f}"
                for each, places in zip(columns, (2, 2, 0), strict=True)
            ]
            counts = sum(t.report.lost for t in trials), sum(t.report.doubled for t in trials)
            changed = "" if with_link else sum(trial.rules_changed for trial in trials)
            print(f"| {name} |", " | ".join(map(str, [*times, *counts, changed])), "|")


if __name__ == "__main__":
    main()
