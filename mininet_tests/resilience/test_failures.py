"""After a failure the sessions that it touches are repaired. Where they cannot be, they say so, and come back."""

import pytest

from forestcast.lab.system import wait_for
from judging import GROUP
from resilience.broadcast import GROUP_V6
from resilience.channels import recorded_writes, wait_until_drained

BEYOND_NORTH = ["tv-dst", "tv-spur"]


def assert_goes_home_unharmed(show, home):
    """Call this as soon as the fault is mended."""
    start = show.stream.sent
    show.wait_for_route("tv-dst", home)
    wait_until_drained(show)
    show.assert_unbroken(start=start)
    assert show.events()[-1] == "improved"


def why_repaired(show):
    return next(entry["detail"] for entry in show.session()["history"] if entry["event"] == "repaired")


@pytest.mark.parametrize(("fail", "mend", "group"), [("down", "up", GROUP), ("cut", "mend", GROUP_V6)])
def test_a_failed_link_is_gone_around_by_only_those_that_crossed_it(lab, broadcast, undo, fail, mend, group):
    show = broadcast(group=group)
    other = broadcast(group="239.9.9.9", source="cam2", receivers=["tv-north"])
    home, cable = show.route("tv-dst"), lab.cable("north", "dst")
    undo(getattr(cable, mend))

    with recorded_writes(lab) as writes:
        getattr(cable, fail)()
        show.assert_recovered(*BEYOND_NORTH)
    getattr(cable, mend)()

    assert_goes_home_unharmed(show, home)
    assert show.crosses("north", "dst")
    assert "tv-dst, tv-spur: link north to dst is down" in why_repaired(show)
    show.assert_unbroken("tv-north")
    other.assert_unbroken()
    assert other.events() == ["created"]
    assert group in str(writes) and other.group not in str(writes)


def test_a_switch_that_is_gone_is_replaced_and_taken_back_when_it_has_booted(lab, broadcast, undo):
    show = broadcast(receivers=BEYOND_NORTH)
    home = show.route("tv-dst")
    undo(lab.switch("north").power_on)

    lab.switch("north").power_off()
    show.assert_recovered()
    lab.switch("north").power_on()

    assert_goes_home_unharmed(show, home)
    assert show.crosses("clear-north")


def test_a_switch_that_dies_with_its_ports_up_is_gone_around(lab, broadcast, undo):
    show = broadcast(receivers=BEYOND_NORTH)
    undo(lab.switch("north").start)

    lab.switch("north").stop()

    show.assert_recovered()
    assert "north" not in show.route("tv-dst")


def test_a_server_whose_port_goes_down_is_replaced(lab, broadcast, undo):
    show = broadcast()
    home, cable = show.route("tv-dst"), lab.cable("clear-north", "north")
    undo(cable.up)

    cable.down()
    show.assert_recovered()
    assert show.crosses("clear-south") and "clear-north" in why_repaired(show)
    cable.up()

    assert_goes_home_unharmed(show, home)


def test_a_server_that_returns_nothing_is_replaced_only_if_it_is_watched(lab, broadcast, undo):
    watched = broadcast(servers=["watched", "plain-south"])
    unwatched = broadcast(group="239.9.9.9", servers=["plain-north", "plain-south"])
    stranded = broadcast(group="239.8.8.8", servers=["watched"], receivers=["tv-dst"])

    for server in "plain-north", "watched":
        undo(lab.server(server).recover)
        lab.server(server).swallow()

    stranded.wait_for_state("down")
    watched.assert_recovered()
    assert "server watched" in stranded.problems()["tv-dst"]
    assert watched.crosses("plain-south")
    assert unwatched.events() == ["created"]
    lab.server("watched").recover()
    stranded.assert_recovered()


def test_switches_that_lose_only_their_control_channel_keep_their_streams(lab, broadcast, undo):
    show = broadcast()
    before = lab.rules()

    for name, silently in ("north", True), ("spur", False):
        undo(lab.switch(name).reconnect)
        lab.switch(name).disconnect(silently=silently)
    show.run_for(1.5)  # Twice the time in which a cut link is lost.
    show.wait_for_state("active")
    for name in "north", "spur":
        lab.switch(name).reconnect()
    lab.wait_until_ready()

    show.assert_unbroken()
    assert not {"repaired", "rerouted", "withdrawn", "mended", "down"} & set(show.events())
    assert lab.rules() == before


def test_a_cut_beside_a_switch_with_no_control_channel_is_still_repaired(lab, broadcast, undo):
    show = broadcast()
    undo(lab.switch("north").reconnect)
    undo(lab.cable("north", "dst").mend)
    lab.switch("north").disconnect()
    wait_for(lambda: not all(s["connected"] for s in lab.api.topology()["switches"]), "north to be missed")

    lab.cable("north", "dst").cut()

    show.assert_recovered(*BEYOND_NORTH)
    show.assert_unbroken("tv-north")


def test_a_receiver_that_is_cut_off_is_named_while_the_others_are_served(lab, broadcast, undo):
    show = broadcast()
    undo(lab.cable("dst", "spur").up)

    lab.cable("dst", "spur").down()
    show.wait_for_state("degraded")
    assert list(show.problems()) == ["tv-spur"]
    assert any("link dst to spur is down" in entry["detail"] for entry in show.session()["history"])
    show.run_for(0.5)
    assert show.session()["state"] == "degraded"
    lab.cable("dst", "spur").up()

    show.assert_recovered("tv-spur")
    show.assert_unbroken("tv-north", "tv-dst")


def test_with_no_server_left_the_session_is_down_and_the_chain_is_not_bypassed(lab, broadcast, undo):
    show = broadcast()
    cables = lab.cable("clear-north", "north"), lab.cable("clear-south", "south")

    for cable in cables:
        undo(cable.up)
        cable.down()
    show.wait_for_state("down")

    wait_for(lambda: not show.session()["plan"]["receivers"], "the plan to be withdrawn")
    assert list(show.problems()) == list(show.listeners)
    assert all("clear-north" in cause and "clear-south" in cause for cause in show.problems().values())
    assert not any(map(show.crosses, show.listeners))
    cables[1].up()
    show.assert_recovered()


def test_a_source_that_is_unplugged_takes_the_session_down_until_it_is_back(lab, broadcast, undo):
    show = broadcast()
    port = lab.cable("cam", "src")
    undo(port.up)

    port.down()
    show.wait_for_state("down")
    assert all("the source is cut off" in show.problems()[host] for host in show.listeners)
    show.run_for(0.1)
    port.up()

    show.assert_recovered()
