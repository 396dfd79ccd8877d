"""Crashes, and switches that do not hold what they should."""

import itertools
import sqlite3

import pytest

from forestcast.errors import StoreError
from forestcast.network.model import Host
from forestcast.planning.request import SessionPatch, parse_request
from forestcast.rules.entries import Bucket
from support import asking
from support.networks import GROUP, PLAIN, REQUEST, diamond
from support.standby import Standby
from support.stream import Stream

EAST, FAR = 4, 5


def restart(sim):
    sim.crash()
    sim.start()


def held(sim):
    return {dpid: table.read() for dpid, table in sim.plane.tables.items()}


def test_a_restart_changes_no_rule_and_loses_no_packet(sim):
    before = sim.create(REQUEST, bandwidth_mbps=10)
    stream = Stream(sim, "cam", GROUP, gap_s=0.02)
    sim.writes.clear()
    restart(sim)
    assert asking.state(sim) == "degraded"
    sim.run(20)
    after = sim.session()
    assert [after[key] for key in ("state", "request", "plan")] == [before[key] for key in ("state", "request", "plan")]
    assert (sim.writes, stream.stop().whole_for()) == ([], ["tv1", "tv2"])


@pytest.mark.parametrize("sessions", [1, 45])
def test_a_crash_just_after_a_server_is_removed_restores_no_session_to_it(sim, sessions):
    plans = [sim.create(REQUEST, group=f"239.2.0.{n + 1}")["plan"] for n in range(sessions)]
    (name,) = plans[0]["servers"]
    sim.call(lambda op: op.delete_server(name))
    restart(sim)
    assert not [n for n in range(sessions) if name in sim.session(str(n + 1))["plan"]["servers"]]


def test_a_declaration_that_changes_nothing_cannot_leave_the_store_failing_for_good(sim, monkeypatch):
    def fail(_records):
        raise StoreError("no answer")

    sim.call(lambda op: op.drain_server("nfv1", True))
    sim.run(1)
    monkeypatch.setattr(sim.store, "write", fail)
    sim.call(lambda op: op.drain_server("nfv1", True))
    assert not sim.call(lambda op: op.health())["store_error"]


def test_a_standby_that_has_followed_every_change_says_and_does_what_a_restart_would(sim):
    standby = Standby(sim)
    for change in (
        lambda: [sim.create(REQUEST, key=f"k{n}", group=f"239.2.0.{n}", bandwidth_mbps=10) for n in range(1, 5)],
        lambda: sim.call(lambda op: op.put_host(Host("visitor", "far", 77))),
        lambda: asking.patch_link(sim, "east", "far", cost=3),
        lambda: asking.leave(sim, "tv2", "2"),
        lambda: sim.call(lambda op: op.drain_server("nfv1", True)),
        lambda: asking.patch(sim, "1", bandwidth_mbps=3),
        lambda: asking.delete(sim, "4"),
        lambda: sim.call(lambda op: op.delete_host("visitor")),
        lambda: sim.call(lambda op: op.delete_host("tv4")),
        lambda: asking.patch_link(sim, "east", "far", cost=None),
    ):
        change()
        sim.run(3)
        standby.catch_up()

    def told():
        sim.run(15)
        sessions = sim.call(lambda op: op.sessions(op.session_ids()))
        return [(one["id"], one["state"], one["request"], one["plan"]) for one in sessions], asking.topology(sim)

    sim.run(15)
    sim.writes.clear()
    sim.crash()
    standby.take_over()
    warm = told()
    restart(sim)
    assert (warm, sim.writes) == (told(), [])
    assert [one[:2] for one in warm[0]] == [("1", "active"), ("2", "active"), ("3", "active")]

    standby = Standby(sim)
    sim.crash()
    standby.take_over()
    sim.until(lambda: asking.state(sim) == "active")
    assert sim.create(REQUEST, key="k3", group="239.2.0.3", bandwidth_mbps=10)["id"] == "3"
    assert sim.create(REQUEST)["id"] == "5"


def test_a_delay_from_one_old_plan_makes_no_other_session_late(sim):
    sim.create(PLAIN, receivers=["tv1"], delay_bound_ms=25)
    sim.set_delay("west", "north", 12)
    sim.run(10)
    sim.create(PLAIN, receivers=["tv1"], group="239.1.1.2")
    restart(sim)
    delays_ms = [sim.session(number)["plan"]["max_delay_ms"] for number in "12"]
    assert delays_ms == pytest.approx([20, 20], abs=0.1)


def test_a_switch_that_is_slow_to_reconnect_is_not_taken_for_dead(sim):
    sim.create(REQUEST)
    sim.writes.clear()
    sim.headless.update([2, EAST])
    restart(sim)
    sim.run(30)
    for dpid in 2, EAST:
        sim.set_channel(dpid, True)
    sim.until(lambda: asking.state(sim) == "active")
    assert not sim.writes


def test_a_failure_while_the_controller_was_away_is_repaired(sim):
    sim.create(REQUEST)
    sim.crash()
    sim.set_cut("west", "north", True)
    sim.start()
    sim.until(lambda: asking.state(sim) == "active", 10)
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_an_id_is_never_used_again(sim):
    sim.create(REQUEST)
    asking.delete(sim)
    restart(sim)
    sim.run(2)
    assert sim.create(REQUEST)["id"] == "2"


def crash_after(sim, writes, operation):
    """Whether the operation was still under way after so many writes."""
    done = []
    sim.after_write = lambda: done.append(None)
    future = sim.submit(operation)
    while len(done) < writes and not future.done:
        sim.step()
    restart(sim)
    return not future.done


def test_a_crash_at_any_write_of_a_move_loses_no_packet(simulate):
    for writes in itertools.count(1):
        sim = simulate(diamond(transparent=True))
        sim.create(REQUEST)
        before, stream = held(sim), Stream(sim, "cam", GROUP, gap_s=0.005)
        if not crash_after(sim, writes, lambda op: op.patch_session("1", SessionPatch(servers=["nfv2"]))):
            break
        sim.run(2.5)
        assert (stream.stop().whole_for(), held(sim), asking.state(sim)) == (["tv1", "tv2"], before, "active")
    assert writes > 5
    assert sim.session()["plan"]["servers"] == ["nfv2"]


@pytest.mark.parametrize("writes", [1, 4, 10])
def test_a_crash_in_the_middle_of_a_create_leaves_nothing(sim, writes):
    assert crash_after(sim, writes, lambda op: op.create_session(parse_request(REQUEST)))
    assert not sim.plane.is_empty()
    sim.until(sim.plane.is_empty, 2)


def lose_a_flow(sim, table):
    table.on_flow_lost(table.flows.popitem()[0])


def bend_a_group(sim, table):
    table.groups[next(iter(table.groups))] = (Bucket(9, None),)


def reboot(sim, table):
    sim.set_power(EAST, False)
    sim.set_power(EAST, True)


@pytest.mark.parametrize(("harm", "limit_s"), [(lose_a_flow, 0.1), (reboot, 0.1), (bend_a_group, 11)])
def test_only_the_switch_that_is_wrong_is_written_again(sim, harm, limit_s):
    sim.create(REQUEST)
    sim.writes.clear()
    harm(sim, sim.plane.tables[EAST])
    assert sim.plane.reached("cam", GROUP) != ["tv1", "tv2"]
    sim.until(lambda: sim.plane.reached("cam", GROUP) == ["tv1", "tv2"], limit_s)
    sim.run(2)
    assert {dpid for dpid, _ in sim.writes} == {EAST}
    assert asking.events(sim) == ["created", "degraded", "mended", "active"]


def test_a_switch_that_will_not_take_its_rules_again_is_avoided(sim):
    sim.create(PLAIN)
    sim.refusing.add(2)
    lose_a_flow(sim, sim.plane.tables[2])
    sim.run(0.2)
    assert (asking.way(sim), sim.plane.reached("cam", GROUP)) == ("south", ["tv1", "tv2"])


def full(records):
    raise StoreError("cannot write: database or disk is full")


def test_a_full_disk_refuses_changes_but_stops_no_repair(sim, monkeypatch):
    sim.create(PLAIN)
    sim.run(1)
    before = held(sim)
    with monkeypatch.context() as patched:
        patched.setattr(sim.store, "write", full)
        for refused in (
            lambda: sim.create(PLAIN, group="239.2.2.2"),
            lambda: asking.patch(sim, delay_bound_ms=20),
            lambda: asking.join(sim, "tv4"),
            lambda: asking.delete(sim),
        ):
            with pytest.raises(StoreError, match="disk is full"):
                refused()
        sim.until(lambda: held(sim) == before)
        sim.set_link("west", "north", False)
        sim.run(1)
        assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]
        assert "disk is full" in sim.call(lambda op: op.health())["store_error"]
    sim.until(lambda: sim.call(lambda op: op.health())["store_error"] is None)
    restart(sim)
    assert asking.way(sim) == "south"


@pytest.mark.parametrize("value", ["{", "{}", "[]", "null", '{"switches": {}, "request": {"receivers": [1]}}'])
def test_a_damaged_record_stops_the_start_and_no_rule_is_touched(sim, value):
    sim.create(PLAIN)
    sim.crash()
    with sqlite3.connect(sim.store.path) as db:
        db.execute("UPDATE records SET value = ? WHERE kind = 'session'", (value,))
    db.close()
    with pytest.raises(StoreError, match="is damaged"):
        sim.start()
    sim.run(2)
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_a_disk_with_room_again_is_noticed_although_nothing_waits_to_be_stored(sim, monkeypatch):
    sim.create(PLAIN)
    sim.run(1)
    with monkeypatch.context() as patched:
        patched.setattr(sim.store, "write", full)
        with pytest.raises(StoreError):
            asking.delete(sim)
        sim.run(1)
        assert sim.call(lambda op: op.health())["store_error"]
    sim.until(lambda: sim.call(lambda op: op.health())["store_error"] is None, 1)


def test_a_receiver_on_a_switch_that_will_not_take_its_rules_holds_up_no_other(simulate):
    network = diamond()
    network["hosts"].append({"name": "tv5", "switch": "north"})
    sim = simulate(network)
    sim.create(PLAIN, receivers=["tv2", "tv5"])
    sim.refusing.add(2)
    lose_a_flow(sim, sim.plane.tables[2])
    sim.run(0.2)
    assert (list(asking.problems(sim)), sim.plane.reached("cam", GROUP)) == (["tv5"], ["tv2"])
    sim.refusing.clear()
    sim.until(lambda: asking.state(sim) == "active")
    assert sim.plane.reached("cam", GROUP) == ["tv2", "tv5"]
