"""Delays are right, and move only when the link's do."""

import pytest

from discovery.fabric import Fabric, triangle
from forestcast.discovery.facts import CONTROLLER_PORT


def busy(fabric):
    fabric.settled()
    for a, _ in fabric.ends:
        fabric.discovery.set_busy(a, True)
    return fabric


def test_unequal_control_channels_are_taken_out():
    fabric = triangle()
    fabric.channel_ms.update({1: 1, 2: 25, 3: 60})
    fabric.settled()
    assert [fabric.link(n).delay_ms for n in range(3)] == pytest.approx([5, 10, 20], abs=0.15)


@pytest.mark.parametrize("seed", range(10))
def test_a_delay_is_never_negative(seed):
    fabric = Fabric([(1, 2, 0)], seed=seed)
    fabric.noise_ms = lambda: fabric.random.uniform(0, 5)
    assert 0 <= fabric.settled().link().delay_ms < 3


@pytest.mark.parametrize(("before_ms", "after_ms"), [(5, 40), (40, 5), (5, 7), (5, 4), (5, 400), (100, 104)])
def test_a_real_step_is_reported_once_within_3_s(before_ms, after_ms):
    fabric = busy(Fabric([(1, 2, before_ms)]))
    fabric.wire(*fabric.ends[0], after_ms)
    fabric.until(fabric.link_changes, 3)
    fabric.run(10)
    (change,) = fabric.link_changes()
    assert (change.before.delay_ms, change.after.delay_ms) == pytest.approx((before_ms, after_ms), abs=0.15)
    assert change.cause.startswith("delay rose from" if after_ms > before_ms else "delay fell from")


@pytest.mark.parametrize("seed", range(5))
def test_a_step_is_seen_through_noise(seed):
    fabric = busy(Fabric([(1, 2, 5)], seed=seed))
    fabric.noise_ms = lambda: fabric.random.expovariate(1 / 2)
    fabric.run(20)
    fabric.wire(*fabric.ends[0], 40)
    fabric.until(lambda: fabric.link().delay_ms == pytest.approx(40, abs=2), 3)


def test_a_slow_drift_is_followed_to_within_the_deadband():
    fabric = busy(Fabric([(1, 2, 5)]))
    for tenths in range(50, 150):
        fabric.wire(*fabric.ends[0], tenths / 10)
        fabric.run(1)
    fabric.run(20)
    assert fabric.link().delay_ms == pytest.approx(14.9, abs=1.1)
    assert len(fabric.link_changes()) <= 10


@pytest.mark.parametrize(("delay_ms", "seconds"), [(5.7, 30), (4.7, 30), (60, 1), (1, 1)])
def test_a_small_or_brief_move_is_not_reported(delay_ms, seconds):
    fabric = busy(Fabric([(1, 2, 5)]))
    fabric.wire(*fabric.ends[0], delay_ms)
    fabric.run(seconds)
    fabric.wire(*fabric.ends[0], 5)
    fabric.run(10)
    assert fabric.link_changes() == []


@pytest.mark.parametrize("seed", range(5))
def test_a_delay_first_measured_in_noise_converges(seed):
    fabric = triangle(seed=seed)
    fabric.noise_ms = lambda: fabric.random.uniform(0, 10)
    fabric.link_noise_ms = lambda: fabric.random.uniform(2, 6)
    fabric.settled()
    fabric.noise_ms = lambda: fabric.random.expovariate(1 / 0.1)
    fabric.link_noise_ms = lambda: 0
    fabric.run(60)
    assert [fabric.link(n).delay_ms for n in range(3)] == pytest.approx([5, 10, 20], abs=0.6)


def test_jitter_is_the_links_and_not_the_control_channels():
    fabric = busy(Fabric([(1, 2, 20)]))
    fabric.run(5)
    assert fabric.link().jitter_ms < 0.3
    fabric.link_noise_ms = lambda: fabric.random.uniform(0, 8)
    fabric.run(10)
    assert 1 < fabric.link().jitter_ms < 5


class TestNothingMoves:
    @pytest.fixture(params=range(3))
    def fabric(self, request):
        fabric = busy(triangle(seed=request.param))
        yield fabric
        fabric.run(5)
        assert fabric.link_changes() == []

    def test_when_a_control_channel_slows_down_and_recovers(self, fabric):
        for channel_ms in (40, 0.5, 150, 3):
            fabric.channel_ms[2] = channel_ms
            fabric.run(8)

    @pytest.mark.parametrize("mean_ms", [1, 10, 100])
    def test_when_control_channels_are_noisy(self, fabric, mean_ms):
        fabric.noise_ms = lambda: fabric.random.expovariate(1 / mean_ms)
        fabric.run(120)

    def test_when_most_frames_wait_for_a_time_slice(self, fabric):
        fabric.noise_ms = lambda: 12 * (fabric.random.random() < 0.6)
        fabric.run(120)

    @pytest.mark.parametrize(("tick_first", "stamped"), [(True, False), (False, False), (True, True), (False, True)])
    def test_when_the_controller_stalls(self, fabric, tick_first, stamped):
        for _ in range(60):
            fabric.stall_controller(fabric.random.choice([0.2, 0.7, 1.9, 5, 60]), tick_first, stamped)
            fabric.run(fabric.random.uniform(0.01, 0.5))

    @pytest.mark.parametrize("stamped", [False, True])
    @pytest.mark.parametrize("pause_s", [0.04, 0.09, 0.4])
    def test_when_the_controller_runs_only_in_short_slices(self, fabric, pause_s, stamped):
        for _ in range(600):
            fabric.step()
            fabric.stall_controller(pause_s, tick_first=False, stamped=stamped)

    def test_when_the_switches_stall(self, fabric):
        for _ in range(40):
            pause_s = fabric.random.choice([0.2, 0.7, 1.9, 3])
            fabric.switches_frozen_until = fabric.now + pause_s
            fabric.run(pause_s + fabric.random.uniform(0.1, 0.5))


def test_a_cut_is_still_noticed_by_a_controller_that_runs_in_slices():
    fabric = busy(triangle())
    fabric.cut.update(fabric.ends[0])
    for _ in range(30):
        fabric.step()
        fabric.stall_controller(0.1)
    assert [change.before.a for change in fabric.link_changes()] == [fabric.ends[0][0]]


def test_the_time_that_probes_wait_to_leave_is_not_delay():
    fabric = triangle()
    fabric.send_lag_ms = lambda out: 0 if out.port == CONTROLLER_PORT else fabric.random.uniform(3, 12)
    fabric.settled()
    assert [fabric.link(n).delay_ms for n in range(3)] == pytest.approx([5, 10, 20], abs=0.15)


@pytest.mark.parametrize("slice_s", [0.01, 0.025, 0.06])
def test_a_controller_that_reads_each_socket_late_takes_no_first_delay_too_low(slice_s):
    fabric = Fabric([(1, 2, 3), (2, 3, 2), (1, 3, 1)]).connect()
    for _ in range(300):
        fabric.stall_controller(slice_s, stamped=True)
    firsts = {change.after.a: change.after.delay_ms for change in fabric.link_changes() if change.before is None}
    errors = [firsts[a] - fabric.wires[a][1] for a, _ in fabric.ends]
    assert min(errors) > -0.2


@pytest.mark.parametrize("trouble_s", [1, 5])
def test_a_delay_first_measured_too_low_is_soon_put_right(trouble_s):
    fabric = Fabric([(1, 2, 10)])
    fabric.loop_lag_ms = lambda: fabric.random.uniform(4, 9)
    fabric.connect().run(trouble_s)
    assert fabric.link().delay_ms < 7
    fabric.loop_lag_ms = lambda: 0
    fabric.until(lambda: fabric.link().delay_ms == pytest.approx(10, abs=0.2), 4.5)


@pytest.mark.parametrize("from_the_first", [False, True])
def test_loops_that_are_all_read_equally_late_lower_no_delay_known_from_before_a_restart(from_the_first):
    fabric = Fabric([(1, 2, 3)]).settled()
    known = fabric.link()
    fabric.restart()
    fabric.discovery.expect(known, fabric.now)
    fabric.is_busy = from_the_first  # Then no loop shows how quick the channel is, and only the controller knows.
    fabric.connect().run(0 if from_the_first else 0.2)
    fabric.loop_lag_ms = lambda: 2.5
    for _ in range(10):
        fabric.run(1)
        assert fabric.link().delay_ms == known.delay_ms
