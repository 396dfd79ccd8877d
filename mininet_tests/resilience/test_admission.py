"""Bandwidth and group entries are shared out, and no stream takes more than it has reserved.

The link from north to dst is really shaped to its capacity of 4 Mbit/s.
"""

import pytest

from forestcast.lab.client import Refused
from resilience.broadcast import REQUEST
from resilience.relay import relayed

FRAME_BITS = 8 * 1514


def at_mbps(mbps):
    return {"rate_pps": mbps * 1e6 / FRAME_BITS, "size": 1472}


def used_mbps(lab, a, b):
    link = next(link for link in lab.api.topology()["links"] if {link["a"], link["b"]} == {a, b})
    return link["used_ab_mbps"] if link["a"] == a else link["used_ba_mbps"]


def test_a_second_stream_goes_around_a_full_link_and_a_refusal_names_it(lab, broadcast):
    heavy = {"receivers": ["tv-dst"], "bandwidth_mbps": 3.5, **at_mbps(2.5)}
    first = broadcast(**heavy)
    second = broadcast(**heavy, group="239.9.9.9", source="cam2")
    assert (first.crosses("north", "dst"), second.crosses("north", "dst")) == (True, False)
    assert used_mbps(lab, "north", "dst") == used_mbps(lab, "south", "dst") == 3.5

    # Only the full link is fast enough for this bound.
    third = {**REQUEST, "group": "239.8.8.8", "receivers": ["tv-dst"], "bandwidth_mbps": 1, "delay_bound_ms": 22}
    with pytest.raises(Refused) as refusal:
        lab.api.create(**third)
    assert refusal.value.status == 422
    (bottleneck,) = refusal.value.problem["bottlenecks"]
    assert "north to dst" in bottleneck and "only 0.5 of its 4 Mbit/s" in bottleneck

    for show in first, second:
        show.run_for(0.5)
        show.assert_unbroken()
    lab.api.delete(first.id)
    assert lab.api.create(**third)["state"] == "active"


def test_a_stream_over_its_rate_is_policed_and_harms_no_other(lab, broadcast):
    fair = broadcast(receivers=["tv-dst"], bandwidth_mbps=1.5, **at_mbps(1))
    greedy = broadcast(receivers=["tv-dst"], bandwidth_mbps=1.5, group="239.9.9.9", source="cam2", **at_mbps(12))

    greedy.run_for(1.5)

    assert used_mbps(lab, "north", "dst") == 3
    fair.assert_unbroken()
    assert fair.report("tv-dst").median_ms < 45  # The link's queue, when it is full, adds 50 ms.
    arrivals = greedy.listeners["tv-dst"].arrivals(greedy.stream)
    mbps = len(arrivals) * FRAME_BITS / (arrivals[-1].arrived_ns - arrivals[0].arrived_ns) * 1e3
    assert 0.5 < mbps < 2.2 and len(arrivals) < greedy.stream.sent / 2


def test_after_a_failure_the_room_that_is_left_goes_to_the_higher_priority(lab, broadcast, undo):
    common = {"receivers": ["tv-dst"], "servers": ["clear-south"], "bandwidth_mbps": 3}
    low = broadcast(**common)
    high = broadcast(**common, group="239.9.9.9", source="cam2", priority=5)
    undo(lab.cable("south", "dst").up)

    lab.cable("south", "dst").down()

    high.assert_recovered()
    low.wait_for_state("down")
    assert not low.crosses("tv-dst") and used_mbps(lab, "north", "dst") == 3
    assert "north to dst" in low.problems()["tv-dst"]
    lab.api.delete(high.id)
    low.assert_recovered()


def test_a_switch_whose_groups_are_used_up_is_gone_around_or_named(lab, broadcast):
    plain = {"chain": [], "servers": None, "receivers": ["tv-dst"]}

    with relayed(lab, "north", max_groups=2):
        shows = [broadcast(**plain, group=f"239.9.9.{n}") for n in range(3)]
        with pytest.raises(Refused, match="switch north has 0 of its 2 groups free"):
            lab.api.create(**{**REQUEST, **plain, "receivers": ["tv-north"]})

        assert [show.crosses("north", "dst") for show in shows] == [True, True, False]
        assert lab.switch("north").ofctl("dump-groups").count("group_id=") == 2
        for show in shows:
            show.assert_unbroken()
