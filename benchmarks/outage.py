"""How long a stream is interrupted by each kind of failure, and what planned changes and restarts cost it.

Every trial has a session of its own under a numbered stream, in Mininet, with the controller's default settings.
The baseline is the same stream's longest gap in the half second before the fault.
"""

import argparse
import random
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks import outage_protected
from forestcast.lab.controller import ControllerOptions
from forestcast.lab.emulation import Lab
from forestcast.lab.report import Report
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

PROTECTED = "protection"
RATE_PPS = 1000
CALM_S = 0.5
GROUP, CHAIN = "239.1.1.1", ["firewall", "marker"]
NETWORK = {
    "links": [
        {"a": "src", "b": "north", "delay_ms": 5, "cost": 1},
        {"a": "north", "b": "dst", "delay_ms": 5, "cost": 2},
        {"a": "src", "b": "south", "delay_ms": 10, "cost": 3},
        {"a": "south", "b": "dst", "delay_ms": 10, "cost": 1},
    ],
    "hosts": [
        {"name": "cam", "switch": "src"},
        {"name": "tv", "switch": "dst"},
        {"name": "tv-north", "switch": "north"},
    ],
    "servers": [
        {"name": "clear-north", "switch": "north", "functions": CHAIN, "transparent": True, "watch": True},
        {"name": "clear-south", "switch": "south", "functions": CHAIN, "transparent": True},
        {"name": "plain-north", "switch": "north", "functions": CHAIN},
        {"name": "plain-south", "switch": "south", "functions": CHAIN},
    ],
}
SETTINGS = {"flap_half_life_s": 0.1}
"""Else each trial would wait longer than the last for its link to be trusted again. It has no part in a repair."""

Action = Callable[[Lab, str], object]
"""It is given the session's path in the API."""


@dataclass(frozen=True)
class Case:
    name: str
    act: Action
    undo: Action = lambda lab, path: None
    request: dict[str, object] = field(default_factory=dict)
    most_gap_ms: float | None = None
    lossless: bool = False


def use(*servers: str) -> Action:
    return lambda lab, path: lab.api.call("PATCH", path, {"servers": servers})


def restart(lab: Lab, path: str) -> None:
    lab.controller.kill()
    lab.controller.start()
    lab.wait_until_ready()


def revive_server(lab: Lab, path: str) -> None:
    """A server that was found silent is tried again once its port has been down."""
    lab.server("clear-north").recover()
    lab.cable("clear-north", "north").down()
    wait_for(lambda: lab.api.topology()["servers"][0]["state"] == "down", "the server's port to be down")
    lab.cable("clear-north", "north").up()


def moves(kind: str, word: str) -> list[Case]:
    """CA takes each receiver from its nearest server, so with both on offer `tv` moves and `tv-north` stays."""
    north, south = f"{kind}-north", f"{kind}-south"
    pair = {"receivers": ["tv", "tv-north"], "algorithm": "ca"}
    seamless = kind == "clear"
    return [
        Case(f"All move to another {word} server", use(south), request={"servers": [north]}, lossless=True),
        Case(
            f"One moves to a second {word} server",
            use(north, south),
            request={**pair, "servers": [north]},
            lossless=seamless,
        ),
        Case(
            f"One moves back to the first {word} server",
            use(north),
            request={**pair, "servers": [north, south]},
            lossless=seamless,
        ),
    ]


CASES = [
    Case(
        "Port down",
        lambda lab, _: lab.cable("north", "dst").down(),
        lambda lab, _: lab.cable("north", "dst").up(),
        most_gap_ms=100,
    ),
    Case(
        "Silent cut",
        lambda lab, _: lab.cable("north", "dst").cut(),
        lambda lab, _: lab.cable("north", "dst").mend(),
        most_gap_ms=1500,
    ),
    Case("Switch off", lambda lab, _: lab.switch("north").power_off(), lambda lab, _: lab.switch("north").power_on()),
    Case(
        "Switch dead, ports up", lambda lab, _: lab.switch("north").stop(), lambda lab, _: lab.switch("north").start()
    ),
    Case(
        "Server's port down",
        lambda lab, _: lab.cable("clear-north", "north").down(),
        lambda lab, _: lab.cable("clear-north", "north").up(),
        most_gap_ms=100,
    ),
    Case("Watched server silent", lambda lab, _: lab.server("clear-north").swallow(), revive_server),
    *moves("clear", "transparent"),
    *moves("plain", "untagged"),
    Case("kill -9 and restart", restart, lossless=True),
]


def trial(lab: Lab, case: Case, draw: random.Random) -> tuple[Report, Report]:
    """What `tv` got of the stream before the event, and from then until all was calm again."""
    request = {"servers": ["clear-north", "clear-south"], "receivers": ["tv"], **case.request}
    created = lab.api.create(group=GROUP, source="cam", chain=CHAIN, delay_bound_ms=100, **request)
    path = f"/v1/sessions/{created['id']}"
    listener = lab.listen("tv", GROUP)
    stream = lab.stream("cam", GROUP, rate_pps=RATE_PPS, size=200)
    listener.wait_for(stream)
    calm_from = stream.sent
    time.sleep(CALM_S)
    calm_to = stream.sent
    time.sleep(0.1 + draw.uniform(0, 0.2))  # Faults must fall at any point between two probes.

    case.act(lab, path)
    listener.wait_for(stream, count=RATE_PPS // 10)
    after = lab.api.wait_for_state(created["id"], "active")
    time.sleep(CALM_S)
    stream.stop()

    reports = listener.report(stream, calm_from, calm_to), listener.report(stream, calm_to)
    moved = after["plan"]["receivers"][0]["path"] != created["plan"]["receivers"][0]["path"]
    if moved == (case.act is restart) or reports[1].functions != {len(CHAIN)}:
        raise SystemExit(f"{case.name}: the trial did not go as meant: {after['history']}, {reports[1]}")
    lab.stop_traffic()
    lab.api.delete(created["id"])
    case.undo(lab, path)
    lab.wait_until_ready()
    wait_for(lambda: all(server["state"] == "up" for server in lab.api.topology()["servers"]), "every server to be up")
    return reports


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.0f} / {max(values):.0f}"


def judge(case: Case, reports: list[Report]) -> tuple[str, bool]:
    """The case's target in words, and whether every trial met it."""
    if case.lossless:
        return "none lost or doubled", all(report.exactly_once for report in reports)
    if case.most_gap_ms:
        return f"{case.most_gap_ms:g} ms", all(report.longest_gap_ms <= case.most_gap_ms for report in reports)
    return "", True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--only", default="", metavar="WORDS", help="run the cases whose names hold this")
    options = parser.parse_args()
    cases = [case for case in CASES if options.only.lower() in case.name.lower()]
    protected = options.only.lower() in PROTECTED
    if options.trials < 1 or not (cases or protected):
        parser.error(f"it takes at least one trial, and one of: {'; '.join(case.name for case in CASES)}; {PROTECTED}")
    all_met = not cases or run(cases, options.trials)
    return 0 if (not protected or outage_protected.run(options.trials, SETTINGS)) and all_met else 1


def run(cases: list[Case], trials: int) -> bool:
    draw, all_met = random.Random(1), True
    print(f"Median / worst of {trials} trials, at {RATE_PPS} packets a second\n")
    print("| Event | Gap before (ms) | Longest gap (ms) | Lost | Doubled | Target |\n" + "|---" * 6 + "|")
    with Lab(load_network(NETWORK), ControllerOptions(settings=SETTINGS)) as lab:
        for case in cases:
            calm, hit = zip(*(trial(lab, case, draw) for _ in range(trials)), strict=True)
            target, met = judge(case, list(hit))
            all_met &= met
            columns = (
                spread([report.longest_gap_ms for report in calm]),
                spread([report.longest_gap_ms for report in hit]),
                spread([report.lost for report in hit]),
                spread([report.doubled for report in hit]),
                target and f"{target}: {'met' if met else 'MISSED'}",
            )
            print(f"| {case.name} | {' | '.join(columns)} |", flush=True)
    return all_met


if __name__ == "__main__":
    sys.exit(main())
