"""Hosts that join by IGMP and MLD."""

from dataclasses import replace

import pytest

from discovery import station
from forestcast.discovery.membership.messages import Kind
from forestcast.errors import Conflict
from support import asking
from support.networks import GROUP, REQUEST
from support.stream import Stream

OPEN = {**REQUEST, "receivers": ["tv1"], "open_to_joins": True}


def say(sim, host, frame):
    sim.frame_arrives(sim.plane.place(host), frame)
    sim.run(0.1)


@pytest.mark.parametrize("group", [GROUP, "ff1e::1"])
@pytest.mark.parametrize("old", [False, True])
def test_a_host_joins_and_leaves_and_no_one_else_notices(sim, group, old):
    sim.create(OPEN, group=group)
    stream = Stream(sim, "cam", group)
    say(sim, "tv2", station.old_report(group) if old else station.report((Kind.TO_EXCLUDE, group, [])))
    assert (sim.session()["members"], sim.plane.reached("cam", group)) == (["tv2"], ["tv1", "tv2"])
    with pytest.raises(Conflict, match="by itself"):
        asking.leave(sim, "tv2")
    say(sim, "tv2", station.old_leave(group) if old else station.report((Kind.TO_INCLUDE, group, [])))
    sim.until(lambda: sim.plane.reached("cam", group) == ["tv1"], 3)
    assert stream.stop().whole_for() == ["tv1"]
    assert asking.events(sim) == ["created", "joined", "left"]


def test_only_an_open_session_admits_members(sim):
    say(sim, "tv2", station.old_report(GROUP))
    sim.create(OPEN, open_to_joins=False)
    say(sim, "tv3", station.old_report(GROUP))
    assert sim.plane.reached("cam", GROUP) == ["tv1"]
    assert asking.patch(sim, open_to_joins=True)["members"] == ["tv3", "tv2"]
    asking.patch(sim, open_to_joins=False)
    assert sim.plane.reached("cam", GROUP) == ["tv1"]


def test_source_filters_are_honoured(sim):
    sim.create(OPEN, receivers=[])
    cam = sim.plane.hosts["cam"].ip
    say(sim, "tv1", station.report((Kind.ALLOW, GROUP, [cam])))
    say(sim, "tv2", station.report((Kind.ALLOW, GROUP, ["10.9.9.9"])))
    say(sim, "tv3", station.report((Kind.TO_EXCLUDE, GROUP, [cam])))
    assert sim.plane.reached("cam", GROUP) == ["tv1"]


def test_servers_and_the_source_are_never_members(sim):
    sim.create(OPEN)
    for name in "nfv1", "nfv2", "cam", "tv1":
        say(sim, name, station.old_report(GROUP))
    assert (sim.session()["members"], asking.events(sim)) == ([], ["created"])


def test_members_keep_the_stream_through_a_restart_unless_they_stay_silent(simulate):
    sim = simulate(member_grace_s=5)
    sim.create(OPEN)
    for host in "tv2", "tv3":
        say(sim, host, station.old_report(GROUP))
    sim.run(1)
    stream = Stream(sim, "cam", GROUP, gap_s=0.02)
    sim.crash()
    sim.start()
    sim.run(3)
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2", "tv3"]
    say(sim, "tv2", station.old_report(GROUP))
    sim.run(10)
    assert (sim.session()["members"], stream.stop().whole_for()) == (["tv2"], ["tv1", "tv2"])


def test_a_member_that_moves_to_another_port_is_served_there(sim):
    sim.create(OPEN)
    say(sim, "tv2", station.old_report(GROUP))
    sim.call(lambda op: op.delete_host("tv3"))
    sim.call(lambda op: op.put_host(replace(sim.plane.hosts["tv3"], name="tv2")))
    say(sim, "tv3", station.old_report(GROUP))
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2", "tv3"]
    say(sim, "tv2", station.old_leave(GROUP))
    sim.until(lambda: sim.plane.reached("cam", GROUP) == ["tv1", "tv3"], 3)
