"""Many sessions on a large network of emulated switches, under the real `ryu-manager`, beside plain Ryu.

python -m benchmarks.scale [SWITCHESxSESSIONS ...] [--only steady|failures|takeover]

It exits 1 if the controller does wrong: a stream misdelivered, a good link lost, a rule changed by a restart, or an
error logged. A time that misses its target only shows in the table.
"""

import argparse
import itertools
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks import scale_steps as steps
from benchmarks.emulator.baselines import Baseline, open_baseline
from benchmarks.emulator.controller import wait_for
from benchmarks.emulator.testbed import Testbed, open_testbed
from benchmarks.emulator.torus import Torus
from benchmarks.scale_takeover import take_over

SIZES = ["50x1000", "500x1000", "50x10000"]
PARTS = ["steady", "failures", "takeover"]
RECEIVERS, FEW_SESSIONS, TIMED_CREATES, SESSIONS_ON_FAILED_LINK = 20, 10, 15, 100
MOST_MBPS, ALL_MBPS = 4, 4000
"""What one session reserves, and all of them together. Every port has 10,000."""
MOST_FOR_OBSERVE_LINKS = 50
"""Ryu probes one port every 50 ms, so on 500 switches it would need ten minutes to notice a cut."""

RULE_CHANGES = "Restart: rule changes"

Report = Callable[[str, str], None]


def measure(bed: Testbed, baseline: Baseline, sessions: int, parts: list[str], report: Report) -> float:
    """Returns the seconds in which a silent cut was noticed with no session present."""
    requests = bed.torus.requests(RECEIVERS, bandwidth_mbps=min(MOST_MBPS, ALL_MBPS / sessions))
    timed = list(itertools.islice(requests, TIMED_CREATES))
    report("All links discovered", f"{bed.discover():.1f} s")
    idle_cut_s = steps.cut_silently(bed, bed.torus.cables[:: len(bed.torus.cables) // 5])
    report("Silent cut noticed, idle links (worst of 5)", f"{idle_cut_s:.2f} s")
    steps.mend(bed)

    for count, label in ((FEW_SESSIONS, f"{FEW_SESSIONS} sessions"), (sessions, "all sessions")):
        for request in itertools.islice(requests, max(count - len(bed.sessions), 0)):
            bed.create(request)
        report(f"Create with `pa`, {label} present", _against_bare(steps.create(bed, baseline, timed, "pa")))
    if "steady" in parts:
        creation = steps.create(bed, baseline, timed, "refine")
        report("Create with `refine`, all sessions present", _against_bare(creation))
        _measure_rest_and_restart(bed, report)
    if "failures" in parts:
        _measure_under_load(bed, baseline, timed, report, "")
        with steps.exact_plans_running(bed, next(bed.torus.requests(2 * RECEIVERS))):
            _measure_under_load(bed, baseline, timed, report, ", beside `exact`")
    return idle_cut_s


def _measure_rest_and_restart(bed: Testbed, report: Report) -> None:
    report("Flows and groups in the switches", f"{bed.entries():,}")
    report("At rest, with the workers", f"{steps.cores_at_rest(bed):.2f} cores")
    own_mb, workers_mb = bed.memory_mb()
    report("Memory: controller + workers", f"{own_mb:.0f} + {workers_mb:.0f} MB")
    pause_s = steps.longest_pause_while_reading_s(bed)
    report("Longest pause in probing, for `/metrics` and the list", f"{pause_s * 1000:.0f} ms")
    restart = steps.restart(bed)
    report("Restart: until the API answers", f"{restart.listening_s:.1f} s")
    report("Restart: until all are active", f"{restart.seconds:.1f} s, {restart.times_bare:.2f}x bare Ryu's reading")
    report(RULE_CHANGES, str(restart.changes))
    report("Memory after it: controller", f"{bed.memory_mb()[0]:.0f} MB")
    hit, from_start_s, from_listening_s = steps.unplug_during_restart(bed, SESSIONS_ON_FAILED_LINK)
    report("Port down before a restart: repaired, from its start", f"{hit} in {from_start_s:.1f} s")
    report("The same, from when switches can connect", f"{from_listening_s:.1f} s")
    steps.mend(bed)


def _measure_under_load(
    bed: Testbed, baseline: Baseline, timed: list[dict[str, Any]], report: Report, suffix: str
) -> None:
    bed.network.take_longest_pause_s()
    creation = steps.create(bed, baseline, timed, "pa")
    report(f"Create with `pa`, before the failures{suffix}", _against_bare(creation))
    report(f"Longest pause in probing meanwhile{suffix}", f"{bed.network.take_longest_pause_s() * 1000:.0f} ms")
    repair = steps.unplug(bed, baseline, SESSIONS_ON_FAILED_LINK)
    report(f"Port down: sessions hit{suffix}", str(repair.sessions))
    report(f"Port down: half repaired{suffix}", f"{repair.median_s:.2f} s")
    report(f"Port down: all repaired{suffix}", f"{repair.seconds:.2f} s, {repair.times_bare:.1f}x bare Ryu")
    steps.mend(bed)
    riders = steps.riders(bed)
    noticed_s = steps.cut_silently(bed, sorted(riders, key=lambda cable: len(riders[cable]))[:3])
    report(f"Silent cut noticed, busy links (worst of 3){suffix}", f"{noticed_s:.2f} s")
    steps.mend(bed)


def _measure_takeover(bed: Testbed, report: Report) -> None:
    takeover = take_over(bed, SESSIONS_ON_FAILED_LINK)
    report("Leader and a link fail: a standby leads", f"{takeover.leads_s:.1f} s")
    report("The same: repaired", f"{takeover.sessions} in {takeover.repaired_s:.1f} s")
    report("The same: all are active", f"{takeover.active_s:.1f} s")


def _against_bare(creation: steps.Creation) -> str:
    return f"{creation.ms:.0f} ms, {creation.times_bare:.1f}x bare Ryu"


def _judge(bed: Testbed, report: Report) -> None:
    false_losses = bed.false_losses()
    report("Links lost that were not cut", str(len(false_losses)))
    wait_for(lambda: bed.all_active() and bed.holds_exactly(), "the switches to hold just the sessions", 60, 2)
    if wrong := [*bed.faults(), *(f"lost the good link at {dpid}:{port}" for dpid, port in false_losses)]:
        raise RuntimeError("\n".join(wrong))


def run(size: str, parts: list[str], seed: int) -> dict[str, str]:
    switches, sessions = map(int, size.split("x"))
    torus, figures = Torus(switches, seed), {}

    def report(what: str, figure: str) -> None:
        figures[what] = figure
        print(f"{size}  {what}: {figure}", file=sys.stderr)

    with ExitStack() as stack:
        observer = None
        if switches <= MOST_FOR_OBSERVE_LINKS:  # It only waits on its timers, so it can run alongside.
            observer = stack.enter_context(open_baseline(torus, "--observe-links"))
            observer.cut()
        baseline = stack.enter_context(open_baseline(torus))
        bed = stack.enter_context(open_testbed(torus, Path(f"results/scale-{size}.log")))
        ours_s = measure(bed, baseline, sessions, parts, report)
        _judge(bed, report)
        if figures.get(RULE_CHANGES, "0") != "0":
            raise RuntimeError(f"the restart sent {figures[RULE_CHANGES]} rule changes")
        if "takeover" in parts:
            _measure_takeover(bed, report)
        if observer is not None:
            theirs_s = observer.noticed_s()
            report("Silent cut noticed by `--observe-links`", f"{theirs_s:.0f} s, {theirs_s / ours_s:.0f}x later")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sizes", nargs="*", default=SIZES, metavar="SWITCHESxSESSIONS")
    parser.add_argument("--only", choices=PARTS, help="measure only rest and a restart, failures, or a takeover")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not all(len(parts := size.split("x")) == 2 and all(map(str.isdigit, parts)) for size in options.sizes):
        parser.error("a size is written as 500x1000")
    columns = {size: run(size, [options.only] if options.only else PARTS, options.seed) for size in options.sizes}
    print("| Switches x sessions |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    for what in dict.fromkeys(itertools.chain(*columns.values())):
        print(f"| {what} |", " | ".join(figures.get(what, "") for figures in columns.values()), "|")


if __name__ == "__main__":
    main()
