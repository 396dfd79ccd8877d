"""No decision outlives the state that it was made from."""

from dataclasses import replace

import pytest

from forestcast.errors import Conflict, InvalidInput
from forestcast.planning.request import Receiver, SessionPatch, parse_request
from support import asking
from support.networks import GROUP, PLAIN, REQUEST


def slow_fresh_plans(sim, seconds=5):
    sim.job_s = lambda job: seconds if job.previous is None else 0.002


def test_a_slow_patch_keeps_a_receiver_that_was_repaired_meanwhile(sim):
    sim.create(PLAIN)
    sim.set_link("east", "far", False)
    sim.run(1)
    slow_fresh_plans(sim)
    future = sim.submit(lambda op: op.patch_session("1", SessionPatch(delay_bound_ms=70)))
    sim.set_link("east", "far", True)
    sim.until(lambda: sim.plane.reached("cam", GROUP) == ["tv1", "tv2"])
    assert not future.done
    reached = []
    sim.after_write = lambda: reached.append(sim.plane.reached("cam", GROUP))
    sim.until(lambda: future.done)
    assert future.result()["state"] == "active"
    assert all(hosts == ["tv1", "tv2"] for hosts in reached)


def test_a_repair_is_not_stuck_on_a_receiver_that_was_cut_off_while_it_was_planned(sim):
    sim.create(PLAIN, receivers=["tv1", "tv4"], delay_bound_ms=100)
    sim.job_s = lambda job: 0.05
    sim.set_link("north", "east", False)
    sim.set_link("west", "north", False)
    sim.run(0.01)
    sim.set_link("south", "east", False)
    sim.run(1)
    assert (sim.plane.reached("cam", GROUP), "stuck" in asking.events(sim)) == (["tv4"], False)


def test_a_refused_removal_leaves_a_drain_that_was_asked_for_meanwhile(sim):
    sim.create(REQUEST)
    for far in "west", "east":  # The other server is too far away, which only a plan can show.
        sim.set_delay(far, "south", 90)
    sim.run(10)
    sim.job_s = lambda job: 1
    removal = sim.submit(lambda op: op.delete_server("nfv1"))
    sim.run(0.1)
    assert not removal.done
    drain = sim.submit(lambda op: op.drain_server("nfv1", True))
    sim.until(lambda: removal.done and drain.done)
    assert isinstance(removal.error, Conflict)
    assert asking.topology(sim)["servers"][0]["drained"]


def test_a_crash_during_a_removal_leaves_the_server_in_service(sim):
    sim.create(REQUEST)
    sim.job_s = lambda job: 1
    sim.submit(lambda op: op.delete_server("nfv1"))
    sim.run(0.5)
    sim.crash()
    sim.start()
    assert not asking.topology(sim)["servers"][0]["drained"]


REQUESTS = {
    "create": lambda op: op.create_session(parse_request({**PLAIN, "group": "239.2.2.2", "receivers": ["tv3"]})),
    "join": lambda op: op.join("1", Receiver(host="tv3")),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_host_that_is_removed_while_a_request_is_planned_is_not_served(sim, name):
    sim.create(PLAIN)
    sim.job_s = lambda job: 1
    future = sim.submit(REQUESTS[name])
    sim.call(lambda op: op.delete_host("tv3"))
    sim.until(lambda: future.done)
    with pytest.raises(InvalidInput, match="unknown host 'tv3'"):
        future.result()


@pytest.mark.parametrize(("name", "group"), [("create", "239.2.2.2"), ("join", GROUP)])
def test_a_host_that_moves_while_a_request_is_planned_is_served_at_its_new_port(sim, name, group):
    sim.create(PLAIN)
    sim.call(lambda op: op.delete_host("tv4"))
    sim.job_s = lambda job: 1
    future = sim.submit(REQUESTS[name])
    sim.call(lambda op: op.put_host(replace(sim.plane.hosts["tv4"], name="tv3")))
    sim.until(lambda: future.done)
    assert {"tv3", "tv4"} & set(sim.plane.reached("cam", group)) == {"tv4"}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_host_cannot_go_once_rules_for_it_are_being_written(sim, name):
    sim.create(PLAIN)
    sim.writes.clear()
    future = sim.submit(REQUESTS[name])
    sim.until(lambda: sim.writes)
    with pytest.raises(Conflict, match="used by session"):
        sim.call(lambda op: op.delete_host("tv3"))
    sim.until(lambda: future.done)
    assert future.result()["state"] == "active"
