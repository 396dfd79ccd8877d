"""Lower bounds, proofs of optimality, and why `exact` stops."""

import itertools
import math
import random
from dataclasses import replace

import highspy
import pytest

from forestcast import plan
from forestcast.network.model import Server
from forestcast.planning import budget, exact
from forestcast.planning.graft import graft
from forestcast.planning.program import TreeModel
from planning.problems import network_of, optimum, random_case

TIGHT = (0.1, 0.5, 1, 3)


def mesh(seed, points, hops):
    """Every point is a receiver, within so many hops of the root in the corner."""
    rng = random.Random(seed)
    places = [(0, 0), *((rng.uniform(0, 100), rng.uniform(0, 100)) for _ in range(points))]
    pairs = itertools.combinations(range(points + 1), 2)
    network = network_of(*[(f"n{a}", f"n{b}", 1, round(math.dist(places[a], places[b]))) for a, b in pairs])
    receivers = [f"n{point + 1}" for point in range(points)]
    return network, {"source": "n0", "receivers": receivers, "delay_bound_ms": hops + 0.5}


def cover(seed, receivers=9, relays=9):
    """The source reaches each relay for 10, and a relay three receivers for 100: set cover, where bounds fall short.

    Returns a network, a request, and the optimum by enumeration.
    """
    rng = random.Random(seed)
    sets = [set(rng.sample(range(receivers), 3)) for _ in range(relays)]
    wanted = set().union(*sets)
    links = [("s", f"r{relay}", 1, 10) for relay in range(relays)]
    links += [(f"r{relay}", f"t{member}", 1, 100) for relay, members in enumerate(sets) for member in sorted(members)]
    choices = (chosen for size in range(relays + 1) for chosen in itertools.combinations(sets, size))
    fewest = next(len(chosen) for chosen in choices if set().union(*chosen) == wanted)
    request = {"source": "s", "receivers": [f"t{member}" for member in sorted(wanted)], "delay_bound_ms": 2.5}
    return network_of(*links), request, 10 * fewest + 100 * len(wanted)


def repriced(case, price):
    def each(parts):
        return tuple(replace(part, cost=price(part.cost)) for part in parts)

    old = case.network
    return replace(case, network=replace(old, links=each(old.links), hosts=each(old.hosts), servers=each(old.servers)))


@pytest.fixture
def unaided(monkeypatch):
    """The programs of `exact` start from PA or CA, with no search and no dual ascent."""
    monkeypatch.setattr("forestcast.planning.refine.refine", lambda graph, start, *_: (start, 1e9))
    monkeypatch.setattr(exact, "_search", lambda *_: None)
    monkeypatch.setattr(exact, "_ASCENT_WORK", 0)


@pytest.mark.parametrize("price", [float, math.sqrt, lambda cost: cost * 1.001e-6, lambda cost: cost * 1e6 / 3])
@pytest.mark.parametrize("effort", [1e-4, 1])
def test_no_bound_is_above_the_optimum_and_only_the_optimum_is_called_optimal(price, effort):
    proofs = 0
    for seed in range(40):
        case = repriced(random_case(seed, slack=TIGHT, limited=seed % 4 == 0), price)
        if (least := optimum(case)) < math.inf:
            planned = plan(case.network, case.asking(effort=effort), limits=case.limits)
            assert 0 <= planned.lower_bound <= least * (1 + 1e-9), seed
            assert planned.optimal == (planned.lower_bound == planned.cost), seed
            proofs += planned.optimal
    assert proofs > (25 if effort == 1 else 0)


def test_where_the_bound_falls_short_refine_claims_no_proof_and_exact_branches():
    unproven = 0
    for seed in range(25):
        network, request, least = cover(seed)
        refined, proven = plan(network, request), plan(network, request | {"algorithm": "exact"})
        assert refined.lower_bound <= least == proven.cost == proven.lower_bound, seed
        assert refined.stopped_by is proven.stopped_by is None
        unproven += not refined.optimal
    assert unproven > 0


@pytest.mark.parametrize("most_flows", [0, exact.MOST_FLOWS], ids=["cuts", "flows"])
@pytest.mark.parametrize("price", [float, lambda cost: math.sqrt(cost) * 1e-7])
def test_each_program_matches_brute_force_from_a_poor_start(unaided, monkeypatch, most_flows, price):
    monkeypatch.setattr(exact, "MOST_FLOWS", most_flows)
    improved = 0
    for seed in range(50):
        case = repriced(random_case(seed, slack=(*TIGHT, 7.01), limited=seed % 4 == 0), price)
        if (least := optimum(case)) < math.inf:
            proven = plan(case.network, case.asking(algorithm="exact"), limits=case.limits)
            assert (proven.cost, proven.optimal) == (pytest.approx(least, rel=1e-9, abs=0), True), seed
            improved += proven.cost < plan(case.network, case.request, limits=case.limits).cost
    assert improved > 8


def test_cuts_alone_solve_set_cover(unaided):
    for seed in range(15):
        network, request, least = cover(seed, receivers=12, relays=12)
        proven = plan(network, request | {"algorithm": "exact"})
        assert (proven.cost, proven.optimal) == (least, True), seed


def test_under_tight_hop_bounds_exact_proves_the_optimum_and_refine_is_near_it():
    gaps = []
    for seed in range(6):
        network, request = mesh(seed, 30, 3 + seed % 3)
        refined, proven = plan(network, request), plan(network, request | {"algorithm": "exact"})
        assert proven.optimal
        assert 0.97 * proven.cost <= refined.lower_bound <= proven.cost <= refined.cost
        gaps.append(refined.cost / proven.cost - 1)
    assert sum(gaps) / len(gaps) < 0.005


def test_refine_does_not_search_on_once_the_plan_is_proven(monkeypatch):
    searches = []
    monkeypatch.setattr("forestcast.planning.rounds.anneal_paths", lambda *call: searches.append(call) or call[2])
    assert plan(*mesh(0, 8, 8)).optimal and not searches
    assert not plan(*mesh(0, 30, 3)).optimal and searches


def test_the_price_of_a_server_that_every_plan_needs_does_not_change_the_links():
    network, request = mesh(1, 25, 3)
    request |= {"chain": ["f"]}
    free, costly = (plan(replace(network, servers=(Server("x", "n0", ("f",), cost=c),)), request) for c in (0, 5000))
    assert costly.links == free.links
    assert (costly.cost, costly.lower_bound) == (free.cost + 5000, free.lower_bound + 5000)


def test_an_edited_plan_has_no_bound():
    network, request = mesh(0, 8, 3)
    before = plan(network, request)
    after = graft(network, request | {"receivers": request["receivers"][1:]}, before)
    assert {"lower_bound", "optimal"} <= set(before.to_dict()) - set(after.to_dict())


@pytest.mark.parametrize("reason", ["time_limit", "size_limit", "solver_error"])
def test_exact_that_cannot_finish_says_why_and_gives_a_true_bound(unaided, monkeypatch, reason):
    network, request, least = cover(0)
    if reason == "size_limit":
        monkeypatch.setattr(exact, "MOST_SLOTS", 0)
    if reason == "solver_error":
        monkeypatch.setattr(TreeModel, "run", lambda *_: highspy.HighsModelStatus.kSolveError)
    limit_s = 1e-9 if reason == "time_limit" else 30
    cut = plan(network, request | {"algorithm": "exact", "time_limit_s": limit_s}).to_dict()
    assert (cut["optimal"], cut["stopped_by"]) == (False, reason)
    assert 0 < cut["lower_bound"] <= least <= cut["cost"]


def test_exact_gives_a_true_bound_whenever_its_time_runs_out(monkeypatch):
    """The clock here moves on by a second each time that it is read, and every search reads it often."""
    network, request = mesh(0, 30, 3)
    least, ticks, stops = plan(network, request | {"algorithm": "exact"}).cost, itertools.count(), []
    monkeypatch.setattr("time.monotonic", lambda: next(ticks))
    monkeypatch.setattr(budget, "_SLICE", 2000)
    for limit_s in (round(1.5**power) for power in range(22)):
        started = next(ticks)
        cut = plan(network, request | {"algorithm": "exact", "time_limit_s": limit_s, "effort": 0.05})
        assert next(ticks) - started < limit_s + 15
        assert cut.lower_bound <= least <= cut.cost
        stops.append(cut.stopped_by)
    assert (stops[0], stops[-1], set(stops)) == ("time_limit", None, {"time_limit", None})


def test_a_start_that_is_in_time_only_by_the_rounding_of_layers_is_not_taken():
    """Three hops of a third are late for a bound of 1, but not once each is rounded down to nanoseconds."""
    for seed in range(5):
        network, request = mesh(seed, 20, 2)
        thirds = replace(network, links=tuple(replace(link, delay_ms=1 / 3) for link in network.links))
        planned = plan(thirds, request | {"delay_bound_ms": 1})
        assert planned.lower_bound <= plan(network, request | {"algorithm": "exact"}).cost <= planned.cost
