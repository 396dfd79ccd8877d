"""The checker is shown a good protected plan, spoilt in one way at a time."""

from dataclasses import replace

import pytest

from forestcast.errors import InvalidPlan
from forestcast.planning.limits import Limits
from forestcast.planning.planner import plan
from forestcast.planning.problem import resolve
from forestcast.planning.protection.checker import check_protection
from forestcast.planning.request import parse_request
from planning.problems import network_of

NETWORK = network_of(("a", "b", 1, 1), ("b", "c", 2, 1), ("a", "c", 4, 5))
REQUEST = parse_request({"source": "a", "receivers": ["b", "c"], "delay_bound_ms": 9, "protection": "required"})


def with_way(good, links):
    return replace(good, detours=(replace(good.detours[0], links=tuple(links)), good.detours[1]))


def with_far_receiver(good, **changes):
    return replace(good, receivers=(good.receivers[0], replace(good.receivers[1], **changes)))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda p: replace(p, detours=p.detours[:1]), "c has a worst delay of inf"),
        (lambda p: replace(p, detours=p.detours * 2), "not one each"),
        (lambda p: with_way(p, p.links[:1]), "takes the link that it is to avoid"),
        (lambda p: with_way(p, p.detours[0].links[:1]), "does not rejoin the tree at b"),
        (lambda p: with_way(p, p.detours[0].links[1:]), "is not a path"),
        (lambda p: with_way(p, (replace(k, stage=1) for k in p.detours[0].links)), "is not a path"),
        (lambda p: with_way(p, (replace(k, delay_ms=0) for k in p.detours[0].links)), "no such link"),
        (lambda p: with_far_receiver(p, worst_delay_ms=6), "c has a worst delay of 8 ms"),
        (lambda p: with_far_receiver(p, bound_ms=8), "c is not protected"),
    ],
)
def test_a_spoilt_plan_is_rejected(spoil, complaint):
    with pytest.raises(InvalidPlan, match=complaint):
        check_protection(resolve(NETWORK, REQUEST), spoil(plan(NETWORK, REQUEST)), Limits(), required=True)


@pytest.mark.parametrize(
    ("limits", "complaint"),
    [
        (Limits(crossings={("a", 3): 0}), "a has no room for the detours"),
        (Limits(crossings_in_failure={("a", 3): {("b", 2): 0}}), "round the link from b to c"),
        (Limits(nodes={"b": 3}), "b has no room for 4 groups"),
        (Limits(without_failover=frozenset("b")), "no fast-failover groups"),
        (Limits(frozen=frozenset("c")), "frozen"),
    ],
)
def test_a_plan_beyond_its_limits_is_rejected(limits, complaint):
    with pytest.raises(InvalidPlan, match=complaint):
        check_protection(resolve(NETWORK, REQUEST), plan(NETWORK, REQUEST), limits, required=True)
