"""Planned changes are made before anything is broken: no packet is lost, doubled, or delivered unprocessed."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from forestcast.lab.system import wait_for
from judging import GROUP
from resilience.broadcast import GROUP_V6
from resilience.channels import wait_until_drained
from resilience.relay import relayed


def drain(lab, server, drained=True):
    lab.api.call("PATCH", f"/v1/servers/{server}", {"drained": drained})


def test_a_new_bound_moves_a_receiver_to_the_fast_route_and_back(broadcast):
    show = broadcast(receivers=["tv-dst", "tv-far"], servers=["plain-north"])
    assert show.crosses("north", "far")

    show.patch(delay_bound_ms=100)
    assert not show.crosses("north", "far")
    wait_until_drained(show)
    show.assert_in_time()
    show.patch(delay_bound_ms=250)
    assert not show.crosses("south", "far")
    wait_until_drained(show)

    show.assert_unbroken()
    assert show.events() == ["created", "changed", "changed"]


def test_a_new_algorithm_moves_the_stream_to_its_own_tree(broadcast):
    show = broadcast(receivers=["tv-dst", "tv-south"], servers=["clear-north"], algorithm="ca")
    assert (show.crosses("north", "south"), show.crosses("dst", "south")) == (True, False)

    show.patch(algorithm="pa")

    assert (show.crosses("north", "south"), show.crosses("dst", "south")) == (False, True)
    wait_until_drained(show)
    show.assert_unbroken()


@pytest.mark.parametrize(("kind", "group"), [("clear", GROUP), ("clear", GROUP_V6), ("plain", GROUP)])
def test_a_whole_session_moves_between_servers_with_no_window(broadcast, kind, group):
    north, south = f"{kind}-north", f"{kind}-south"
    show = broadcast(group=group, servers=[north])

    # Each move but the first comes while the rules of the one before are still draining.
    for server, left in [(south, north), (north, south)] * 2:
        show.patch(servers=[server])
        assert not show.crosses(left)

    wait_until_drained(show)
    show.assert_unbroken()


def test_one_receiver_moves_between_transparent_servers_with_no_window(broadcast):
    show = broadcast(receivers=["tv-north", "tv-south"], servers=["clear-north"], algorithm="ca")

    for servers in [["clear-north", "clear-south"], ["clear-north"]] * 2:
        show.patch(servers=servers)
        assert show.crosses("clear-south") == ("clear-south" in servers)

    wait_until_drained(show)
    show.assert_unbroken()


def test_between_untagged_servers_only_the_receiver_that_moves_has_a_window(broadcast):
    show = broadcast(receivers=["tv-north", "tv-south"], servers=["plain-north"], algorithm="ca")

    for servers in ["plain-north", "plain-south"], ["plain-north"]:
        show.patch(servers=servers)
        assert show.crosses("plain-south") == ("plain-south" in servers)
        show.assert_in_time()

    wait_until_drained(show)
    show.assert_unbroken("tv-north")


def test_a_drained_server_is_left_and_then_returned_to_because_it_is_cheaper(lab, broadcast, undo):
    show = broadcast()
    home = show.route("tv-dst")
    assert show.crosses("clear-north")

    undo(drain, lab, "clear-north", False)
    drain(lab, "clear-north")
    assert not show.crosses("clear-north")
    drain(lab, "clear-north", False)
    show.wait_for_route("tv-dst", home)

    assert not show.crosses("clear-south")
    wait_until_drained(show)
    show.assert_unbroken()
    assert (show.events()[:2], show.events()[-1]) == (["created", "rerouted"], "improved")


@pytest.mark.parametrize("stalled", ["south", "src"], ids=["while rules go in", "while the stream is turned"])
def test_changes_that_arrive_in_the_middle_of_an_update_break_nothing(lab, broadcast, stalled):
    with ThreadPoolExecutor() as pool, relayed(lab, stalled) as relay:
        show = broadcast(servers=["clear-north"])
        relay.stall_at_next_write()
        first = pool.submit(show.patch, servers=["clear-south"])
        relay.wait_until_stalled()

        later = [
            pool.submit(show.patch, delay_bound_ms=200),
            pool.submit(lab.api.call, "POST", f"{show.path}/receivers", {"host": "tv-south"}),
        ]
        show.assert_unbroken()
        assert not first.done()
        relay.resume()
        assert [change.result()["state"] for change in (first, *later)] == ["active"] * 3

        show.tune_in("tv-south")
        assert not show.crosses("clear-north")
        wait_until_drained(show)
        show.assert_unbroken()
        assert show.session()["request"]["delay_bound_ms"] == 200


def test_a_link_that_fails_in_the_middle_of_an_update_lets_nothing_past_the_chain(lab, broadcast, undo):
    with ThreadPoolExecutor() as pool, relayed(lab, "dst") as relay:
        show = broadcast(servers=["plain-north"])
        relay.stall_at_next_write()
        change = pool.submit(show.patch, servers=["plain-south"])
        relay.wait_until_stalled()

        undo(lab.cable("src", "south").up)
        lab.cable("src", "south").down()
        relay.resume()
        change.result()

        wait_for(lambda: show.route("tv-dst")[:5] == ["cam", "src", "north", "south", "plain-south"], "a way around")
        show.wait_for_state("active")
        wait_until_drained(show)
        assert not show.crosses("plain-north")
        show.assert_in_time()
