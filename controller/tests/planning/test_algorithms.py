"""Each algorithm on small networks whose answers can be worked out by hand."""

from itertools import pairwise

import pytest

from forestcast import Infeasible, plan
from forestcast.network.model import Server
from planning.problems import network_of

TIMELY = ["pa", "ca", "refine", "exact"]


def edges(planned):
    return {hop.tail + hop.head for hop in planned.links}


def papers(network, algorithm, servers, receivers, bound_ms=100):
    request = {"servers": list(servers), "receivers": list(receivers), "delay_bound_ms": bound_ms}
    return plan(network, {**request, "algorithm": algorithm})


def test_ca_takes_each_cheapest_path_where_pa_spans_the_group():
    network = network_of(("S", "a", 1, 4), ("S", "b", 1, 5), ("a", "b", 1, 2))
    assert edges(papers(network, "ca", "S", "ab")) == {"Sa", "Sb"}
    assert edges(papers(network, "pa", "S", "ab")) == {"Sa", "ab"}
    assert edges(papers(network, "pa", "S", "ab", bound_ms=2)) == {"Sa", "Sb"}


def test_pa_keeps_to_its_partition_where_refine_does_not():
    network = network_of(("S", "a", 1, 4), ("T", "b", 1, 5), ("a", "b", 1, 2))
    assert papers(network, "pa", "ST", "ab").servers == ("S", "T")
    assert papers(network, "refine", "ST", "ab").servers == ("S",)


def test_pruning_keeps_the_sooner_parent_and_drops_the_idle_branch():
    # The cheapest path to m is the slow one through x. Only the one through y leaves time to go on to z.
    network = network_of(("S", "x", 3, 1), ("x", "m", 3, 1), ("T", "y", 1, 5), ("y", "m", 1, 5), ("m", "z", 2, 1))
    planned = papers(network, "ca", "ST", "mz", bound_ms=7)
    assert (edges(planned), planned.servers, planned.cost) == ({"Ty", "ym", "mz"}, ("T",), 11)


@pytest.mark.parametrize("algorithm", TIMELY)
@pytest.mark.parametrize(("bound_ms", "cost"), [(0.8001, 2), (0.8, 5), (0.3001, 5), (0.3, 9)])
def test_the_bound_is_strict_on_the_decimals_as_written(algorithm, bound_ms, cost):
    # In binary, 0.1 + 0.7 is under 0.8 and 0.1 + 0.2 is over 0.3.
    network = network_of(("S", "a", 0.1, 1), ("a", "r", 0.7, 1), ("a", "r", 0.2, 4), ("S", "r", 0.25, 9))
    assert papers(network, algorithm, "S", "r", bound_ms).cost == cost


@pytest.mark.parametrize("algorithm", TIMELY)
def test_a_server_that_is_slow_to_reach_has_less_time_left(algorithm):
    servers = [Server("near", "a", ("f",), delay_ms=1), Server("far", "b", ("f",), delay_ms=3)]
    network = network_of(("s", "a", 1, 1), ("s", "b", 2, 1), ("a", "r", 3, 9), ("b", "r", 1, 1), servers=servers)
    request = {"source": "s", "chain": ["f"], "receivers": ["r"], "algorithm": algorithm}
    assert plan(network, {**request, "delay_bound_ms": 6.5}).servers == ("far",)
    assert plan(network, {**request, "delay_bound_ms": 6}).servers == ("near",)


@pytest.mark.parametrize("algorithm", [*TIMELY, "emcf"])
def test_a_split_chain_is_applied_in_order_even_if_that_means_going_back(algorithm):
    servers = [Server("second", "a", ("g",), cost=2), Server("first", "b", ("f",), cost=3)]
    network = network_of(("s", "a", 1, 1), ("a", "b", 1, 10), servers=servers)
    request = {"source": "s", "chain": ["f", "g"], "receivers": ["b"], "delay_bound_ms": 5, "algorithm": algorithm}
    planned = plan(network, request)
    assert planned.receivers[0].path == ("s", "a", "b", "first", "b", "a", "second", "a", "b")
    assert [hop.stage for hop in planned.links] == [0, 0, 1, 2]
    assert planned.cost == 1 + 3 * 10 + 2 + 3


def test_refine_adds_a_branch_node_that_no_cheapest_path_passes():
    spokes = [(end, "hub", 1, 3) for end in "Sabc"]
    network = network_of(*spokes, *[("S", end, 1, 5) for end in "abc"])
    assert (papers(network, "pa", "S", "abc").cost, papers(network, "refine", "S", "abc").cost) == (15, 12)


def test_refine_counts_the_price_of_servers():
    servers = [Server("dear", "r", ("f",), cost=50), Server("cheap", "s", ("f",), cost=1)]
    network = network_of(("s", "r", 1, 1), servers=servers)
    request = {"source": "s", "chain": ["f"], "receivers": ["r"], "delay_bound_ms": 5}
    assert plan(network, {**request, "algorithm": "pa"}).servers == ("dear",)
    assert plan(network, request).servers == ("cheap",)


def diamonds(count):
    """Each of the 2 ** count paths along them is the cheapest for its delay."""
    choices = (((0, 2**number), (2**number / 2**20, 0)) for number in range(count))
    return network_of(*[(f"n{at}", f"n{at + 1}", *link) for at, pair in enumerate(choices) for link in pair])


@pytest.mark.parametrize("algorithm", TIMELY[:3])
@pytest.mark.parametrize("bound_ms", [1e-7, 1000.3, 2**19 + 77.7, 2**20 - 0.1])
def test_exponentially_many_trade_offs_hang_nothing_and_lose_no_timely_path(algorithm, bound_ms):
    planned = papers(diamonds(40), algorithm, ["n0"], ["n40", "n39"], bound_ms)
    assert planned.max_delay_ms < bound_ms


@pytest.mark.parametrize("algorithm", TIMELY)
def test_below_the_cap_on_labels_paths_are_the_cheapest(algorithm):
    for steps in range(32):
        assert papers(diamonds(5), algorithm, ["n0"], ["n5"], (steps + 0.5) / 2**20).cost == 31 - steps


def test_exact_is_not_fooled_by_a_path_that_is_late_by_less_than_the_solvers_tolerance():
    third = 1 / 3
    network = network_of(*[(a, b, *link) for a, b in ("Sa", "ab", "br") for link in ((third, 1), (third / 2, 4))])
    proven = papers(network, "exact", "S", "r", bound_ms=1)
    assert (proven.cost, proven.optimal) == (6, True)


def test_emcf_shows_the_bounds_that_it_breaks():
    network = network_of(("S", "r", 9, 1), ("S", "r", 1, 5))
    (receiver,) = papers(network, "emcf", "S", "r", bound_ms=2).receivers
    assert (receiver.delay_ms, receiver.bound_ms) == (9, 2)


def test_emcf_cuts_the_dearest_edge_between_two_servers():
    network = network_of(("S", "a", 1, 1), ("a", "b", 1, 2), ("b", "c", 1, 3), ("c", "T", 1, 2))
    assert edges(papers(network, "emcf", "ST", "abc")) == {"Sa", "ab", "Tc"}


@pytest.mark.parametrize(("arms", "cost"), [(3, 2 * 7), (4, 4 * 4)])
def test_emcf_branches_at_a_node_only_if_more_than_three_inner_nodes_adjoin_it(arms, cost):
    # The members stand in a row, 7 apart. Each is 4 from the hub, by way of an inner node of its own.
    members = "Sabc"[:arms]
    spokes = [link for end in members for link in ((end, end + "'", 1, 2), (end + "'", "hub", 1, 2))]
    network = network_of(*spokes, *[(a, b, 1, 7) for a, b in pairwise(members)])
    assert papers(network, "emcf", "S", members[1:]).cost == cost


@pytest.mark.parametrize("algorithm", [*TIMELY, "emcf"])
def test_a_receiver_in_another_part_of_the_network_is_unreachable(algorithm):
    with pytest.raises(Infeasible) as refusal:
        papers(network_of(("S", "a", 1, 1), ("x", "y", 1, 1)), algorithm, "S", "ayx")
    assert str(refusal.value) == "y cannot be reached; x cannot be reached"
