"""The part of the `outage` benchmark in which the controller is frozen, and only the switches can save the stream.

The baseline is the same session with no protection. The link that fails is 1 ms long, and the packet that may be on
it is counted as lost with the rest.
"""

import random
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

from forestcast.lab.cables import Cable
from forestcast.lab.controller import ControllerOptions
from forestcast.lab.drill import frozen
from forestcast.lab.emulation import Lab
from forestcast.lab.report import Report
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

RATE_PPS = 1000
DOWN_S, IN_FLIGHT_S = 0.5, 0.1
BFD_START_S = 1.5
"""BFD sends once a second while it is down, and both ends must have sent again before it is quick."""
GROUP, CHAIN = "239.1.1.1", ["firewall", "marker"]
NETWORK = {
    "links": [
        {"a": "src", "b": "north", "delay_ms": 5, "cost": 1},
        {"a": "north", "b": "dst", "delay_ms": 1, "cost": 1},
        {"a": "src", "b": "south", "delay_ms": 10, "cost": 3},
        {"a": "south", "b": "dst", "delay_ms": 10, "cost": 3},
        {"a": "north", "b": "south", "delay_ms": 10, "cost": 3},
        {"a": "src", "b": "dst", "delay_ms": 30, "cost": 9},
    ],
    "hosts": [{"name": "cam", "switch": "src"}, {"name": "tv", "switch": "dst"}],
    "servers": [{"name": "nfv", "switch": "north", "functions": CHAIN}],
}
DIRECT_MS = 15
"""A packet that is quicker than this has come by the link, and not round it."""


class Fault(NamedTuple):
    name: str
    bfd_ms: int | None
    make: Callable[[Cable], None]
    mend: Callable[[Cable], None]
    lost_under: int


FAULTS = (
    Fault("Port down", None, Cable.down, Cable.up, 10),
    Fault("Silent cut, BFD at 10 ms", 10, Cable.cut, Cable.mend, 50),
)


def trial(lab: Lab, fault: Fault, protection: str, draw: random.Random) -> dict[str, Report]:
    """Fail the link and bring it back with the controller frozen. Then fail it again, and let the controller act."""
    request = {"source": "cam", "chain": CHAIN, "receivers": ["tv"], "delay_bound_ms": 100, "protection": protection}
    session = lab.api.create(group=GROUP, **request)
    cable, listener = lab.cable("north", "dst"), lab.listen("tv", GROUP)
    stream = lab.stream("cam", GROUP, rate_pps=RATE_PPS, size=200)
    listener.wait_for(stream)
    time.sleep(BFD_START_S + draw.uniform(0, 0.05))  # The fault must fall at any point between two of BFD's packets.

    def after(action: Callable[[], object], is_over: Callable[[], object]) -> range:
        start = stream.sent
        action()
        wait_for(is_over, "the stream to take its new way", every_s=0.1)
        time.sleep(DOWN_S)
        span = range(start, stream.sent)
        time.sleep(IN_FLIGHT_S)  # Or the next fault would take this span's last packets.
        return span

    def is_direct() -> bool:
        last = listener.arrivals(stream)[-1]
        return last.delay_ms < DIRECT_MS and stream.sent - last.number < 100

    def has_moved() -> bool:
        now = lab.api.session(session["id"])
        receivers = now["plan"]["receivers"] if now["state"] == "active" else []
        return any(each["path"][-3] != "north" and each.get("protected", True) for each in receivers)

    def fail() -> None:
        fault.make(cable)

    spans = {}
    with frozen(lab):
        spans["failure"] = after(fail, lambda: True)
        spans["return"] = after(lambda: fault.mend(cable), is_direct)
        if protection != "none":
            time.sleep(BFD_START_S)
            after(fail, lambda: True)
    if protection == "none":
        lab.wait_until_ready()
        wait_for(is_direct, "the session to be back on its link")
        time.sleep(BFD_START_S)
        spans["repair"] = after(fail, has_moved)
    else:
        spans["move"] = after(lambda: None, has_moved)
        spans["move"] = range(spans["move"].start, after(lambda: time.sleep(1), lambda: True).stop)  # Past the drain.
    stream.stop()
    reports = {name: listener.report(stream, span.start, span.stop) for name, span in spans.items()}
    if any(report.functions - {len(CHAIN)} for report in reports.values()):
        raise SystemExit(f"{fault.name}: a packet skipped the chain: {reports}")
    lab.stop_traffic()
    lab.api.delete(session["id"])
    fault.mend(cable)
    lab.wait_until_ready()
    return reports


def run(trials: int, settings: dict[str, object]) -> bool:
    """Print the table, and say whether every trial met its target."""
    draw, all_met = random.Random(1), True
    print(f"\nMedian / worst of {trials} trials. The controller is frozen unless the row says otherwise\n")
    print("| Fault | Event | Protection | Sent | Lost | Doubled | Target |\n" + "|---" * 7 + "|")
    for fault in FAULTS:
        rows = [
            ("The link fails", "none", "failure", None),
            ("The link fails, controller running", "none", "repair", None),
            ("The link fails", "required", "failure", fault.lost_under),
            ("It returns", "required", "return", 1),
            ("The controller wakes and moves the session", "required", "move", 1),
        ]
        with Lab(load_network(NETWORK), ControllerOptions(settings=settings), bfd_ms=fault.bfd_ms) as lab:
            found = {level: [trial(lab, fault, level, draw) for _ in range(trials)] for level in ("none", "required")}
        for event, level, span, lost_under in rows:
            reports, target = [each[span] for each in found[level]], ""
            if lost_under:
                met = all(report.lost < lost_under and not report.doubled for report in reports)
                target = f"{'none' if lost_under == 1 else f'under {lost_under}'} lost: {'met' if met else 'MISSED'}"
                all_met &= met
            counts = ([getattr(report, field) for report in reports] for field in ("sent", "lost", "doubled"))
            columns = " | ".join(f"{statistics.median(values):.0f} / {max(values)}" for values in counts)
            print(f"| {fault.name} | {event} | {level} | {columns} | {target} |", flush=True)
    return all_met
