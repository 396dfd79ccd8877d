"""The planner's speed, scale and quality: `python -m benchmarks.planner [PART ...]`.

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

from benchmarks import planner_hard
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
            times["networkx"].append(_networkx_ms(network, request))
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
    sizes = [*((kind, nodes) for kind in ("paper", "backbone") for nodes in (1000, 10_000)), ("grid", 3000)]
    header = ["Network", "Nodes", "Receivers", "NetworkX, s", *(f"`{name}`, s" for name in HEURISTICS)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.imap(_at_size, [*sizes, ("grid", 30_000)])
        print_table([*header, "`refine` / `pa` cost", "Stated gap", "MB"], rows)


def _at_size(size):
    kind, nodes = size
    warm_up()
    rng = random.Random(0)
    if kind == "paper":
        network, request, omega_ms = papers_problem(0, nodes, 6 / nodes, 5, nodes // 10)
        request["delay_bound_ms"] = omega_ms + 5
    elif kind == "backbone":
        network, request = session_on(backbone(nodes, rng), nodes // 10, 1.3, rng)
    else:
        network, request = planner_hard.grid(nodes, rng)
    plans, times = zip(*(timed(plan, network, request | {"algorithm": name}) for name in HEURISTICS), strict=True)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    baseline = min(_networkx_ms(network, request) for _ in range(3))
    seconds = [f"{ms / 1e3:.2f}" for ms in (baseline, *times)]
    seconds[-1] += f" ({times[-1] / baseline:.0f}x)"
    costs = f"{plans[2].cost / plans[1].cost:.2f}", f"{_stated_gap(plans[2]):.1%}"
    return [kind, nodes, len(request["receivers"]), *seconds, *costs, peak_mb]


def _networkx_ms(network, request):
    graph = nx.Graph((link.a, link.b, {"weight": link.cost}) for link in network.links)
    switches = {host.name: host.switch for host in network.hosts}
    members = [*(request.get("servers") or [request["source"]]), *request["receivers"]]
    return timed(steiner_tree, graph, [switches.get(name, name) for name in members])[1]


def _stated_gap(result):
    return result.cost / result.lower_bound - 1


def quality():
    """How far each heuristic is above the lower bound of `exact`, which is the optimum where that is proven."""

    def paper(nodes, receivers, slack_ms, rng):
        network, request, omega_ms = papers_problem(rng.getrandbits(32), nodes, 6 / nodes, 3, receivers)
        return network, request | {"delay_bound_ms": omega_ms + slack_ms}

    def chained(switches, receivers, stretch, rng):
        return session_on(backbone(switches, rng), receivers, stretch, rng)

    problems = {
        "paper, 100 nodes, 20 receivers, Ω + 2": partial(paper, 100, 20, 2),
        "paper, 200 nodes, 45 receivers, Ω + 20": partial(paper, 200, 45, 20),
        "backbone, 50 switches, 5 receivers, 1.5 Ω": partial(chained, 50, 5, 1.5),
        "backbone, 50 switches, 15 receivers, 1.1 Ω": partial(chained, 50, 15, 1.1),
        "backbone, 200 switches, 20 receivers, 1.3 Ω": partial(chained, 200, 20, 1.3),
    }
    _compare(problems, count=10, limit_s=10)


def hops():
    """The same under tight bounds on hops."""
    shapes = [(points, most) for points in (40, 60, 80) for most in (3, 4, 5)]
    problems = {f"mesh, {n} points, {most} hops": partial(planner_hard.hop_bounded, n, most) for n, most in shapes}
    _compare(problems, count=10, limit_s=20)


def hard():
    """The same on families that are built to defeat solvers."""
    problems = {
        "incidence, 320 nodes, 1,800 links": partial(planner_hard.incidence, 320, 1800),
        "set cover, 50 receivers, 300 relays": partial(planner_hard.set_cover, 50, 300),
        "Hamming, 243 nodes": partial(planner_hard.hamming, 5, 3),
        "costly access, 900 nodes, 30 receivers": partial(planner_hard.costly_access, 30, 30),
        "grid, 400 nodes": partial(planner_hard.grid, 400),
    }
    _compare(problems, count=4, limit_s=8)


def _compare(problems, count, limit_s):
    def row(name, problem):
        proofs, plans = [], {name: [] for name in HEURISTICS}
        for network, request in (problem(random.Random(seed)) for seed in range(count)):
            for heuristic, found in plans.items():
                found.append(timed(plan, network, request | {"algorithm": heuristic}))
            proofs.append(timed(plan, network, request | {"algorithm": "exact", "time_limit_s": limit_s}))
        gaps = (
            [result.cost / proof.lower_bound - 1 for (result, _), (proof, _) in zip(found, proofs, strict=True)]
            for found in plans.values()
        )
        return [
            name,
            *(f"{mean(found):.2%} ({max(found):.2%})" for found in gaps),
            f"{median(_stated_gap(result) for result, _ in plans['refine']):.1%}",
            f"{median(ms for _, ms in plans['refine']):.0f}",
            f"{sum(proof.optimal for proof, _ in proofs)} of {count}",
            f"{median(ms for _, ms in proofs) / 1e3:.2f}",
        ]

    header = ["Problem", *(f"`{name}`" for name in HEURISTICS), "Stated gap", "`refine`, ms", "Proven", "`exact`, s"]
    print_table(header, (row(*item) for item in problems.items()))


def main():
    parts = {part.__name__: part for part in (speed, repair, scale, quality, hops, hard)}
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
