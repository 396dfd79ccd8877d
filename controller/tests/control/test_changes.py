"""Planned changes, under a running stream."""

import pytest

from forestcast.errors import Conflict, Infeasible, InvalidInput, NotFound, Unavailable
from forestcast.planning.request import SessionPatch
from support import asking
from support.networks import CHAIN, GROUP, PLAIN, REQUEST, diamond
from support.stream import Stream

ON_BOTH_SERVERS = {**REQUEST, "receivers": ["tv1", {"host": "tv4", "delay_bound_ms": 8}]}


def streaming(sim, request=REQUEST, **changes):
    sim.create(request, **changes)
    stream = Stream(sim, "cam", GROUP)
    sim.run(0.1)
    return stream


def rule_count(sim):
    return sum(len(table.flows) for table in sim.plane.tables.values())


def test_joins_cannot_take_a_session_past_what_a_stored_request_may_hold(sim, monkeypatch):
    sim.create(REQUEST)
    monkeypatch.setattr("forestcast.control.operations.sessions.MAX_RECEIVERS", 2)
    with pytest.raises(InvalidInput, match="has 2 receivers, which is the most"):
        asking.join(sim, "tv4")


def test_joins_and_leaves_disturb_no_one_else(sim):
    stream, rules = streaming(sim), rule_count(sim)
    asking.join(sim, "tv4")
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2", "tv4"]
    sim.run(0.1)
    asking.leave(sim, "tv4")
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]
    sim.until(lambda: rule_count(sim) == rules)
    assert stream.stop().whole_for() == ["tv1", "tv2"]
    assert stream.arrivals["tv4"] and stream.treatments() == {(tuple(CHAIN), None)}
    assert asking.events(sim) == ["created", "joined", "left"]


def test_a_join_that_the_tree_cannot_serve_replans_it(sim):
    stream = streaming(sim, PLAIN)
    asking.join(sim, "tv3", delay_bound_ms=12)
    assert asking.way(sim) == "south"
    assert stream.stop().whole_for() == ["tv1", "tv2"]
    assert max(packet.delay_ms for packet in stream.arrivals["tv3"]) < 12


def test_refused_joins_and_leaves_change_nothing(sim):
    before = sim.create(REQUEST)
    with pytest.raises(Infeasible, match="tv3 needs at least 9 ms"):
        asking.join(sim, "tv3", delay_bound_ms=5)
    with pytest.raises(Conflict, match="already a receiver"):
        asking.join(sim, "tv1")
    with pytest.raises(NotFound, match="did you mean 'tv2'"):
        asking.leave(sim, "TV2")
    assert sim.session() == before


def test_a_session_outlives_its_last_receiver(sim):
    sim.create(REQUEST, receivers=["tv1"])
    asking.leave(sim, "tv1")
    sim.until(sim.plane.is_empty)
    sim.crash()
    sim.start()
    sim.run(2)
    assert asking.join(sim, "tv2")["state"] == "active"
    assert sim.plane.reached("cam", GROUP) == ["tv2"]


@pytest.mark.parametrize("changes", [{"delay_bound_ms": 20}, {"servers": ["nfv2"]}])
def test_a_move_from_one_server_to_another_loses_and_doubles_nothing(sim, changes):
    stream = streaming(sim)
    assert asking.patch(sim, **changes)["plan"]["servers"] == ["nfv2"]
    assert asking.patch(sim, delay_bound_ms=60, servers=None)["plan"]["servers"] == ["nfv1"]
    sim.run(2)
    assert stream.stop().whole_for() == ["tv1", "tv2"]
    assert not sim.plane.tables[sim.plane.dpids["south"]].flows


def test_a_move_to_a_transparent_server_in_use_loses_and_doubles_nothing(simulate):
    sim = simulate(diamond(transparent=True))
    stream = streaming(sim, ON_BOTH_SERVERS)
    assert sorted(sim.session()["plan"]["servers"]) == ["nfv1", "nfv2"]
    asking.patch(sim, servers=["nfv2"])
    sim.run(0.1)
    assert stream.stop().whole_for() == ["tv1", "tv4"]


def test_a_move_to_an_untagged_server_in_use_has_a_short_window_and_never_bypasses_it(sim):
    stream = streaming(sim, ON_BOTH_SERVERS)
    asking.patch(sim, servers=["nfv2"])
    sim.run(0.1)
    assert stream.stop().whole_for() == ["tv4"]
    assert stream.outage_s("tv1") + stream.doubled("tv1") * 0.002 < 0.03
    assert stream.treatments() == {(tuple(CHAIN), None)}


def test_a_change_that_a_switch_refuses_is_taken_back_unnoticed(sim):
    stream, rules = streaming(sim, PLAIN), rule_count(sim)
    sim.refusing.add(sim.plane.dpids["west"])
    with pytest.raises(Unavailable, match="switch west"):
        asking.patch(sim, delay_bound_ms=20)
    sim.until(lambda: rule_count(sim) == rules)
    assert (sim.session()["request"]["delay_bound_ms"], asking.state(sim)) == (60, "active")
    assert stream.stop().whole_for() == ["tv1", "tv2"]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"delay_bound_ms": 5}, Infeasible, "tv1 needs at least"),
        ({"servers": ["nfv1"]}, InvalidInput, "whether a session passes a server"),
        ({"algorithm": "emcf"}, InvalidInput, "ignores delay"),
        ({"receivers": []}, InvalidInput, "name at least one"),
    ],
)
def test_a_refused_patch_changes_nothing(sim, changes, error, message):
    before = sim.create(PLAIN)
    with pytest.raises(error, match=message):
        asking.patch(sim, **changes)
    assert sim.session() == before


def test_a_drained_server_is_left_and_later_returned_to(simulate):
    sim = simulate(diamond(transparent=True))
    stream = streaming(sim)
    assert sim.call(lambda op: op.drain_server("nfv1", True))["state"] == "drained"
    assert sim.session()["plan"]["servers"] == ["nfv2"]
    sim.run(5)
    sim.call(lambda op: op.drain_server("nfv1", False))
    sim.until(lambda: asking.way(sim) == "north")
    assert stream.stop().whole_for() == ["tv1", "tv2"]
    assert asking.events(sim) == ["created", "rerouted", "improved"]


def test_a_session_with_nowhere_to_go_stays_on_its_drained_server_and_is_still_kept(sim):
    sim.create(REQUEST, servers=["nfv1"])
    server = sim.call(lambda op: op.drain_server("nfv1", True))
    assert (server["state"], server["sessions"]) == ("draining", 1)
    assert asking.topology(sim)["servers"][0] == server
    assert sim.session()["history"][-1]["detail"].startswith("it stays on nfv1, which is being drained")
    asking.leave(sim, "tv2")
    sim.set_link("west", "north", False)
    sim.run(0.1)
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == ("active", ["tv1"])


def test_a_new_price_moves_a_session_only_if_no_packet_is_at_risk(sim):
    stream = streaming(sim, PLAIN)
    sim.create(ON_BOTH_SERVERS, group="239.2.2.2")
    asking.patch_link(sim, "west", "north", cost=50)
    asking.patch_link(sim, "north", "east", cost=50)
    sim.run(5)
    assert (asking.way(sim, "1"), sorted(sim.session("2")["plan"]["servers"])) == ("south", ["nfv1", "nfv2"])
    assert stream.stop().whole_for() == ["tv1", "tv2"]


def test_a_slow_plan_holds_up_no_repair(sim):
    sim.create(PLAIN)
    sim.job_s = lambda job: 20 if job.request.algorithm == "exact" else 0.002
    future = sim.submit(lambda op: op.patch_session("1", SessionPatch(algorithm="exact")))
    sim.run(1)
    sim.set_link("west", "north", False)
    sim.run(0.1)
    assert (asking.state(sim), future.done) == ("active", False)
    sim.until(lambda: future.done, 60)
    assert (future.result()["plan"]["algorithm"], asking.way(sim)) == ("exact", "south")


def test_the_history_is_bounded(simulate):
    sim = simulate(history_length=4)
    sim.create(PLAIN)
    for priority in range(1, 7):
        asking.patch(sim, priority=priority)
    assert [entry["detail"].split(";")[0] for entry in sim.session()["history"]] == [
        f"priority to {priority}" for priority in (3, 4, 5, 6)
    ]


def test_a_patch_during_a_failure_does_not_put_packets_at_risk_ever_after(sim):
    sim.create(ON_BOTH_SERVERS)
    sim.create(PLAIN, group="239.2.2.2")
    sim.set_link("north", "east", False)
    sim.run(1)
    for session_id in "12":
        asking.patch(sim, session_id, delay_bound_ms=70)
    sim.set_link("north", "east", True)
    sim.run(10)
    assert asking.way(sim, "2") == "north"
    stream = Stream(sim, "cam", GROUP)
    asking.patch_link(sim, "west", "north", cost=50)
    sim.run(5)
    assert stream.stop().whole_for() == ["tv1", "tv4"]


def test_a_drain_moves_receivers_that_are_late_either_way(sim):
    sim.create(REQUEST, delay_bound_ms=30)
    sim.set_delay("west", "north", 60)
    sim.set_delay("west", "south", 70)
    sim.run(20)
    assert sim.session()["plan"]["servers"] == ["nfv1"]
    sim.call(lambda op: op.drain_server("nfv1", True))
    assert (sim.session()["plan"]["servers"], sim.plane.reached("cam", GROUP)) == (["nfv2"], ["tv1", "tv2"])
