"""The unusual items, which are all that the index looks at for the item features."""

from types import SimpleNamespace

import numpy as np
import pytest

from cdlkeras.ranking.item_scores import ItemScores

ITEMS = 100_000


def kept(table):
    """Stand in for a model whose item features sum to this table."""
    ranker = SimpleNamespace(item_contexts=table, item_scores=lambda items: table[:, items.rows])
    return ItemScores(ranker, SimpleNamespace(items=range(ITEMS)))


@pytest.fixture
def table():
    """Two rows hold popularity with opposite signs, and so hide a far smaller trend."""
    popularity, trend = np.random.default_rng(0).lognormal(size=(2, ITEMS))
    rows = [100 * popularity + trend, -100 * popularity, popularity, np.zeros(ITEMS)]
    return np.array(rows, np.float32)


@pytest.mark.parametrize("contexts", [(1, 0, 0, 0), (1, 1, 0, 1), (1, 0.9, 0.5, 0), (1, 1, 1, 0)])
def test_they_hold_the_leaders_of_a_users_sum(table, contexts):
    unusual = kept(table).unusual_items()
    assert len(unusual) <= ITEMS / 10
    assert np.isin(np.argsort(contexts @ table)[-300:], unusual).all()


@pytest.mark.parametrize("changed", [1, ITEMS // 2, None])
def test_a_sudden_hit_joins_them_and_they_stay_few(table, changed):
    scores = kept(table)
    hit = np.setdiff1d(np.arange(ITEMS), scores.unusual_items())[0]
    table[0, hit] += 1000
    scores.forget(changed and hit + np.arange(changed))
    assert hit in scores.unusual_items()
    assert len(scores.unusual_items()) <= ITEMS / 5
