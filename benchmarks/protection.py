"""What protection costs the planner: refusals and cost against brute force, and time and rules on GÉANT.

The baseline for time and rules is the same request with no protection, in the same run. It exits 1 if too many requests
are refused. A time that misses its target only shows in the table.
"""

import argparse
import json
import math
import random
import statistics
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import networkx as nx

from benchmarks.protection_oracle import optimum, random_case
from forestcast.errors import Infeasible
from forestcast.network.load import load_network
from forestcast.network.model import Network
from forestcast.network.numbering import numbered
from forestcast.planning.algorithms import DEFAULT_ALGORITHM, SESSION_ALGORITHMS
from forestcast.planning.planner import plan, warm_up
from forestcast.planning.result import Plan
from forestcast.rules.tags import label
from forestcast.rules.tree import Tree, build_nodes, compile_rules

MOST_REFUSED, MOST_SLOWER = 0.02, 3
GEANT_REQUEST = Path(__file__).parent.parent / "topologies" / "geant.request.json"
GEANT_BOUNDS_MS = (120, 30, 24, 20)
"""From the request's own, under which the cheapest tree has timely detours, to those under which it has not."""
RECEIVER_SETS = 10


def against_brute_force(seeds: range) -> bool:
    cases = [random_case(seed, switches=7 + seed % 3, receivers=3 + seed % 3) for seed in seeds]
    possible = [(case, least) for case in cases if (least := optimum(case)) < math.inf]
    hard = sum(plan(c.network, {**c.request, "protection": "none"}).cost < least for c, least in possible)
    print(f"Of {len(cases)} requests, {len(possible)} can be met; {hard} of those not by the cheapest tree\n")
    print("| Algorithm | Refused | At the optimum | Mean excess | Greatest excess | Target |\n" + "|---" * 6 + "|")
    all_met = True
    for algorithm in SESSION_ALGORITHMS:
        excess = []
        for case, least in possible:
            try:
                result = plan(case.network, {**case.request, "algorithm": algorithm})
            except Infeasible:
                continue
            if result.cost < least or (result.optimal and result.cost > least):
                raise SystemExit(f"{algorithm} disagrees with brute force on {case}")
            excess.append(result.cost / least - 1)
        refused = 1 - len(excess) / len(possible)
        all_met &= (met := refused < MOST_REFUSED)
        shares = (refused, excess.count(0) / len(excess), statistics.mean(excess), max(excess))
        print(f"| {algorithm} | {' | '.join(f'{share:.2%}' for share in shares)} | {'met' if met else 'MISSED'} |")
    return all_met


def timed(network: Network, request: dict, repeats: int) -> tuple[float, Plan | None]:
    """The median of processor time in ms, and the plan unless it is refused. Each run gets an unseen network."""
    times = []
    for _ in range(repeats):
        unseen = replace(network, links=tuple(link for link in network.links))
        started = time.process_time()
        try:
            result = plan(unseen, request)
        except Infeasible:
            result = None
        times.append(1000 * (time.process_time() - started))
    return statistics.median(times), result


def entries(network: Network, request: dict, result: Plan) -> tuple[int, int]:
    """Rules and groups."""
    hosts, servers = ({item.name: item for item in items} for items in (network.hosts, network.servers))
    dpids = {switch.name: switch.dpid for switch in network.switches}
    tree = Tree(request["group"], nodes=build_nodes(result, hosts[request["source"]], hosts, servers, dpids))
    rules = compile_rules(label(tree, Tree(tree.group), lambda *_: True).tree)
    return len(rules), sum(1 + len(rule.failovers) for rule in rules)


def on_geant(repeats: int) -> None:
    network, request = numbered(load_network("geant")), json.loads(GEANT_REQUEST.read_text())
    print(f"\nGÉANT with {len(request['receivers'])} receivers: without protection, and with `best_effort`\n")
    print("| Algorithm | Bound (ms) | Time (ms) | Ratio | Cost | Protected | Rules | Groups |\n" + "|---" * 8 + "|")
    for algorithm in SESSION_ALGORITHMS:
        for bound_ms in GEANT_BOUNDS_MS:
            bare = {**request, "algorithm": algorithm, "delay_bound_ms": bound_ms}
            (bare_ms, before), (ms, after) = (
                timed(network, each, repeats) for each in (bare, {**bare, "protection": "best_effort"})
            )
            counts = zip(entries(network, request, before), entries(network, request, after), strict=True)
            columns = (
                f"{bare_ms:.1f}, {ms:.1f}",
                f"{ms / bare_ms:.1f}",
                f"{before.cost:g}, {after.cost:g}",
                str(sum(receiver.protected for receiver in after.receivers)),
                *(f"{without}, {with_}" for without, with_ in counts),
            )
            print(f"| {algorithm} | {bound_ms} | {' | '.join(columns)} |", flush=True)


def on_random_receivers(repeats: int) -> None:
    """They are switches that no one link cuts off, so that `required` can be met."""
    network, request = numbered(load_network("geant")), json.loads(GEANT_REQUEST.read_text())
    core = sorted(max(nx.k_edge_components(nx.Graph([(k.a, k.b) for k in network.links]), 2), key=len))
    sets = [random.Random(seed).sample(core, len(request["receivers"])) for seed in range(RECEIVER_SETS)]
    print(f"\nThe time with protection over that without, on {len(sets)} random sets of receivers: median (worst)\n")
    print(f"| Algorithm | Protection | {' | '.join(f'{ms} ms' for ms in GEANT_BOUNDS_MS)} | At most {MOST_SLOWER} |")
    print("|---" * (3 + len(GEANT_BOUNDS_MS)) + "|")
    for algorithm, protection in product((DEFAULT_ALGORITHM, "pa"), ("best_effort", "required")):
        columns = []
        for bound_ms in GEANT_BOUNDS_MS:
            bare = [{**request, "algorithm": algorithm, "delay_bound_ms": bound_ms, "receivers": each} for each in sets]
            pairs = [(each | {"protection": protection}, each) for each in bare]
            columns.append(
                [timed(network, one, repeats)[0] / timed(network, other, repeats)[0] for one, other in pairs]
            )
        cells = " | ".join(f"{statistics.median(ratios):.1f} ({max(ratios):.1f})" for ratios in columns)
        verdict = "met" if max(map(statistics.median, columns)) <= MOST_SLOWER else "MISSED"
        print(f"| {algorithm} | {protection} | {cells} | {verdict} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()
    if options.cases < 10 or options.repeats < 1:
        parser.error("it takes at least 10 cases and one repeat")
    warm_up()
    exact_enough = against_brute_force(range(options.first_seed, options.first_seed + options.cases))
    on_geant(options.repeats)
    on_random_receivers(options.repeats)
    return 0 if exact_enough else 1


if __name__ == "__main__":
    sys.exit(main())
