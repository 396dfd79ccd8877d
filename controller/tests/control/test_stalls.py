"""A switch, a planner or a store that is slow holds up only what needs it."""

import pytest

from forestcast.errors import StoreError
from forestcast.planning.request import Receiver, parse_request
from support import asking
from support.networks import GROUP, PLAIN, diamond

EAST, FAR = 4, 5
OTHER = "239.2.2.2"


def repair_s(sim, group=GROUP, source="cam", hosts=("tv1", "tv2")):
    sim.set_link("north", "east", False)
    return sim.until(lambda: sim.plane.reached(source, group) == list(hosts))


@pytest.mark.parametrize(("source", "group"), [("cam", OTHER), ("cam2", GROUP)], ids=["another group", "same group"])
def test_a_stalled_switch_delays_no_repair_of_another_session(sim, source, group):
    sim.create(PLAIN, receivers=["tv3"], bandwidth_mbps=10)
    sim.create(PLAIN, receivers=["tv1"], bandwidth_mbps=10, source=source, group=group)
    sim.set_mute(FAR, True)
    sim.connect(FAR)  # Its tables must be read, and it does not answer.
    sim.run(0.01)
    sim.submit(lambda op: op.join("1", Receiver(host="tv2")))
    sim.run(0.05)
    assert repair_s(sim, group, source, ["tv1"]) < 0.1


def test_a_repair_does_not_wait_for_a_stalled_switch_that_it_need_not_write(simulate):
    sim = simulate(audit_s=0.5, switch_timeout_s=10)
    sim.create(PLAIN)
    sim.set_mute(FAR, True)
    sim.run(1)  # An audit is now waiting for it.
    assert repair_s(sim) < 0.1


def test_sessions_with_bandwidth_are_repaired_side_by_side(sim):
    groups = [f"239.0.0.{number}" for number in range(10)]
    for number, group in enumerate(groups):
        sim.create(PLAIN, group=group, bandwidth_mbps=10, priority=number % 3)
    sim.job_s = lambda job: 0.2
    sim.set_link("north", "east", False)
    assert sim.until(lambda: all(sim.plane.reached("cam", group) == ["tv1", "tv2"] for group in groups)) < 0.4


def test_a_repair_on_a_switch_with_no_free_group_takes_the_room_of_its_dead_rule(simulate):
    sim = simulate(diamond(), max_groups={EAST: 1})
    sim.create(PLAIN)
    assert repair_s(sim) < 0.1
    sim.run(0.1)
    assert (asking.state(sim), asking.events(sim)[-2:]) == ("active", ["repaired", "active"])


def test_a_rebooted_switch_is_not_trusted_before_its_rules_are_back(sim):
    sim.create(PLAIN)
    sim.write_s = lambda: 0.05
    sim.set_power(EAST, False)
    sim.set_power(EAST, True)
    while sim.plane.reached("cam", GROUP) != ["tv1", "tv2"]:
        assert asking.state(sim) != "active"
        sim.run(0.005)


def full(records):
    raise StoreError("cannot write: database or disk is full")


def test_the_rules_of_the_stored_tree_stay_while_the_store_fails(sim, monkeypatch):
    sim.create(PLAIN)
    sim.run(1)
    with monkeypatch.context() as patched:
        patched.setattr(sim.store, "write", full)
        repair_s(sim)
        sim.run(10)
        assert sim.plane.tables[sim.plane.dpids["north"]].flows
    sim.until(lambda: not sim.plane.tables[sim.plane.dpids["north"]].flows)


@pytest.mark.parametrize("fails", [False, True])
def test_a_request_that_waits_for_the_store_holds_up_no_repair_of_its_session(sim, monkeypatch, fails):
    sim.create(PLAIN)
    sim.run(1)
    sim.store_s = lambda: 5
    if fails:
        monkeypatch.setattr(sim.store, "write", full)
    future = sim.submit(lambda op: op.join("1", Receiver(host="tv3")))
    sim.run(0.5)
    assert repair_s(sim, hosts=["tv1", "tv2", "tv3"]) < 0.1
    assert not future.done
    sim.until(lambda: future.done)
    sim.run(0.1)
    assert isinstance(future.error, StoreError) == fails
    assert (asking.state(sim), "tv3" in sim.plane.reached("cam", GROUP)) == ("active", not fails)
    monkeypatch.undo()


@pytest.mark.parametrize(
    "operation",
    [
        lambda op: op.create_session(parse_request({**PLAIN, "group": OTHER})),
        lambda op: op.join("1", Receiver(host="tv3")),
        lambda op: op.delete_session("1"),
        lambda op: op.delete_host("tv4"),
        lambda op: op.drain_server("nfv1", True),
    ],
    ids=["create", "join", "delete", "host", "drain"],
)
def test_a_refused_request_is_gone_after_a_restart_although_its_write_took_effect(sim, monkeypatch, operation):
    def told():
        topology = asking.topology(sim)
        sessions = sim.call(lambda op: op.sessions(op.session_ids()))
        return [session["request"] for session in sessions], topology["hosts"], topology["servers"]

    def time_out(records):
        monkeypatch.undo()
        sim.store.write(records)
        raise StoreError("no answer")

    sim.create(PLAIN)
    sim.run(1)
    before = told()
    monkeypatch.setattr(sim.store, "write", time_out)
    with pytest.raises(StoreError):
        sim.call(operation)
    assert told() == before
    sim.run(1)
    sim.crash()
    sim.start()
    sim.run(3)
    assert told() == before
