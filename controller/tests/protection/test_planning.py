"""Protected plans against answers worked out by hand, and against every tree of small graphs."""

import math
import random
from dataclasses import replace

import pytest

from benchmarks.protection_oracle import Case, least_worst_delay, optimum, random_case
from forestcast.errors import Infeasible, InvalidInput
from forestcast.network.model import Link, Network, Server
from forestcast.planning.algorithms import SESSION_ALGORITHMS
from forestcast.planning.graft import graft
from forestcast.planning.limits import Limits
from forestcast.planning.planner import plan
from forestcast.planning.protection.detours import MOST_DETOURS_ON_A_LINK
from forestcast.planning.request import parse_request
from planning import problems
from planning.problems import network_of

KITE = network_of(("a", "b", 1, 1), ("b", "d", 1, 1), ("a", "d", 5, 9), ("a", "c", 3, 9), ("c", "d", 3, 9))
TRIANGLE = network_of(("a", "b", 1, 1), ("b", "c", 2, 1), ("a", "c", 4, 5))


def ask(receivers, bound_ms, protection="required", **more):
    return {"source": "a", "receivers": list(receivers), "delay_bound_ms": bound_ms, "protection": protection, **more}


def ways(result):
    return {(d.hop.tail, d.hop.head): "".join([d.hop.tail, *(k.head for k in d.links)]) for d in result.detours}


def refusal(*args, **options):
    with pytest.raises(Infeasible) as caught:
        plan(*args, **options)
    return caught.value


def test_every_link_has_a_detour_and_the_cost_is_the_working_trees():
    result = plan(TRIANGLE, ask("bc", 9))
    assert result.cost == 2
    assert ways(result) == {("a", "b"): "acb", ("b", "c"): "bac"}
    assert [(r.protected, r.delay_ms, r.worst_delay_ms) for r in result.receivers] == [(True, 1, 6), (True, 3, 8)]
    assert result.to_dict()["detours"][0] == {
        "from": "a",
        "to": "b",
        "stage": 0,
        "from_port": 1,
        "to_port": 1,
        "delay_ms": 6,
        "links": [
            {"from": "a", "to": "c", "stage": 0, "from_port": 3, "to_port": 3},
            {"from": "c", "to": "b", "stage": 0, "from_port": 2, "to_port": 2},
        ],
    }


def test_nothing_is_said_of_protection_unless_it_is_asked_for():
    request = {"source": "a", "receivers": ["b"], "delay_bound_ms": 9}
    result = plan(TRIANGLE, request).to_dict()
    assert "detours" not in result
    assert set(result["receivers"][0]) == {"name", "delay_ms", "bound_ms", "path", "servers"}
    assert parse_request(request).to_dict() == request


@pytest.mark.parametrize("algorithm", SESSION_ALGORITHMS)
def test_a_costlier_tree_is_taken_for_its_detours(algorithm):
    cheap, safe = (plan(KITE, ask("d", bound_ms, algorithm=algorithm)) for bound_ms in (7.5, 7))
    assert (cheap.cost, cheap.receivers[0].worst_delay_ms) == (2, 7)
    assert (safe.cost, safe.receivers[0].worst_delay_ms) == (9, 5)
    assert not safe.optimal
    assert cheap.optimal or algorithm not in ("refine", "exact")


@pytest.mark.parametrize("algorithm", ["refine", "exact"])
def test_a_plan_that_leaves_a_receiver_unprotected_is_not_called_optimal(algorithm):
    result = plan(KITE, {**ask("d", 2.5, algorithm=algorithm), "protection": "best_effort"})
    assert (result.receivers[0].protected, result.optimal, result.lower_bound) == (False, False, result.cost)


def test_a_link_that_is_crossed_both_ways_fails_both_ways():
    network = replace(TRIANGLE, servers=(Server("nfv", "b", ("firewall",)),))
    (receiver,) = plan(network, ask("a", 50, chain=["firewall"])).receivers
    assert (receiver.delay_ms, receiver.worst_delay_ms) == (2, 12)


def test_a_refusal_names_the_receiver_the_link_and_the_least_worst_case():
    refused = refusal(TRIANGLE, ask("bc", 6))
    assert [(r.name, r.least_delay_ms, r.link) for r in refused.receivers] == [("b", 6, ("a", "b"))]
    assert str(refused) == "b is not protected: it needs 6 ms if the link from a to b fails, and its bound is 6 ms"


def test_best_effort_protects_what_it_can_and_says_why_not():
    network = network_of(("a", "b", 1, 1), ("b", "c", 2, 1), ("a", "c", 4, 5), ("c", "spur", 1, 1))
    near, far, cut = plan(network, ask(["b", "c", "spur"], 5.5, "best_effort")).to_dict()["receivers"]
    assert (near["protected"], near["worst_delay_ms"]) == (False, 6)
    assert near["unprotected_because"] == "it needs 6 ms if the link from a to b fails, and its bound is 5.5 ms"
    assert (far["protected"], far["worst_delay_ms"], far["path"]) == (True, 4, ["a", "c"])
    assert (cut["protected"], cut["worst_delay_ms"]) == (False, None)
    assert cut["unprotected_because"].endswith("from c to spur fails, since no other way joins c and spur")


def test_parallel_links_without_ports_protect_each_other():
    network = Network(links=(Link("a", "b", 2), Link("b", "a", 2)))
    assert plan(network, ask("b", 3)).receivers[0].worst_delay_ms == 2


def test_a_switch_without_failover_groups_is_gone_round_or_named():
    assert plan(TRIANGLE, ask("c", 20), limits=Limits(without_failover=frozenset("b"))).cost == 5
    refused = refusal(TRIANGLE, ask("c", 20), limits=Limits(without_failover=frozenset("a")))
    assert "switch a has no fast-failover groups" in str(refused)


def test_detours_take_groups():
    """The rule at b, its copy at the detour's end, a fast-failover group for each, and the detour to c."""
    limits = Limits(crossings={("a", 3): 0}, crossings_in_failure={("a", 3): {None: 1}})
    assert plan(TRIANGLE, ask("c", 20), limits=replace(limits, nodes={"b": 4})).cost == 2
    refused = refusal(TRIANGLE, ask("c", 20), limits=replace(limits, nodes={"b": 3}))
    assert "switch b has too few groups free" in str(refused)


def test_detours_of_different_failures_share_a_links_capacity():
    network = replace(TRIANGLE, links=tuple(replace(link, capacity_mbps=10) for link in TRIANGLE.links))
    assert ways(plan(network, ask("bc", 9, bandwidth_mbps=10))) == {("a", "b"): "acb", ("b", "c"): "bac"}


def test_a_detour_goes_round_a_link_that_is_full():
    full = Limits(crossings={("a", 3): 0})
    assert ways(plan(KITE, ask("d", 20), limits=full)) == {("a", "b"): "acdb", ("b", "d"): "bacd"}
    reserved_for_b_d = replace(full, crossings_in_failure={("a", 3): {None: 1, ("b", 2): 0, ("d", 2): 0}})
    assert ways(plan(KITE, ask("d", 20), limits=reserved_for_b_d)) == {("a", "b"): "adb", ("b", "d"): "bacd"}
    assert "the link from a to c is full" in str(refusal(TRIANGLE, ask("b", 20), limits=full))


def test_no_link_carries_more_detours_than_it_has_tags_for():
    size = MOST_DETOURS_ON_A_LINK + 10
    ring = network_of(*((str(n), str((n + 1) % size), 1, 1 + 1000 * (n == size - 1)) for n in range(size)))
    result = plan(ring, ask([str(size - 1)], 1e4, "best_effort", source="0"), limits=Limits({("0", size): 0}))
    assert len(result.detours) == 0
    limits = Limits({("0", size): 0}, crossings_in_failure={("0", size): {None: 1}})
    assert len(plan(ring, ask([str(size - 1)], 1e4, "best_effort", source="0"), limits=limits).detours) == size - 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"protection": "best-effort"}, "did you mean"),
        ({"protection": True}, "choose from none, best_effort, required"),
        ({"protection": ["required"]}, "choose from"),
        ({"algorithm": "emcf"}, "emcf ignores delay"),
    ],
)
def test_a_wrong_protection_is_refused(changes, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_request(ask("b", 5) | changes)


def test_a_join_keeps_paths_and_detours_and_is_protected_itself():
    before = plan(KITE, ask("b", 7))
    slower = replace(KITE, links=(*KITE.links, Link("a", "b", 2, 50, 9, 9)))
    after = graft(slower, ask("b", 7) | {"receivers": ["b", {"host": "d", "delay_bound_ms": 5.5}]}, before)
    assert before.detours[0] in after.detours
    assert [r.protected for r in after.receivers] == [True, True]


def test_a_repair_replaces_the_detours_that_took_the_lost_link():
    before = plan(KITE, ask("d", 20))
    after = graft(replace(KITE, links=KITE.links[:2] + KITE.links[3:]), ask("d", 20), before)
    assert (after.links, ways(after)) == (before.links, {("a", "b"): "acdb", ("b", "d"): "bacd"})


def test_hardly_any_request_that_can_be_met_is_refused_and_the_cost_is_near_the_least():
    gaps, refused, mended = [], 0, 0
    for seed in range(60):
        case = random_case(seed, switches=6)
        request, least = {**case.request, "algorithm": ("refine", "exact")[seed % 2]}, optimum(case)
        try:
            result = plan(case.network, request)
        except Infeasible:
            refused += least < math.inf
            continue
        assert result.cost >= least >= (result.lower_bound or 0)
        assert result.cost == least or not result.optimal
        gaps.append(result.cost / least - 1)
        mended += result.cost > plan(case.network, {**request, "protection": "none"}).cost
    assert refused <= 1 and sum(gaps) / len(gaps) < 0.01
    assert mended > 15


@pytest.mark.parametrize("seed", range(15))
def test_the_least_worst_case_in_a_refusal_is_the_least(seed):
    case = random_case(seed, switches=6, receivers=1)
    least_ms = least_worst_delay(case, "h1", case.request["receivers"][0]["delay_bound_ms"])
    tight = Case(case.network, {**case.request, "receivers": [{"host": "h1", "delay_bound_ms": least_ms}]})
    assert refusal(tight.network, tight.request).receivers[0].least_delay_ms == least_ms


@pytest.mark.parametrize("seed", range(120))
def test_best_effort_serves_whatever_can_be_served_within_any_limits(seed):
    """The checker judges each plan. These problems have bridges, instant links, no source, and little room."""
    case, rng = problems.random_case(seed, limited=seed % 3 > 0, slack=(0.5, 3, 8, 50)), random.Random(seed)
    limits = replace(case.limits, nodes={name: room * rng.randint(1, 5) for name, room in case.limits.nodes.items()})
    try:
        bare = plan(case.network, case.request, limits=limits)
    except Infeasible:
        refusal(case.network, case.asking(protection="best_effort"), limits=limits)
        return
    result = plan(case.network, case.asking(protection="best_effort"), limits=limits)
    assert all(r.protected != bool(r.exposure) for r in result.receivers)
    for previous in (bare, result):
        again = graft(case.network, case.asking(protection="best_effort"), previous, limits=limits)
    assert sum(r.protected for r in again.receivers) >= sum(r.protected for r in result.receivers)
