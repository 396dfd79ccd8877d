"""The checker must notice each way in which a plan can be wrong."""

from dataclasses import replace

import pytest

from forestcast import InvalidPlan, Limits, plan
from forestcast.network.model import Server
from forestcast.planning.checker import check
from forestcast.planning.problem import resolve
from forestcast.planning.request import parse_request
from forestcast.planning.result import Hop, Visit
from planning.problems import network_of

SERVERS = [Server("nfv", "a", ("f",), delay_ms=1, cost=2), Server("drained", "a", ("f",), drained=True)]
NETWORK = network_of(("s", "a", 1, 1), ("a", "b", 1, 1), ("s", "b", 5, 7), ("b", "c", 1, 1), servers=SERVERS)
REQUEST = {"source": "s", "chain": ["f"], "receivers": ["b"], "delay_bound_ms": 10}
PROBLEM = resolve(NETWORK, parse_request(REQUEST))


@pytest.fixture(scope="module")
def good():
    return plan(NETWORK, REQUEST)


def with_hop(*hop):
    return lambda plan: replace(plan, links=(*plan.links, Hop(*hop)))


def with_first_hop(**changes):
    return lambda plan: replace(plan, links=(replace(plan.links[0], **changes), *plan.links[1:]))


def with_receiver(**changes):
    return lambda plan: replace(plan, receivers=(replace(plan.receivers[0], **changes),))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda plan: replace(plan, receivers=()), "receivers differ"),
        (lambda plan: replace(plan, receivers=plan.receivers * 2), "receivers differ"),
        (lambda plan: replace(plan, cost=3), "costs 4, not 3"),
        (lambda plan: replace(plan, links=plan.links[:1]), "does not reach b"),
        (lambda plan: replace(plan, links=plan.links[1:]), "never comes to"),
        (lambda plan: replace(plan, visits=(), links=(Hop("s", "b", 0, 5, 7, 3, 3),)), "does not reach b"),
        (lambda plan: replace(plan, visits=(Visit("drained", "a", 0, 1),)), "drained may not"),
        (lambda plan: replace(plan, visits=(Visit("nfv", "a", 0, 2),)), "nfv may not"),
        (with_first_hop(head_port=2), "no such link"),
        (with_first_hop(delay_ms=0.5), "no such link"),
        (with_hop("a", "s", 0, 1, 1, 1, 1), "s gets stage 0 twice"),
        (with_hop("b", "c", 1, 1, 1, 4, 4), "c at stage 1 serves no one"),
        (with_receiver(delay_ms=2), "not as stated"),
        (with_receiver(bound_ms=99), "not as stated"),
        (with_receiver(path=("s", "a", "b")), "stated path"),
        (with_receiver(servers=()), "stated path"),
    ],
)
def test_a_spoilt_plan_is_rejected(good, spoil, complaint):
    with pytest.raises(InvalidPlan, match=complaint):
        check(PROBLEM, spoil(good))


def test_a_delay_equal_to_the_bound_is_late(good):
    problem, late = replace(PROBLEM, bounds_ms={"b": 3}), with_receiver(bound_ms=3)(good)
    check(problem, late, timely=False)
    with pytest.raises(InvalidPlan, match="not under its bound"):
        check(problem, late)


@pytest.mark.parametrize(
    ("limits", "complaint"),
    [
        (Limits(crossings={("a", 2): 0}), "port 2 of a has no room"),
        (Limits(nodes={"a": 1}), "a has no room for 2 stages"),
        (Limits(frozen=frozenset({"s"})), "changes s, which is frozen"),
    ],
)
def test_a_plan_beyond_its_limits_is_rejected(good, limits, complaint):
    check(PROBLEM, good, Limits({("a", 2): 1, ("a", 1): 0}, {"a": 2}, frozenset({"s"})), previous=good)
    with pytest.raises(InvalidPlan, match=complaint):
        check(PROBLEM, good, limits)


def test_a_faulty_algorithm_gets_no_plan_out(monkeypatch):
    monkeypatch.setattr("forestcast.planning.stages.StageGraph.meaning", lambda *_: Hop("s", "b", 1, 0, 0))
    with pytest.raises(InvalidPlan):
        plan(NETWORK, REQUEST)
