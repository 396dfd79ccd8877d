"""The planner's speed, scale and quality: `python -m benchmarks.planner [speed] [repair] [scale] [quality]`.

Times are processor time, so that a busy machine disturbs them less.
"""

import argparse
import multiprocessing
import random
import resource
import time
from dataclasses import replace
from functools import partial
from statistics import mean, median

import networkx as nx
from networkx.algorithms.approximation import steiner_tree

from benchmarks.planner_graphs import backbone, papers_problem, session_on
from forestcast import Infeasible, plan
from forestcast.planning.graft import graft
from forestcast.planning.planner import warm_up
from forestcast.planning.request import parse_request

HEURISTICS = ("ca", "pa", "refine")


def timed(function, *arguments):
    """The result, and the time in ms."""
    started = time.process_time()
    result = function(*arguments)
    return result, (time.process_time() - started) * 1e3


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def speed():
    """The whole `plan` call beside NetworkX's Steiner tree. No call finds the arrays of its network made already."""

    def row(nodes, degree, receivers):
        times = {name: [] for name in ("networkx", *HEURISTICS)}
        for seed in range(15):
            network, request, omega_ms = papers_problem(seed, nodes, degree / (nodes - 1), 3, receivers)
            request["delay_bound_ms"] = omega_ms + (2, 5, 20)[seed % 3]
            graph = nx.Graph((link.a, link.b, {"weight": link.cost}) for link in network.links)
            times["networkx"].append(timed(steiner_tree, graph, request["servers"] + request["receivers"])[1])
            for name in HEURISTICS:
                unseen = replace(network, links=(*network.links,))
                times[name].append(timed(plan, unseen, request | {"algorithm": name})[1])
        baseline, *ours = map(median, times.values())
        return [nodes, degree, receivers, f"{baseline:.1f}", *(f"{ms:.1f} ({ms / baseline:.2f}x)" for ms in ours)]

    shapes = [(100, 4, 20), (100, 6, 45), (200, 6, 45), (300, 4, 20), (300, 6, 45), (300, 6, 105), (300, 30, 45)]
    header = ["Nodes", "Degree", "Receivers", "NetworkX, ms", *(f"`{name}`, ms" for name in HEURISTICS)]
    print_table(header, (row(*shape) for shape in shapes))


def repair():
    """A link fails that carries 100 sessions of 20 receivers, on 500 switches."""
    rng = random.Random(0)
    fabric, sessions, failed = backbone(500, rng), [], None
    while len(sessions) < 100:
        network, request = session_on(fabric, 20, 1.5, rng)
        request = parse_request(request | {"algorithm": "pa"})
        before = plan(network, request)
        failed = failed or before.links[len(before.links) // 8].tail_port
        if any(hop.tail_port == failed for hop in before.links):
            sessions.append((network, request, before))
    left = tuple(link for link in fabric.links if link.a_port != failed)

    def attempt(method, *arguments):
        try:
            return method(*arguments)
        except Infeasible:
            return None

    def row(name, method):
        done = [timed(attempt, method, replace(network, links=left), *rest) for network, *rest in sessions]
        times = [ms for _, ms in done]
        return [name, sum(result is not None for result, _ in done), f"{median(times):.1f}", f"{sum(times):.0f}"]

    methods = {"`graft`": graft, "`pa` afresh": lambda network, request, _: plan(network, request)}
    print_table(["Method", "Served", "Median, ms", "All 100, ms"], (row(*item) for item in methods.items()))


def scale():
    """Each row runs in a process of its own, whose peak memory it reports."""
    sizes = [(kind, nodes) for kind in ("paper", "backbone") for nodes in (1000, 3000, 10_000)]
    header = ["Network", "Nodes", "Receivers", *(f"`{name}`, s" for name in HEURISTICS), "`refine` / `pa` cost", "MB"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(header, pool.imap(_at_size, sizes))


def _at_size(size):
    kind, nodes = size
    warm_up()
    if kind == "paper":
        network, request, omega_ms = papers_problem(0, nodes, 6 / nodes, 5, nodes // 10)
        request["delay_bound_ms"] = omega_ms + 5
    else:
        rng = random.Random(0)
        network, request = session_on(backbone(nodes, rng), nodes // 10, 1.3, rng)
    plans, times = zip(*(timed(plan, network, request | {"algorithm": name}) for name in HEURISTICS), strict=True)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    seconds = (f"{ms / 1e3:.2f}" for ms in times)
    return [kind, nodes, nodes // 10, *seconds, f"{plans[2].cost / plans[1].cost:.2f}", peak_mb]


def quality():
    """How far each heuristic is above the lower bound of `exact`, which is the optimum where that is proven."""

    def paper(nodes, receivers, slack_ms, seed):
        network, request, omega_ms = papers_problem(seed, nodes, 6 / nodes, 3, receivers)
        return network, request | {"delay_bound_ms": omega_ms + slack_ms}

    def chained(switches, stretch, seed):
        rng = random.Random(seed)
        return session_on(backbone(switches, rng), 15, stretch, rng)

    def row(name, problem):
        proofs, times, gaps = [], [], {name: [] for name in HEURISTICS}
        for network, request in map(problem, range(10)):
            proof, ms = timed(plan, network, request | {"algorithm": "exact", "time_limit_s": 10})
            proofs.append(proof.optimal)
            times.append(ms / 1e3)
            for heuristic, found in gaps.items():
                found.append(plan(network, request | {"algorithm": heuristic}).cost / proof.lower_bound - 1)
        cells = (f"{mean(found):.2%} ({max(found):.2%})" for found in gaps.values())
        return [name, f"{sum(proofs)} of {len(proofs)}", f"{median(times):.2f}", *cells]

    problems = {
        "paper, 100 nodes, 20 receivers, Ω + 2": partial(paper, 100, 20, 2),
        "paper, 200 nodes, 45 receivers, Ω + 20": partial(paper, 200, 45, 20),
        "backbone, 50 switches, 1.1 Ω": partial(chained, 50, 1.1),
        "backbone, 50 switches, 1.5 Ω": partial(chained, 50, 1.5),
    }
    header = ["Problem", "Proven", "`exact`, median s", *(f"`{name}`, mean (worst)" for name in HEURISTICS)]
    print_table(header, (row(*item) for item in problems.items()))


def main():
    parts = {part.__name__: part for part in (speed, repair, scale, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or parts
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(parts)}")
    warm_up()
    for name in chosen:
        print(f"\n{parts[name].__doc__}")
        parts[name]()


if __name__ == "__main__":
    main()
