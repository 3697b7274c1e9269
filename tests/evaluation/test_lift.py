"""The comparison of a holdout's two arms, on generated shops whose true effect is known."""

import numpy as np
import pytest

from cdlkeras.evaluation.lift import Difference, Lift

BUYERS = 0.1
LOG_MEAN, LOG_SPREAD = 3.0, 1.5  # a hundredth of the buyers spend a fifth of all
USUAL = BUYERS * np.exp(LOG_MEAN + LOG_SPREAD**2 / 2)


def spending(rng, users, gain=0.0):
    buys = rng.random(users) < BUYERS * (1 + gain)
    return buys * rng.lognormal(LOG_MEAN, LOG_SPREAD, users)


def lift_of(ours, theirs, share):
    values = np.concatenate([ours, theirs])
    likes = (values > 0).astype(float)
    is_held_out = np.arange(len(values)) >= len(ours)
    return Lift(is_held_out, {"likes": likes, "orders": likes, "value": values}, share)


@pytest.mark.parametrize("held_out", [500, 2500])
@pytest.mark.parametrize("gain", [0, 0.3])
def test_the_interval_misses_the_true_effect_about_one_time_in_twenty(held_out, gain):
    rng = np.random.default_rng(0)
    misses = []
    for _ in range(2000):
        arms = spending(rng, 5000 - held_out, gain), spending(rng, held_out)
        low, _, high = Difference.of(*arms)
        misses.append(not low <= gain * USUAL <= high)
    assert 0.02 < np.mean(misses) < 0.07


def test_the_users_that_are_asked_for_are_about_enough():
    rng = np.random.default_rng(0)

    def trial(users):
        ours, theirs = (1.0 * (rng.random(users // 2) < rate) for rate in (0.24, 0.2))
        return lift_of(ours, theirs, 0.5)

    early = lift_of(1.0 * (np.arange(100) < 24), 1.0 * (np.arange(100) < 20), 0.5)
    more = early.more_users_needed()
    assert early.verdict == "too early"
    assert f"About {more:,} more users" in early.summary()
    found = np.mean([trial(200 + more).verdict == "ahead" for _ in range(300)])
    assert 0.7 < found < 0.9


def test_each_verdict():
    few, many = np.tile([0.0, 1.0], 10), np.tile([0.0, 1.0], 10_000)
    assert lift_of(2 * many, many, 0.5).verdict == "ahead"
    assert lift_of(many, 2 * many, 0.5).verdict == "behind"
    assert lift_of(many, many, 0.5).verdict == "level"
    assert "with +1,500 in value for each user (+1," in lift_of(3001 * many, many, 0.5).summary()
    too_few = lift_of(9 * few, few, 0.5).as_json()
    assert (too_few["verdict"], too_few["value_per_user"]) == ("too early", [None, 4, None])
    assert "no user has liked anything" in lift_of(0 * many, 0 * many, 0.5).summary()


def test_arms_of_the_wrong_size_are_warned_of():
    assert lift_of(np.ones(8970), np.ones(1030), 0.1).warnings() == []
    (warning,) = lift_of(np.ones(9200), np.ones(800), 0.1).warnings()
    assert "8.0% of the users, where 10.0%" in warning
