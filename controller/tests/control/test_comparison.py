"""Loss is read from counters that lag, as Open vSwitch's do, and is never seen where there is none."""

import random

import pytest

from forestcast.control.observation.comparison import Comparison

THRESHOLD = 0.01
STEP_S = 0.01


class Hop:
    """A stream over a link, counted at both ends by switches that refresh their counters at their own moments."""

    def __init__(self, seed, loss=0.0, rate_pps=200, refresh_s=(0.502, 0.503)):
        self.random = random.Random(seed)
        self.loss, self.rate_pps, self.refresh_s = loss, rate_pps, refresh_s
        self.comparison = Comparison()
        self.now = self.next_read_at = self.owed = 0.0
        self.true, self.shown = [1000, 1000], [1000, 1000]
        self.refresh_at = [self.random.uniform(0, gap_s) for gap_s in refresh_s]

    def run(self, seconds, reading=True):
        """Returns each verdict that was given meanwhile."""
        verdicts, end = [], self.now + seconds
        while self.now < end:
            self.now += STEP_S
            packets, self.owed = divmod(self.owed + self.rate_pps * STEP_S, 1)
            self.true[0] += int(packets)
            self.true[1] += sum(self.random.random() >= self.loss for _ in range(int(packets)))
            for side in 0, 1:
                if self.now >= self.refresh_at[side]:
                    self.shown[side] = self.true[side]
                    self.refresh_at[side] += self.refresh_s[side]
            if reading and self.now >= self.next_read_at:
                self.comparison.add(*self.shown, self.now)
                self.next_read_at = self.now + self.random.uniform(0.02, 0.06)
                if self.random.random() < 0.2:
                    verdicts.append(self.comparison.loss(THRESHOLD))
        return verdicts


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("loss", "within_s"), [(0.03, 8), (0.1, 5), (0.6, 5)])
def test_loss_is_found_soon_and_then_known_to_a_point(seed, loss, within_s):
    hop = Hop(seed, loss)
    assert (hop.run(within_s)[-1] or 0) > THRESHOLD
    assert hop.comparison.is_suspect(THRESHOLD)
    assert hop.run(25)[-1] == pytest.approx(1 - (hop.true[1] - 1000) / (hop.true[0] - 1000), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("refresh_s", [(0.502, 0.503), (0.01, 0.01), (0.5, 2), (1, 0.01), (0.5, 10)])
def test_none_is_seen_in_a_stream_that_varies_pauses_and_is_read_by_a_stalling_controller(seed, refresh_s):
    hop, verdicts = Hop(seed, refresh_s=refresh_s), []
    for _ in range(60):
        hop.rate_pps = hop.random.choice([0, 20, 200, 200, 600])
        verdicts += hop.run(hop.random.uniform(0.1, 1))
        hop.run(hop.random.choice([0, 0, 0, 0.2, 3]), reading=False)
    assert not any(verdicts)


def test_a_clean_hop_is_soon_known_to_be_clean():
    assert Hop(1).run(10)[-1] == 0


def test_one_burst_of_loss_is_not_loss_that_stays():
    hop = Hop(1)
    verdicts = hop.run(3)
    hop.loss = 1
    verdicts += hop.run(0.3)
    hop.loss = 0
    assert not any(verdicts + hop.run(10))


def test_the_figure_follows_a_change():
    hop = Hop(2, 0.3)
    hop.run(20)
    hop.loss = 0
    assert hop.run(12)[-1] == 0


def test_a_counter_that_stops_is_total_loss_unless_the_source_has_stopped_too():
    cut, paused = Hop(1), Hop(1)
    cut.run(3), paused.run(3)
    cut.loss, paused.rate_pps = 1, 0
    assert cut.run(5)[-1] == 1
    assert not any(paused.run(20))


def test_a_switch_that_never_counts_proves_nothing():
    comparison = Comparison()
    for tick in range(400):
        comparison.add(10 * tick, 0, tick / 10)
    assert comparison.loss(THRESHOLD) is None
