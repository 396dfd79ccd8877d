"""How long unicast is interrupted by each kind of failure, and by a restart.

One host pings another across a ring of six switches in Mininet, with `FORESTCAST_UNICAST` on and no session.
The baseline is the same ping's longest gap in the half second before the fault.
"""

import argparse
import itertools
import random
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.emulation import Lab
from forestcast.lab.isolation import network_of
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

PING_S, CALM_S, TARGET_MS = 0.005, 0.5, 1000
NETWORK = {
    "links": [{"a": f"s{n}", "b": f"s{(n + 1) % 6}", "delay_ms": 2} for n in range(6)],
    "hosts": [{"name": "here", "switch": "s0"}, {"name": "there", "switch": "s2"}],
}
SETTINGS = {"unicast": True, "flap_half_life_s": 0.1}
"""Else each trial would wait longer than the last for its link to be trusted again. It has no part in a repair."""

Action = Callable[[Lab], object]


def restart(lab: Lab) -> None:
    lab.controller.kill()
    lab.controller.start()
    lab.wait_until_ready()


CASES: dict[str, tuple[Action, Action]] = {
    "Port down": (lambda lab: lab.cable("s1", "s2").down(), lambda lab: lab.cable("s1", "s2").up()),
    "Silent cut": (lambda lab: lab.cable("s1", "s2").cut(), lambda lab: lab.cable("s1", "s2").mend()),
    "Switch off": (lambda lab: lab.switch("s1").power_off(), lambda lab: lab.switch("s1").power_on()),
    "kill -9 and restart": (restart, lambda lab: None),
}


def trial(lab: Lab, act: Action, undo: Action, draw: random.Random) -> tuple[float, float, int]:
    """The longest gap before the event and after it, in ms, and the pings lost while all returned to as it was."""
    log = lab.folder / "ping.txt"
    with log.open("w") as output, network_of(lab.host("here").pid):
        ping = subprocess.Popen(["ping", "-D", f"-i{PING_S}", lab.address("there")], stdout=output)
    answers: list[tuple[float, int]] = []

    def answered_since(moment: float) -> bool:
        answers[:] = [(float(at), int(seq)) for at, seq in re.findall(r"\[(.+)\].*seq=(\d+) ttl", log.read_text())]
        return sum(at > moment for at, _ in answers) >= CALM_S / PING_S

    def calm() -> float:
        moment = time.time()
        wait_for(lambda: answered_since(moment), "answers to the ping", every_s=0.1)
        return answers[-1][0]

    with ping:
        try:
            began = calm()
            calm()
            time.sleep(draw.uniform(0, 0.2))  # Faults must fall at any point between two probes.
            acted = time.time()
            act(lab)
            mended = calm()
            undo(lab)
            lab.wait_until_ready()
            calm()
        finally:
            ping.kill()
    gaps = [(b, 1000 * (b - a)) for (a, _), (b, _) in itertools.pairwise(answers)]
    numbers = {number for at, number in answers if at >= mended}
    return (
        max(gap for at, gap in gaps if began < at <= acted),
        max(gap for at, gap in gaps if acted < at <= mended),
        max(numbers) - min(numbers) + 1 - len(numbers),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    trials = max(1, parser.parse_args().trials)
    draw, all_met = random.Random(1), True
    print(f"Median / worst of {trials} trials\n")
    print("| Event | Gap before (ms) | Longest gap (ms) | Lost on the way back | Target |\n" + "|---" * 5 + "|")
    with Lab(load_network(NETWORK), ControllerOptions(settings=SETTINGS)) as lab:
        for name, (act, undo) in CASES.items():
            columns = list(zip(*(trial(lab, act, undo, draw) for _ in range(trials)), strict=True))
            met = max(columns[1]) <= TARGET_MS
            all_met &= met
            spreads = " | ".join(f"{statistics.median(values):.0f} / {max(values):.0f}" for values in columns)
            print(f"| {name} | {spreads} | {TARGET_MS} ms: {'met' if met else 'MISSED'} |", flush=True)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
