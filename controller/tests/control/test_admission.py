"""Bandwidth, priority and group capacity."""

import pytest

from forestcast.control.reconcile.queue import CALM_TURNS_PER_TICK
from forestcast.errors import Conflict, Infeasible
from forestcast.planning.request import parse_request
from support import asking
from support.networks import GROUP, PLAIN, REQUEST, diamond


def narrow(**server_terms):
    """Each side of the diamond carries 100 Mbit/s."""
    network = diamond(**server_terms)
    for link in network["links"][:4]:
        link["capacity_mbps"] = 100
    return network


def wanting(mbps, number, request=PLAIN, **changes):
    return {**request, "group": f"239.0.0.{number}", "bandwidth_mbps": mbps, **changes}


def test_plans_go_around_what_is_full_and_a_refusal_names_it(simulate):
    sim = simulate(narrow())
    sim.create(wanting(60, 1))
    sim.create(wanting(60, 2))
    assert [asking.way(sim, number) for number in "12"] == ["north", "south"]
    with pytest.raises(Infeasible, match=r"link west to north \(.*\) has only 40 of its 100 Mbit/s free"):
        sim.create(wanting(60, 3))
    link = asking.link(sim, "west", "north")
    assert (link["used_ab_mbps"], link["used_ba_mbps"]) == (60, 0)
    assert sim.create(wanting(40, 3))["plan"]["cost"] == 3
    assert sim.create(wanting(100, 4, source="tv1", receivers=["cam"]))["plan"]["cost"] == 2
    asking.delete(sim, "1")
    assert sim.create(wanting(60, 5))["plan"]["cost"] == 3


def test_a_links_capacity_defaults_to_its_ports_speed(sim):
    assert asking.link(sim, "east", "far")["capacity_mbps"] == 1000
    with pytest.raises(Infeasible, match="of its 1000 Mbit/s free"):
        sim.create(wanting(1001, 1))


def test_a_link_counts_once_for_each_stage_that_crosses_it_that_way(simulate):
    sim = simulate(
        {
            "links": [{"a": "a", "b": "b", "delay_ms": 1, "capacity_mbps": 100}],
            "hosts": [{"name": "cam", "switch": "a"}, {"name": "tv1", "switch": "b"}],
            "servers": [
                {"name": "first", "switch": "b", "functions": ["firewall"]},
                {"name": "second", "switch": "a", "functions": ["marker"]},
            ],
        }
    )
    with pytest.raises(Infeasible, match="link a to b"):
        sim.create(wanting(60, 1, REQUEST, receivers=["tv1"]))
    sim.create(wanting(50, 1, REQUEST, receivers=["tv1"]))
    link = asking.link(sim, "a", "b")
    assert (link["used_ab_mbps"], link["used_ba_mbps"]) == (100, 50)


def test_a_full_server_is_passed_over_and_named(simulate):
    sim = simulate(diamond(capacity_mbps=10))
    assert [sim.create(wanting(8, n, REQUEST))["plan"]["servers"] for n in (1, 2)] == [["nfv1"], ["nfv2"]]
    with pytest.raises(Infeasible, match="server nfv1 has only 2 of its 10 Mbit/s free"):
        sim.create(wanting(8, 3, REQUEST))


def test_concurrent_requests_never_oversubscribe(simulate):
    sim = simulate(narrow())
    futures = [sim.submit(lambda op, n=n: op.create_session(parse_request(wanting(30, n)))) for n in range(10)]
    sim.until(lambda: all(future.done for future in futures))
    assert sorted(type(future.error).__name__ for future in futures) == ["Infeasible"] * 4 + ["NoneType"] * 6


def test_reservations_hold_through_joins_changes_and_restarts(simulate):
    sim = simulate(narrow())
    sim.create(wanting(90, 1))
    sim.create(wanting(90, 2, receivers=["tv4"]))
    sim.crash()
    sim.start()
    sim.run(3)
    with pytest.raises(Infeasible, match="Mbit/s free"):
        asking.join(sim, "tv4", "1", delay_bound_ms=10)
    with pytest.raises(Infeasible, match="Mbit/s free"):
        asking.patch(sim, bandwidth_mbps=110)
    with pytest.raises(Conflict, match="reserved 90 Mbit/s"):
        asking.patch_link(sim, "west", "north", capacity_mbps=80)
    asking.patch(sim, bandwidth_mbps=100)
    assert asking.link(sim, "west", "north")["used_ab_mbps"] == 100


def test_what_is_left_after_a_failure_goes_to_the_highest_priority(simulate):
    network = narrow()
    network["links"][2]["capacity_mbps"] = 40
    sim = simulate(network)
    for number, priority in enumerate([0, 5, 1], 1):
        sim.create(wanting(30, number, priority=priority))
    sim.job_s = lambda job: 0.05 if job.request.priority == 5 else 0.001
    sim.set_link("west", "north", False)
    sim.run(1)
    assert [asking.state(sim, number) for number in "123"] == ["down", "active", "down"]
    assert "link west to south" in asking.problems(sim, "3")["tv1"]
    asking.delete(sim, "2")
    sim.run(1)
    assert [asking.state(sim, number) for number in "13"] == ["down", "active"]


def test_a_session_is_policed_at_its_source_only(sim):
    sim.create(REQUEST, bandwidth_mbps=2.5)
    assert [list(table.meters.values()) for table in sim.plane.tables.values()] == [[2500], [], [], [], []]
    asking.patch(sim, bandwidth_mbps=None)
    assert not sim.plane.tables[1].meters
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_a_switch_with_no_group_left_is_avoided_and_named(simulate):
    sim = simulate(max_groups={2: 1, 3: 1})
    assert [sim.create(wanting(None, n))["plan"]["cost"] for n in (1, 2)] == [3, 11]
    with pytest.raises(Infeasible, match="switch north has 0 of its 1 groups free"):
        sim.create(wanting(None, 3))


@pytest.mark.parametrize(("network", "default_mbps"), [(narrow(), 100), (diamond(), 1000)])
def test_a_capacity_cannot_go_back_to_less_than_is_reserved(simulate, network, default_mbps):
    sim = simulate(network)
    asking.patch_link(sim, "west", "south", capacity_mbps=2000)
    sim.create(wanting(600, 1, receivers=["tv4"]))
    asking.patch_link(sim, "south", "east", capacity_mbps=2000)
    sim.create(wanting(600, 2, receivers=["tv1"], delay_bound_ms=10))
    with pytest.raises(Conflict, match=rf"reserved 1200 Mbit/s .* more than {default_mbps}$"):
        asking.patch_link(sim, "west", "south", capacity_mbps=None)
    asking.delete(sim, "1")
    asking.delete(sim, "2")
    assert asking.patch_link(sim, "west", "south", capacity_mbps=None)["capacity_mbps"] == default_mbps


def test_what_comes_back_goes_to_the_highest_priority_however_many_wait(simulate):
    network, last = narrow(), CALM_TURNS_PER_TICK + 2
    network["links"][2]["capacity_mbps"] = 5
    sim = simulate(network)
    for number in range(1, last + 1):
        sim.create(wanting(5, number))
    for side in "south", "north":
        sim.set_link("west", side, False)
        sim.run(0.5)
    asking.patch(sim, str(last), priority=9)
    sim.run(0.5)
    sim.set_link("west", "south", True)
    sim.run(5)
    assert [number for number in range(1, last + 1) if asking.state(sim, str(number)) == "active"] == [last]


def test_a_cheaper_plan_that_a_switch_has_no_groups_to_move_to_writes_nothing(simulate):
    sim = simulate(max_groups={4: 1})
    sim.create(PLAIN)
    sim.writes.clear()
    asking.patch_link(sim, "west", "north", cost=50)
    sim.run(30)
    assert (asking.way(sim), sim.writes) == ("north", [])
