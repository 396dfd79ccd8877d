import random
from dataclasses import replace

import pytest

from forestcast import Infeasible, Limits, Unserved, plan
from forestcast.network.model import Host, Server
from forestcast.planning.graft import graft
from planning.problems import network_of, random_case

# From s to a there is a cheap slow link (port 1) and a dear quick one (port 2).
NETWORK = network_of(("s", "a", 5, 1), ("s", "a", 1, 9), ("a", "b", 1, 1), ("s", "b", 4, 20), ("b", "c", 1, 1))


def asking(*receivers, bound_ms=10):
    return {"source": "s", "receivers": receivers, "delay_bound_ms": bound_ms}


def ports(planned):
    return sorted(hop.tail_port for hop in planned.links)


def changed(network, port, **changes):
    """With no changes the link goes."""
    links = (replace(link, **changes) if link.a_port == port else link for link in network.links)
    return replace(network, links=tuple(link for link in links if changes or link.a_port != port))


def test_a_join_branches_off_the_tree_and_a_leave_takes_its_branch_away():
    first = plan(NETWORK, asking("a"))
    joined = graft(NETWORK, asking("a", "c"), first)
    assert ports(joined) == [1, 3, 5]
    assert graft(NETWORK, asking("a"), joined) == first.without_proof()


def test_a_join_goes_round_a_slow_kept_path_rather_than_move_it():
    assert ports(graft(NETWORK, asking("a", "b", bound_ms=6), plan(NETWORK, asking("a")))) == [1, 4]


def test_a_join_that_needs_a_kept_path_to_move_is_refused():
    request = asking("a", {"host": "b", "delay_bound_ms": 3})
    with pytest.raises(Infeasible) as refusal:
        graft(NETWORK, request, plan(NETWORK, asking("a")))
    assert refusal.value.receivers == (Unserved("b", 3, 4),)
    assert ports(plan(NETWORK, request)) == [2, 3]


def test_a_path_moves_when_its_link_goes_or_becomes_too_slow_and_not_when_it_becomes_dear():
    first = plan(NETWORK, asking("a"))
    assert ports(graft(changed(NETWORK, 1), asking("a"), first)) == [2]
    assert ports(graft(changed(NETWORK, 1, delay_ms=10), asking("a"), first)) == [2]
    kept = graft(changed(NETWORK, 1, delay_ms=9, cost=99), asking("a"), first)
    assert (ports(kept), kept.cost, kept.max_delay_ms) == ([1], 99, 9)


def cut_above_a_fork(bound_ms):
    """The ports in use once the link to `a`, which feeds `b` and `c`, has gone. Each has a link of its own from `s`."""
    links = ("s", "a", 1, 1), ("a", "b", 1, 1), ("a", "c", 1, 1), ("s", "b", 2, 5), ("s", "c", 2, 6), ("b", "c", 1, 1)
    network, request = network_of(*links), asking("b", "c", bound_ms=bound_ms)
    first = plan(changed(network, 6), request)
    assert ports(first) == [1, 2, 3]
    return ports(graft(changed(network, 1), request, first))


def test_a_subtree_that_is_cut_off_is_rejoined_whole():
    assert cut_above_a_fork(bound_ms=10) == [2, 3, 4]


def test_a_subtree_that_would_be_late_whole_is_taken_apart():
    assert cut_above_a_fork(bound_ms=3.5) == [4, 6]


def test_of_parallel_links_without_ports_the_same_one_is_kept():
    bare = replace(NETWORK, links=tuple(replace(link, a_port=None, b_port=None) for link in NETWORK.links))
    assert graft(bare, asking("a"), plan(bare, asking("a", bound_ms=2))).cost == 9


def test_a_drained_server_is_left():
    one, other = Server("one", "a", ("f",)), Server("other", "b", ("f",), cost=5)
    request = {**asking("c"), "chain": ["f"]}
    first = plan(replace(NETWORK, servers=(one, other)), request)
    moved = graft(replace(NETWORK, servers=(replace(one, drained=True), other)), request, first)
    assert (first.servers, moved.servers) == (("one",), ("other",))


def test_a_kept_path_crosses_a_frozen_switch_and_nothing_new_does():
    first, limits = plan(NETWORK, asking("a")), Limits(frozen=frozenset({"a"}))
    assert ports(graft(NETWORK, asking("a", "b"), first, limits=limits)) == [1, 4]
    longer = plan(NETWORK, asking("b"))
    assert ports(graft(NETWORK, asking("b", "c"), longer, limits=limits)) == [1, 3, 5]
    with pytest.raises(Infeasible) as refusal:
        graft(NETWORK, asking("a", "b"), longer, limits=limits)
    assert refusal.value.receivers == (Unserved("a", 10, None),)


def test_a_receiver_that_has_moved_onto_a_frozen_switch_is_new_there():
    before, after = (replace(NETWORK, hosts=(Host("tv", switch),)) for switch in "ca")
    with pytest.raises(Infeasible, match="tv cannot be reached"):
        graft(after, asking("b", "tv"), plan(before, asking("b", "tv")), limits=Limits(frozen=frozenset({"a"})))


def test_a_kept_path_leaves_a_port_that_has_no_room_for_it():
    assert ports(graft(NETWORK, asking("a"), plan(NETWORK, asking("a")), limits=Limits({("s", 1): 0}))) == [2]


def test_kept_paths_give_way_when_a_port_has_room_for_only_one_of_their_stages():
    servers = [Server("first", "b", ("f",)), Server("second", "s", ("g",))]
    network = network_of(("s", "b", 1, 1), ("s", "b", 1, 5), servers=servers)
    request = {**asking("b"), "chain": ["f", "g"]}
    first = plan(network, request)
    assert (ports(first), ports(graft(network, request, first, limits=Limits({("s", 1): 1})))) == ([1, 1, 1], [1, 1, 2])


@pytest.mark.parametrize("limited", [False, True])
def test_random_joins_leaves_and_cuts_move_no_path_that_still_serves(limited):
    grafts = 0
    for seed in range(200):
        rng, case = random.Random(seed), random_case(seed, 20, 8, limited=limited, slack=(3, 50, 50))
        everyone, limits = case.request["receivers"], case.limits
        try:
            first = plan(case.network, case.asking(receivers=everyone[:5]), limits=replace(limits, frozen=frozenset()))
            cut = rng.choice(case.network.links)
            second = graft(changed(case.network, cut.a_port), case.asking(receivers=everyone[1:]), first, limits=limits)
        except Infeasible as refusal:
            assert refusal.receivers
            continue
        grafts += 1
        now = {receiver.name: receiver for receiver in second.receivers}
        for before in first.receivers[1:]:
            if not {cut.a, cut.b} <= set(before.path):
                assert now[before.name] == before, seed
    assert grafts > (20 if limited else 120)
