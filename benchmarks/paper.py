"""Rerun section 5 of Ren, Cheng and Guo (2019): `python -m benchmarks.paper`. Writes CSV files and plots.

The paper does not give the edge probability of its random graphs, so each experiment is run at several.
"""

import argparse
import csv
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.progress import track

from benchmarks import paper_plots
from benchmarks.planner import print_table, timed
from benchmarks.planner_graphs import papers_problem
from forestcast import plan
from forestcast.planning.planner import warm_up

ALGORITHMS = ("ca", "pa", "emcf", "refine")
SLACKS_MS = (5, 20)
METRICS = ("cost", "max_delay_ms", "mean_delay_ms", "time_ms")
PAPERS_SAVING = {5: 44.32, 20: 49.02}


class Setting(NamedTuple):
    experiment: str
    """The field that varies."""
    probability: float
    nodes: int
    servers: int
    receivers: int


def settings(probabilities):
    """Sections 5.1 and 5.4 share their graphs. For 5.2 and 5.3 the paper gives no size, and 200 nodes are used."""
    for p in probabilities:
        yield from (Setting("nodes", p, nodes, 3, 45) for nodes in range(100, 301, 50))
        yield from (Setting("receivers", p, 200, 3, receivers) for receivers in range(45, 106, 20))
        yield from (Setting("servers", p, 200, servers, 120 - servers) for servers in range(1, 6))


def trial(setting, number):
    """One random problem, solved by every algorithm under both bounds. E-MCF ignores them, so it runs once."""
    network, request, omega_ms = papers_problem(
        f"{setting}{number}", setting.nodes, setting.probability, setting.servers, setting.receivers
    )

    @functools.cache
    def solve(algorithm, slack_ms):
        return timed(plan, network, request | {"algorithm": algorithm, "delay_bound_ms": omega_ms + slack_ms})

    solve("ca", 1)  # The first plan on a network also indexes it, which is no algorithm's own time.
    for algorithm, slack_ms in itertools.product(ALGORITHMS, SLACKS_MS):
        planned, time_ms = solve(algorithm, 1 if algorithm == "emcf" else slack_ms)
        yield setting._asdict() | {
            "slack_ms": slack_ms,
            "algorithm": algorithm,
            "trial": number,
            "omega_ms": omega_ms,
            "cost": planned.cost,
            "max_delay_ms": planned.max_delay_ms,
            "mean_delay_ms": round(float(np.mean([receiver.delay_ms for receiver in planned.receivers])), 3),
            "time_ms": round(time_ms, 3),
            "late_receivers": sum(receiver.delay_ms >= omega_ms + slack_ms for receiver in planned.receivers),
        }


def interval(values):
    """The mean, and its 95% confidence interval by the bootstrap."""
    means = np.random.default_rng(0).choice(values, (2000, len(values))).mean(axis=1)
    return [round(float(value), 3) for value in (np.mean(values), *np.percentile(means, [2.5, 97.5]))]


def grouped(rows, keys):
    groups = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [(dict(zip(keys, values, strict=True)), group) for values, group in groups.items()]


def summarise(rows):
    return [
        key
        | dict(zip(("metric", "mean", "low", "high"), (metric, *interval([row[metric] for row in group])), strict=True))
        for key, group in grouped(rows, (*Setting._fields, "slack_ms", "algorithm"))
        for metric in METRICS
    ]


def savings(rows):
    """How much cheaper than CA, in percent, on the same graphs of section 5.4."""
    found = []
    for key, group in grouped([row for row in rows if row["experiment"] == "nodes"], ("probability", "slack_ms")):
        costs = {name: np.array([row["cost"] for row in group if row["algorithm"] == name]) for name in ALGORITHMS}
        for name in ALGORITHMS[1:]:
            mean, low, high = interval(100 * (1 - costs[name] / costs["ca"]))
            late = np.mean([row["late_receivers"] > 0 for row in group if row["algorithm"] == name])
            found.append(key | {"algorithm": name, "mean": mean, "low": low, "high": high, "late_plans": float(late)})
    return found


def write_csv(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def print_savings(saved):
    rows = [
        [
            key["probability"],
            f"Ω + {key['slack_ms']}",
            *(f"{row['mean']:.1f}% ({row['low']:.1f} to {row['high']:.1f})" for row in group),
            next(f"{row['late_plans']:.0%}" for row in group if row["algorithm"] == "emcf"),
        ]
        for key, group in grouped(saved, ("probability", "slack_ms"))
    ]
    print_table(["p", "Bound", *(f"`{name}` under `ca`" for name in ALGORITHMS[1:]), "`emcf` plans late"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=8, help="random graphs for each point (default 8)")
    parser.add_argument("--probabilities", type=float, nargs="+", default=[0.05, 0.1, 0.3], metavar="P")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="default results/paper")
    options = parser.parse_args()
    if options.trials < 2 or not all(0 < p <= 1 for p in options.probabilities):
        parser.error("an interval needs at least 2 trials, and each probability must be over 0 and at most 1")
    options.out.mkdir(parents=True, exist_ok=True)

    warm_up()
    work = list(itertools.product(settings(sorted(set(options.probabilities))), range(options.trials)))
    rows = [row for setting, number in track(work, "Planning") for row in trial(setting, number)]
    summary, saved = summarise(rows), savings(rows)
    for name, table in ("trials", rows), ("summary", summary), ("savings", saved):
        write_csv(options.out / f"{name}.csv", table)
    for key, group in grouped(summary, ("experiment",)):
        paper_plots.draw_experiment(group, key["experiment"], options.out / f"{key['experiment']}.png")
    paper_plots.draw_savings(saved, PAPERS_SAVING, options.out / "savings.png")
    print_savings(saved)
    print(f"\nCSV files and plots are in {options.out}")


if __name__ == "__main__":
    main()
