"""CA, PA and `refine` on the GÉANT backbone in Mininet, compared by the packets that are counted on its links.

This is `forestcast demo geant --compare` with a longer stream, and a summary in place of a table of receivers.
"""

import statistics
import sys
import time

from forestcast.cli.output import ms, say, table
from forestcast.cli.verdicts import print_comparison
from forestcast.lab.emulation import Lab
from forestcast.lab.trial import run_trial
from forestcast.lab.verdict import Verdict
from forestcast.network.load import bundled_topologies, load_network
from forestcast.network.text import read_document
from forestcast.planning.request import parse_request

PACKETS = 500


def main() -> int:
    path = bundled_topologies()["geant"]
    network, request = load_network(path), parse_request(read_document(path.with_suffix(".request.json")))
    started = time.monotonic()
    with Lab(network) as lab:
        say(f"{len(network.switches)} switches and {len(network.links)} links in {time.monotonic() - started:.1f} s")
        requests = (request.model_copy(update={"algorithm": name}) for name in ("ca", "pa", "refine"))
        verdicts = [run_trial(lab, each, PACKETS) for each in requests]
    say(f"{PACKETS} packets to {len(request.receivers)} receivers, under {request.delay_bound_ms:g} ms")
    print_comparison(verdicts)
    say()
    delays = (">Slowest planned ms", ">Slowest median ms", ">Median over plan ms")
    table(("Algorithm", ">Create ms", *delays, ">Lost", ">Duplicated"), map(_row, verdicts))
    for verdict in verdicts:
        for fault in verdict.faults():
            say(f"{verdict.algorithm}: {fault}")
    return any(verdict.faults() for verdict in verdicts)


def _row(verdict: Verdict) -> list[str]:
    outcomes = verdict.receivers
    return [
        verdict.algorithm,
        f"{verdict.create_ms:.0f}",
        ms(max(outcome.planned_ms for outcome in outcomes)),
        ms(max(outcome.report.median_ms for outcome in outcomes)),
        ms(statistics.median(outcome.report.median_ms - outcome.planned_ms for outcome in outcomes)),
        str(sum(outcome.report.lost for outcome in outcomes)),
        str(sum(outcome.report.doubled for outcome in outcomes)),
    ]


if __name__ == "__main__":
    sys.exit(main())
