"""The interval of a ratio, by simulation and against its definition."""

import math

import numpy as np
import pytest
from scipy import stats

from cdlkeras.evaluation.verdict import Ratio

TRIALS = 2000


def figures(rng, users, chance, gain=1.0):
    """Two systems' NDCG. Users differ widely, most score 0, and the systems often agree."""
    ease = chance * rng.lognormal(-0.5, 1, users)
    shared = rng.random(users)

    def of_system(factor):
        luck = np.where(rng.random(users) < 0.5, shared, rng.random(users))
        return (luck < (factor * ease).clip(0, 1)) / np.log2(2 + rng.integers(20, size=users))

    return of_system(gain), of_system(1)


@pytest.mark.parametrize(("users", "chance"), [(10, 0.3), (60, 0.05), (300, 0.01), (1000, 0.2)])
def test_on_noise_it_is_ahead_no_more_often_than_its_confidence_allows(users, chance):
    rng = np.random.default_rng(users)
    verdicts = [Ratio.of(*figures(rng, users, chance)).verdict for _ in range(TRIALS)]
    most = stats.binom.ppf(0.999, TRIALS, 0.025)
    assert verdicts.count("ahead") <= most
    assert verdicts.count("behind") <= most


def test_one_users_many_lists_count_as_one():
    rng = np.random.default_rng(0)
    users = np.tile(np.arange(100), 5)
    repeated = [np.tile(figures(rng, 100, 0.3), 5) for _ in range(400)]
    assert np.mean([Ratio.of(*both, users).verdict != "level" for both in repeated]) < 0.08
    assert np.mean([Ratio.of(*both).verdict != "level" for both in repeated]) > 0.2


def test_it_covers_a_true_gain_and_finds_it():
    rng = np.random.default_rng(0)
    ratios = [Ratio.of(*figures(rng, 5000, 0.05, gain=1.4)) for _ in range(400)]
    assert 0.92 < np.mean([low < 1.4 < high for low, _, high in ratios]) < 0.98
    assert np.mean([ratio.verdict == "ahead" for ratio in ratios]) > 0.95


def test_its_ends_are_where_a_t_test_just_rejects():
    ours, theirs = np.random.default_rng(0).gamma(2, size=(2, 40))
    low, estimate, high = Ratio.of(ours, theirs)
    assert estimate == pytest.approx(ours.mean() / theirs.mean())
    for end in (low, high):
        assert stats.ttest_rel(ours, end * theirs).pvalue == pytest.approx(0.05)


def test_systems_that_find_nothing_or_the_same():
    some, none = np.linspace(0.5, 1, 30), np.zeros(30)
    assert Ratio.of(some, some) == (1, 1, 1)
    assert Ratio.of(none, none) == (0, 1, math.inf)
    assert Ratio.of(none, some) == (0, 0, 0)
    assert Ratio.of(some, none).verdict == "ahead"
    assert Ratio.of(some, none).as_json() == [None] * 3
    assert Ratio.of(some[:1], none[:1]).verdict == "level"
    for pair in ((some, none), (none, none), (none, some)):
        assert "inf" not in Ratio.of(*pair).sentence("a", "b", "NDCG")
