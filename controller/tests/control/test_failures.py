"""Failures and drift, under a running stream. Times are virtual, and so are exact."""

import pytest

from forestcast.errors import Infeasible
from support import asking
from support.networks import CHAIN, GROUP, PLAIN, REQUEST, diamond
from support.stream import Stream

NORTH, EAST, FAR = 2, 4, 5


@pytest.mark.parametrize(
    ("set_failed", "most_outage_s"),
    [
        (lambda sim, failed: sim.set_link("north", "east", not failed), 0.1),
        (lambda sim, failed: sim.set_port(sim.plane.place("nfv1"), not failed), 0.1),
        (lambda sim, failed: sim.set_cut("west", "north", failed), 1.5),
        (lambda sim, failed: sim.set_power(NORTH, not failed), 1.5),
    ],
    ids=["port down", "server's port down", "silent cut", "switch gone"],
)
def test_a_failure_is_repaired_at_once_and_undone_later(sim, set_failed, most_outage_s):
    sim.create(REQUEST)
    stream = Stream(sim, "cam", GROUP)
    sim.run(0.5)
    set_failed(sim, True)
    sim.run(3)
    assert (asking.state(sim), sim.session()["plan"]["servers"]) == ("active", ["nfv2"])
    assert 0 < stream.stop().outage_s("tv2") <= most_outage_s
    assert stream.treatments() == {(tuple(CHAIN), None)}
    assert "repaired" in asking.events(sim)
    set_failed(sim, False)
    sim.until(lambda: sim.session()["plan"]["cost"] == 4)
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_only_the_sessions_that_a_failure_touches_are_written(sim):
    sim.create(PLAIN)
    untouched = sim.create(PLAIN, group="239.2.2.2", delay_bound_ms=20)
    sim.writes.clear()
    sim.set_link("west", "north", False)
    sim.run(10)
    assert {write.flow.session for _, write in sim.writes if hasattr(write, "flow")} == {1}
    assert sim.session("2") | {"notices": []} == untouched


def test_a_switch_without_its_control_channel_keeps_its_streams(sim):
    sim.create(REQUEST)
    stream = Stream(sim, "cam", GROUP, gap_s=0.02)
    sim.writes.clear()
    sim.set_channel(NORTH, False)
    sim.run(20)
    assert asking.state(sim) == "active"
    sim.set_channel(NORTH, True)
    sim.run(3)
    assert (stream.stop().whole_for(), sim.writes) == (["tv1", "tv2"], [])


def test_a_link_of_a_switch_without_its_control_channel_is_still_watched(sim):
    sim.create(REQUEST)
    sim.set_channel(NORTH, False)
    sim.run(3)
    sim.set_cut("north", "east", True)
    sim.run(2)
    assert (asking.way(sim), sim.plane.reached("cam", GROUP)) == ("south", ["tv1", "tv2"])


def test_a_repair_needs_nothing_of_a_switch_that_cannot_be_written(simulate):
    network = diamond()
    network["hosts"].append({"name": "tv5", "switch": "north"})
    sim = simulate(network)
    sim.create(PLAIN, receivers=["tv2", "tv5"])
    sim.set_channel(NORTH, False)
    stream = Stream(sim, "cam", GROUP, gap_s=0.01)
    sim.set_link("north", "east", False)
    sim.run(0.1)
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == ("active", ["tv2", "tv5"])
    sim.set_link("north", "east", True)
    sim.run(3)
    sim.set_channel(NORTH, True)
    sim.until(lambda: sim.session()["plan"]["cost"] == 3)
    assert (stream.stop().whole_for(), stream.doubled("tv2")) == (["tv5"], 0)


def test_no_session_is_called_active_while_nothing_can_vouch_for_it(sim):
    sim.create(REQUEST)
    for dpid in sim.plane.tables:
        sim.set_channel(dpid, False)
    sim.run(10)
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == ("degraded", ["tv1", "tv2"])
    for dpid in sim.plane.tables:
        sim.set_channel(dpid, True)
    sim.until(lambda: asking.state(sim) == "active")
    assert "repaired" not in asking.events(sim)


@pytest.mark.parametrize(("watch", "silence_s", "server"), [(True, 3, "nfv2"), (True, 0.2, "nfv2"), (False, 3, "nfv1")])
def test_a_server_that_returns_nothing_is_left_only_if_it_is_watched(simulate, watch, silence_s, server):
    sim = simulate(diamond(watch=watch), server_silence_s=silence_s)
    sim.create(REQUEST)
    sim.run(5)
    Stream(sim, "cam", GROUP, gap_s=0.05)
    sim.run(5)
    assert asking.events(sim) == ["created"]
    sim.plane.swallowing.add("nfv1")
    sim.run(5)
    assert (sim.session()["plan"]["servers"], asking.state(sim)) == ([server], "active")


@pytest.mark.parametrize("recovering", ["nfv1", "nfv2"])
def test_when_all_servers_are_silent_the_first_to_recover_is_found(simulate, recovering):
    sim = simulate(diamond(watch=True))
    sim.create(REQUEST)
    Stream(sim, "cam", GROUP, gap_s=0.05)
    sim.plane.swallowing.update(["nfv1", "nfv2"])
    sim.run(15)
    assert asking.state(sim) == "down"
    assert "takes packets and returns none" in asking.problems(sim)["tv1"]
    sim.plane.swallowing.remove(recovering)
    sim.until(lambda: asking.state(sim) == "active")
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_a_silent_server_that_is_drained_is_fed_no_more(simulate):
    sim = simulate(diamond(watch=True))
    sim.create(REQUEST, servers=["nfv1"])
    Stream(sim, "cam", GROUP, gap_s=0.05)
    sim.plane.swallowing.add("nfv1")
    sim.until(lambda: asking.state(sim) == "down")
    sim.call(lambda op: op.drain_server("nfv1", True))
    sim.until(sim.plane.is_empty)


def test_those_who_can_be_reached_are_served_and_the_rest_return_unaided(sim):
    sim.create(REQUEST)
    stream = Stream(sim, "cam", GROUP, gap_s=0.01)
    sim.set_link("east", "far", False)
    sim.run(10)
    assert (asking.state(sim), list(asking.problems(sim))) == ("degraded", ["tv2"])
    assert asking.events(sim) == ["created", "degraded", "withdrawn"]
    sim.set_link("east", "far", True)
    assert sim.until(lambda: asking.state(sim) == "active") < 2
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]
    assert stream.stop().whole_for() == ["tv1"]


def test_with_no_server_left_the_chain_is_not_bypassed(sim):
    sim.create(REQUEST)
    for server in "nfv1", "nfv2":
        sim.set_port(sim.plane.place(server), False)
    sim.run(3)
    assert asking.state(sim) == "down" and sim.plane.is_empty()
    assert "server nfv2 is cut off" in asking.problems(sim)["tv1"]
    sim.set_port(sim.plane.place("nfv2"), True)
    assert sim.until(lambda: asking.state(sim) == "active") < 0.2


@pytest.mark.parametrize(
    ("host", "state", "cause"), [("cam", "down", "the source is cut off"), ("tv1", "degraded", "is down")]
)
def test_an_endpoints_port_going_down_is_reported(sim, host, state, cause):
    sim.create(REQUEST)
    sim.set_port(sim.plane.place(host), False)
    sim.run(2)
    assert asking.state(sim) == state and cause in asking.problems(sim)["tv1"]
    sim.set_port(sim.plane.place(host), True)
    sim.run(0.2)
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == ("active", ["tv1", "tv2"])


def test_a_receiver_that_can_only_be_late_is_still_served(sim):
    sim.create(PLAIN, delay_bound_ms=22)
    sim.set_link("west", "south", False)
    sim.run(5)
    assert asking.problems(sim) == {"tv2": "its delay of 25 ms is not under its bound of 22 ms"}
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_a_repair_goes_around_a_switch_that_refuses_it(simulate):
    network = diamond()
    network["links"].append({"a": "west", "b": "east", "delay_ms": 3, "cost": 50})
    sim = simulate(network)
    sim.create(PLAIN)
    sim.refusing.add(sim.plane.dpids["south"])
    sim.set_link("west", "north", False)
    sim.run(0.2)
    assert (sim.session()["plan"]["cost"], sim.plane.reached("cam", GROUP)) == (51, ["tv1", "tv2"])


def test_drift_over_the_bound_reroutes_without_loss_and_goes_back(sim):
    sim.create(PLAIN)
    stream = Stream(sim, "cam", GROUP, gap_s=0.01)
    sim.set_delay("north", "east", 30)
    sim.run(10)
    assert asking.events(sim) == ["created"]
    sim.set_delay("north", "east", 50)
    sim.until(lambda: asking.way(sim) == "south")
    sim.run(10)
    sim.set_delay("north", "east", 10)
    sim.until(lambda: asking.way(sim) == "north")
    assert asking.events(sim) == ["created", "degraded", "rerouted", "active", "improved"]
    assert stream.stop().whole_for() == ["tv1", "tv2"]


def test_a_spike_of_delay_moves_nothing(sim):
    sim.create(PLAIN)
    sim.writes.clear()
    for _ in range(5):
        sim.set_delay("north", "east", 60)
        sim.run(1)
        sim.set_delay("north", "east", 10)
        sim.run(3)
    assert not sim.writes


def test_a_flapping_link_is_shunned_for_ever_longer(sim):
    sim.create(PLAIN)
    waits = []
    for _ in range(3):
        sim.set_link("west", "north", False)
        sim.run(0.5)
        sim.set_link("west", "north", True)
        waits.append(sim.until(lambda: asking.way(sim) == "north"))
    assert waits[0] * 1.5 < waits[1] < waits[2] / 1.5


@pytest.mark.parametrize(
    "change",
    [
        lambda sim: asking.patch(sim, priority=3),
        lambda sim: asking.patch(sim, delay_bound_ms=70),
        lambda sim: asking.join(sim, "tv3"),
        lambda sim: asking.leave(sim, "tv2"),
        lambda sim: sim.call(lambda op: op.drain_server("nfv1", True)),
    ],
    ids=["priority", "bound", "join", "leave", "drain"],
)
def test_a_change_while_the_source_is_away_keeps_the_rules_and_the_bandwidth(sim, change):
    sim.create(REQUEST, servers=["nfv1"], bandwidth_mbps=10)
    sim.set_port(sim.plane.place("cam"), False)
    sim.run(1)
    change(sim)
    sim.run(2)
    assert (asking.state(sim), asking.link(sim, "west", "north")["used_ab_mbps"]) == ("down", 10)
    sim.writes.clear()
    sim.set_port(sim.plane.place("cam"), True)
    sim.run(0.1)
    assert (asking.state(sim), sim.writes) == ("active", [])


def test_what_cannot_be_served_is_refused_also_while_the_source_is_away(sim):
    sim.create(REQUEST)
    sim.set_port(sim.plane.place("cam"), False)
    sim.run(1)
    with pytest.raises(Infeasible, match="tv1 needs at least"):
        asking.patch(sim, delay_bound_ms=5)
    with pytest.raises(Infeasible, match="the source is cut off"):
        sim.create(PLAIN, group="239.2.2.2")


@pytest.mark.parametrize(("bound_ms", "state"), [(15.5, "active"), (14, "degraded")])
def test_a_receiver_takes_what_the_kept_paths_allow_when_no_fresh_plan_can_be_made(simulate, bound_ms, state):
    links = ("s", "a", 10, 1), ("s", "a", 1, 9), ("a", "b", 5, 5), ("s", "b", 2, 1), ("s", "c", 1, 1)
    hosts = {"cam": "s", "tv1": "a", "tv2": "b", "tv3": "c"}
    sim = simulate(
        {
            "links": [{"a": a, "b": b, "delay_ms": delay_ms, "cost": cost} for a, b, delay_ms, cost in links],
            "hosts": [{"name": name, "switch": switch} for name, switch in hosts.items()],
        }
    )
    sim.create(PLAIN, receivers=["tv1", "tv2", "tv3"], delay_bound_ms=bound_ms)
    sim.set_channel(sim.plane.dpids["c"], False)
    sim.run(2)
    sim.set_link("s", "b", False)
    sim.run(0.1)
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == (state, ["tv1", "tv2", "tv3"])
    sim.set_channel(sim.plane.dpids["c"], True)
    sim.until(lambda: asking.state(sim) == "active", 3)


def test_a_session_within_one_switch_is_not_called_active_once_that_has_died(sim):
    sim.create(PLAIN, source="tv1", receivers=["tv3"])
    sim.set_power(EAST, False)
    sim.until(lambda: asking.state(sim) != "active", 10)
    assert "no probe reaches it" in asking.problems(sim)["tv3"]
    sim.set_power(EAST, True)
    sim.run(0.1)
    assert (asking.state(sim), sim.plane.reached("tv1", GROUP)) == ("active", ["tv3"])


@pytest.mark.parametrize("hindrance", ["no control channel", "refusals"])
def test_a_late_receiver_keeps_its_path_when_no_other_can_be_written(sim, hindrance):
    sim.create(PLAIN)
    stream = Stream(sim, "cam", GROUP, gap_s=0.02)
    if hindrance == "refusals":
        sim.refusing.add(EAST)
    else:
        sim.set_channel(FAR, False)
    sim.set_delay("north", "east", 90)
    sim.run(20)
    assert "is not under its bound" in asking.problems(sim)["tv2"]
    assert stream.stop().whole_for() == ["tv1", "tv2"]
