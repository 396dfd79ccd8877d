"""How long a stream runs on at a host's port after its last socket has left the group.

The baseline is the same leave while the session has another receiver.
"""

import argparse
import statistics
import sys
import time

from forestcast.lab.emulation import Lab
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

GROUP, RATE_PPS, TARGET_MS = "239.1.1.1", 1000, 100
NETWORK = {
    "links": [{"a": "a", "b": "b", "delay_ms": 1}],
    "hosts": [{"name": "cam", "switch": "a"}, {"name": "tv", "switch": "b"}, {"name": "other", "switch": "b"}],
}
CASES = {
    "IGMPv3, another receiver stays": (0, ["other"], False),
    "IGMPv3, the last viewer": (0, [], True),
    "IGMPv2, the last viewer": (2, [], False),
}
"""The version that the host is forced to, the other receivers, and whether the target applies."""


def trial(lab: Lab, others: list[str]) -> float:
    session = lab.api.create(group=GROUP, source="cam", receivers=others, open_to_joins=True, delay_bound_ms=100)
    stream, wire = lab.stream("cam", GROUP, rate_pps=RATE_PPS, size=200), lab.capture("tv")
    viewer = lab.listen("tv", GROUP)
    viewer.wait_for(stream, 200)
    left_ns = time.time_ns()
    viewer.close()
    wait_for(lambda: stream.sent > wire.frames(stream)[-1].stamp.number + 300, "the stream to stop", every_s=0.2)
    ran_on_ms = (wire.frames(stream)[-1].stamp.sent_ns - left_ns) / 1e6
    lab.stop_traffic()
    lab.api.delete(session["id"])
    return ran_on_ms


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    trials, all_met = max(1, parser.parse_args().trials), True
    print(f"Median / worst of {trials} trials\n\n| Leave | The stream runs on (ms) | Target |\n|---|---|---|")
    with Lab(load_network(NETWORK)) as lab:
        for name, (version, others, has_target) in CASES.items():
            lab.force_igmp("tv", version)
            times = [trial(lab, others) for _ in range(trials)]
            met = max(times) < TARGET_MS or not has_target
            all_met &= met
            target = f"under {TARGET_MS} ms: {'met' if met else 'MISSED'}" if has_target else ""
            print(f"| {name} | {statistics.median(times):.0f} / {max(times):.0f} | {target} |", flush=True)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
