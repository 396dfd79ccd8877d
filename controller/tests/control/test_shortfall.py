"""A port's loss, from counters that each lag in their own way."""

import random

import pytest

from forestcast.control.observation.shortfall import Reading, Shortfall


def losses(rules_lag_s, port_lag_s, share, is_bursty):
    """What is reported at each reading of five minutes."""
    rng, counts, tenths = random.Random(1), [0], 3000
    for _ in range(tenths):
        counts.append(counts[-1] + (rng.choice([0] * 30 + [3000]) if is_bursty else 100))

    def count(tenth, lag_s, phase):
        return counts[max(tenth - (tenth + phase) % round(10 * lag_s), 0)]

    shortfall, tenth = Shortfall(Reading(0, 0, 0)), 0
    while (tenth := tenth + rng.randint(9, 12)) < tenths:
        sent = round(count(tenth, port_lag_s, 3) * (1 - share))
        shortfall.add(Reading(count(tenth, rules_lag_s, 0), sent, tenth / 10))
        yield shortfall.loss


LAGS = [(0.5, 0.1), (10, 0.1), (0.1, 10), (10, 10), (1, 2)]


@pytest.mark.parametrize("is_bursty", [False, True])
@pytest.mark.parametrize("lags", LAGS)
def test_no_lag_is_taken_for_loss(lags, is_bursty):
    assert not any(losses(*lags, 0, is_bursty))


@pytest.mark.parametrize("share", [0.1, 0.5, 1])
def test_a_loss_is_reported_steadily(share):
    later = list(losses(0.5, 0.1, share, False))[60:]
    assert later == pytest.approx([share] * len(later), rel=0.15)
