"""How far measured link delays are from those that the lab's links are set to: Forestcast beside the usual method.

Both run in one `ryu-manager`, at the same time, on the same links.
"""

import argparse
import json
import os
import random
import statistics
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.emulation import Lab
from forestcast.lab.isolation import SCRATCH, isolate
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network
from forestcast.network.model import Network

MOST_ERROR_MS, MOST_SHARE = 0.75, 0.5
USUAL_APP = str(Path(__file__).with_name("delay_usual.py"))


@dataclass
class Errors:
    """Measured less true delay, for every link at every reading."""

    values_ms: list[float] = field(default_factory=list)

    @property
    def median_ms(self) -> float:
        return statistics.median(map(abs, self.values_ms))

    def __str__(self) -> str:
        p95_ms = statistics.quantiles(map(abs, self.values_ms), n=20, method="inclusive")[-1]
        return f"{self.median_ms:.2f} | {p95_ms:.2f} | {min(self.values_ms):+.2f} to {max(self.values_ms):+.2f}"


def ring_with_chords(switches: int, seed: int) -> Network:
    """Three links at each switch, of 1 to 10 ms."""
    draw = random.Random(seed)
    pairs = [(n, (n + 1) % switches) for n in range(switches)] + [(n, n + switches // 2) for n in range(switches // 2)]
    return load_network(
        {"links": [{"a": f"s{a}", "b": f"s{b}", "delay_ms": round(draw.uniform(1, 10), 2)} for a, b in pairs]}
    )


def measure(network: Network, seconds: int) -> tuple[Errors, Errors]:
    """Forestcast's errors and the usual method's, read once a second."""
    usual_file = SCRATCH / "usual-delays.json"
    usual_file.write_text("{}")
    os.environ["USUAL_DELAYS"] = str(usual_file)
    ours, usual = Errors(), Errors()
    with Lab(network, ControllerOptions(runtime="ryu", apps=(USUAL_APP,))) as lab:
        dpids = {switch.name: switch.dpid for switch in lab.network.switches}
        true_ms = {f"{dpids[link.a]}:{link.a_port}": link.delay_ms for link in lab.network.links}
        wait_for(lambda: true_ms.keys() <= json.loads(usual_file.read_text()).keys(), "the usual method's delays", 60)
        for _ in range(seconds):
            time.sleep(1)
            links = lab.api.topology()["links"]
            ours_ms = {
                f"{link[f'{end}_dpid']}:{link[f'{end}_port']}": link["delay_ms"] for link in links for end in "ab"
            }
            for errors, measured_ms in ((ours, ours_ms), (usual, json.loads(usual_file.read_text()))):
                errors.values_ms += [measured_ms[port] - delay_ms for port, delay_ms in true_ms.items()]
    return ours, usual


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, nargs="+", default=[12, 40], metavar="N")
    parser.add_argument("--seconds", type=int, default=30, help="how long to read each network's delays")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if min(options.switches) < 4 or options.seconds < 1:
        parser.error("it takes at least 4 switches and 1 second")
    isolate()
    print("| Switches | Links | Method | Median error (ms) | 95th percentile (ms) | Range (ms) |\n" + "|---" * 6 + "|")
    verdicts, met = [], True
    for switches in options.switches:
        network = ring_with_chords(switches, options.seed)
        ours, usual = measure(network, options.seconds)
        for method, errors in (("Forestcast", ours), ("usual", usual)):
            print(f"| {switches} | {len(network.links)} | {method} | {errors} |", flush=True)
        share = ours.median_ms / usual.median_ms
        met &= ours.median_ms <= MOST_ERROR_MS and share <= MOST_SHARE
        verdicts.append(f"{switches} switches: {ours.median_ms:.2f} ms, {share:.2f} of the usual method's")
    target = f"at most {MOST_ERROR_MS} ms, and {MOST_SHARE} of the usual method's"
    print("", *verdicts, f"Target ({target}): {'met' if met else 'MISSED'}", sep="\n")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
