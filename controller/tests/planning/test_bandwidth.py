"""A request's bandwidth against the capacities in a network file."""

import pytest

from forestcast import Infeasible, InvalidPlan, Limits, Network, Request, plan
from forestcast.network.model import Link, Server, Switch
from forestcast.planning.checker import check
from forestcast.planning.problem import resolve
from forestcast.planning.request import ALGORITHMS

REQUEST = {"source": "a", "receivers": ["b"], "delay_bound_ms": 50}
CHAIN = {"chain": ["f", "g"]}
THIN = Link("a", "b", 1, capacity_mbps=10)
ZIGZAG = (Server("f", "b", ("f",)), Server("g", "a", ("g",)))
"""Stages 0 and 2 go from a to b, and stage 1 comes back."""
SMALL = Server("small", "a", ("f", "g"), capacity_mbps=5)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("mbps", "cost"), [(None, 1), (10, 1), (10.5, 7)])
def test_a_link_that_is_too_small_is_passed_over(algorithm, mbps, cost):
    network = Network(links=(THIN, Link("a", "b", 2, 7)))
    assert plan(network, REQUEST | {"bandwidth_mbps": mbps, "algorithm": algorithm}).cost == cost


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("mbps", "cost"), [(5, 3), (6, 9), (11, 21)])
def test_a_link_is_taken_once_by_each_stage_in_each_direction(algorithm, mbps, cost):
    network = Network(links=(THIN, Link("a", "b", 2, 7)), servers=ZIGZAG)
    assert plan(network, REQUEST | CHAIN | {"bandwidth_mbps": mbps, "algorithm": algorithm}).cost == cost


def test_a_server_that_is_too_small_is_no_candidate():
    network = Network(links=(THIN,), servers=(SMALL, Server("large", "a", ("f", "g"), cost=9)))
    chosen = [plan(network, REQUEST | CHAIN | {"bandwidth_mbps": mbps}).servers for mbps in (5, 6)]
    assert chosen == [("small",), ("large",)]


@pytest.mark.parametrize(
    ("servers", "mbps", "bottleneck"),
    [
        ((), 5000, "the link from a to b has only 10 Mbit/s, and the stream needs 5000"),
        (ZIGZAG, 6, "the link from a to b has only 10 Mbit/s, and 2 stages need 6 each"),
        ((SMALL,), 6, "server small has only 5 Mbit/s, and the stream needs 6"),
    ],
)
def test_a_refusal_names_the_bottleneck_and_the_checker_agrees(servers, mbps, bottleneck):
    network = Network(links=(THIN, Link("a", "aside", 1, capacity_mbps=1)), servers=servers)
    request = REQUEST | (CHAIN if servers else {})
    with pytest.raises(Infeasible) as refusal:
        plan(network, request | {"bandwidth_mbps": mbps})
    assert str(refusal.value) == f"{bottleneck}; b cannot be reached"
    with pytest.raises(InvalidPlan, match="has no room for"):
        check(resolve(network, Request(**request)), plan(network, request), bandwidth_mbps=mbps)


@pytest.mark.parametrize("changes", [{"delay_bound_ms": 0.5}, {"receivers": ["b", "island"]}])
def test_capacity_is_not_blamed_for_delay_or_a_missing_link(changes):
    network = Network((Switch("island"),), (THIN, Link("a", "aside", 1, capacity_mbps=1)))
    with pytest.raises(Infeasible) as refusal:
        plan(network, REQUEST | changes | {"bandwidth_mbps": 6})
    assert refusal.value.bottlenecks == ()


def test_limits_take_the_place_of_capacities():
    network = Network(links=(THIN,), servers=(SMALL,))
    assert plan(network, REQUEST | CHAIN | {"bandwidth_mbps": 20}, limits=Limits()).servers == ("small",)
