"""A queue is told from a longer link, and known for each direction."""

import pytest

from discovery.fabric import Fabric, ring_with_chords
from discovery.test_delay import busy


def queue(fabric, end, wait_ms, delay_ms=5):
    near = fabric.ends[0][end]
    fabric.wires[near] = fabric.wires[near][0], delay_ms + wait_ms


@pytest.mark.parametrize("channel_ms", [0.5, 20])
@pytest.mark.parametrize(("end", "wait_ms"), [(0, 50), (1, 50), (0, 4), (1, 300)])
def test_a_standing_queue_is_found_within_3_s_and_leaves_the_delay_alone(end, wait_ms, channel_ms):
    fabric = Fabric([(1, 2, 5)])
    fabric.channel_ms[2] = channel_ms
    busy(fabric).run(5)

    queue(fabric, end, wait_ms)
    fabric.until(fabric.link_changes, 3 if wait_ms < 100 else 5)
    fabric.run(10)
    assert fabric.link().queueing_ms[end] == pytest.approx(wait_ms, abs=0.5)
    assert fabric.link().queueing_ms[1 - end] == 0

    queue(fabric, end, 0)
    fabric.until(lambda: fabric.link().queueing_ms == (0, 0), 3)
    assert [change.after.delay_ms for change in fabric.link_changes()] == pytest.approx([5, 5], abs=0.15)


def test_a_queue_that_now_and_then_empties_counts_by_its_median():
    fabric = busy(Fabric([(1, 2, 5)]))
    fabric.link_noise_ms = lambda: 20 * (fabric.random.random() < 0.85)
    fabric.run(6)
    assert [fabric.link().delay_ms + wait_ms for wait_ms in fabric.link().queueing_ms] == pytest.approx([25, 25], abs=1)


def test_a_queue_that_was_there_first_is_not_taken_for_delay():
    fabric = Fabric([(1, 2, 5)])
    queue(fabric, 0, 50)
    busy(fabric).run(5)
    assert fabric.link().delay_ms + fabric.link().queueing_ms[0] == pytest.approx(55, abs=1.5)
    assert fabric.link().delay_ms < 6.5


def test_a_lost_probe_is_told_once():
    fabric = busy(Fabric([(1, 2, 5)]))
    fabric.run(5)
    assert not fabric.discovery.take_missed()
    fabric.loss = 0.1
    fabric.run(5)
    assert fabric.discovery.take_missed() == {fabric.ends[0][0]}
    assert not fabric.discovery.take_missed()


def test_first_delays_of_a_large_network_are_right_within_10_s_of_calm():
    fabric = ring_with_chords(100, idle_probe_s=1.8)
    fabric.noise_ms = lambda: fabric.random.uniform(0, 3)
    fabric.link_noise_ms = lambda: fabric.random.uniform(2, 8)
    fabric.settled().run(10)

    def worst_error_ms():
        links = fabric.discovery.links()
        return max(abs(link.delay_ms + max(link.queueing_ms) - fabric.wires[link.a][1]) for link in links)

    assert worst_error_ms() > 2
    fabric.noise_ms = lambda: fabric.random.expovariate(1 / 0.1)
    fabric.link_noise_ms = lambda: 0
    fabric.run(10)
    assert worst_error_ms() < 0.6
