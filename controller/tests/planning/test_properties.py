"""What must hold for every problem. `plan` runs the checker, so each plan that comes back here is valid."""

import math
import random

import networkx as nx
import pytest

from forestcast import Infeasible, plan
from forestcast.planning import pa
from forestcast.planning.algorithms import SESSION_ALGORITHMS
from forestcast.planning.graph import queue_for
from planning.problems import exactly, least_delays, network_of, optimum, random_case

TIMELY = list(dict.fromkeys(["pa", "ca", "refine", *SESSION_ALGORITHMS]))
FEASIBLE = (0.1, 0.5, 1, 3, 50)


@pytest.mark.parametrize("algorithm", TIMELY)
def test_a_request_is_planned_or_refused_with_the_least_delay_of_each_late_receiver(algorithm):
    refusals = 0
    for seed in range(150):
        case = random_case(seed, switches=4 + seed % 20, receivers=1 + seed % 6)
        least = least_delays(case)
        late = {name: float(least[name]) for name, bound in case.bounds.items() if least[name] >= exactly(bound)}
        if late:
            refusals += 1
            with pytest.raises(Infeasible) as refusal:
                plan(case.network, case.asking(algorithm=algorithm))
            assert {r.name: r.least_delay_ms for r in refusal.value.receivers} == late, seed
        else:
            planned = plan(case.network, case.asking(algorithm=algorithm))
            assert all(least[r.name] <= exactly(r.delay_ms) < exactly(case.bounds[r.name]) for r in planned.receivers)
    assert 30 < refusals < 120


@pytest.mark.parametrize("algorithm", [*TIMELY, "emcf"])
def test_the_same_input_gives_the_same_plan(algorithm):
    def plans():
        cases = (random_case(seed, switches=25, receivers=7, slack=FEASIBLE) for seed in range(20))
        return [plan(case.network, case.asking(algorithm=algorithm)) for case in cases]

    assert plans() == plans()


def test_refine_is_never_dearer_than_pa_or_ca_however_little_it_may_work():
    for seed in range(100):
        case = random_case(seed, switches=40, receivers=12, slack=FEASIBLE)
        *papers, refined = (plan(case.network, case.asking(algorithm=name, effort=1e-4)).cost for name in TIMELY[:3])
        assert refined <= min(papers), seed


def test_pa_finds_the_same_tree_if_its_queue_fills_and_it_must_start_again(monkeypatch):
    rng, grid = random.Random(0), nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 15))
    network = network_of(*[(f"n{a}", f"n{b}", rng.uniform(1, 9), rng.uniform(1, 9)) for a, b in grid.edges])
    receivers = [f"n{node}" for node in rng.sample(range(225), 60)]
    request = {"source": "n112", "receivers": receivers, "delay_bound_ms": 65, "algorithm": "pa"}
    roomy, outlook, restarts = plan(network, request), pa._outlook, []
    monkeypatch.setattr(pa, "queue_for", lambda graph: (queue := queue_for(graph))._replace(labels=queue.labels[:700]))
    monkeypatch.setattr(pa, "_outlook", lambda *call: restarts.append(call) or outlook(*call))
    assert plan(network, request) == roomy
    assert restarts


def test_refine_comes_close_to_the_proven_optimum():
    gaps = []
    for seed in range(25):
        case = random_case(seed, switches=40, receivers=12, slack=(1, 3, 5))
        proven = plan(case.network, case.asking(algorithm="exact", effort=1e-4))
        assert proven.optimal
        gaps.append(plan(case.network, case.asking(effort=1)).cost / proven.cost - 1)
    assert min(gaps) >= 0
    assert max(gaps) <= 0.03
    assert sum(gaps) / len(gaps) <= 0.005


def test_within_limits_every_algorithm_finds_a_plan_exactly_when_there_is_one():
    refused = detoured = 0
    for seed in range(120):
        case = random_case(seed, switches=5, receivers=2, limited=True, slack=(3, 5))
        best = optimum(case)
        if best == math.inf:
            refused += 1
            for algorithm in TIMELY:
                with pytest.raises(Infeasible) as refusal:
                    plan(case.network, case.asking(algorithm=algorithm), limits=case.limits)
                assert refusal.value.receivers, seed
            continue
        cost = {name: plan(case.network, case.asking(algorithm=name), limits=case.limits).cost for name in TIMELY}
        assert best == cost["exact"] <= cost["refine"] <= min(cost["pa"], cost["ca"]), seed
        plan(case.network, case.asking(algorithm="emcf"), limits=case.limits)
        detoured += best > plan(case.network, case.asking(algorithm="exact")).cost
    assert refused > 10
    assert detoured > 10


def test_emcf_takes_no_notice_of_bounds():
    for seed in range(60):
        case = random_case(seed, switches=15, receivers=5)
        tight = plan(case.network, case.asking(algorithm="emcf"))
        loose = plan(case.network, case.asking(algorithm="emcf", receivers=list(case.bounds)))
        assert (tight.links, tight.visits) == (loose.links, loose.visits)
        assert {receiver.name: receiver.bound_ms for receiver in tight.receivers} == case.bounds
