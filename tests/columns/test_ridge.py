"""The linear map and its judge, against slow and obvious versions."""

import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import Dataset
from cdlkeras.evaluation import metrics
from cdlkeras.evaluation.validation import validation_split
from cdlkeras.training import ridge
from tests.support import stream_of_likes


@pytest.mark.parametrize("seed", range(3))
def test_the_solve_is_ridge_regression_with_a_free_bias(seed, monkeypatch):
    monkeypatch.setattr(ridge, "_TOLERANCE", 1e-6)
    monkeypatch.setattr(ridge, "_MOST_STEPS", 200)
    rng = np.random.default_rng(seed)
    sparse = sp.random_array((50, 20), density=0.2, rng=rng, dtype=np.float32, format="csr")
    dense = rng.normal(size=(50, 4)).astype(np.float32)
    targets = rng.normal(3, 1, size=(50, 3)).astype(np.float32)
    penalties = rng.uniform(0.5, 5, 24).astype(np.float32)
    table, bias = ridge.Design([sparse, dense]).solve(targets, penalties)

    whole = np.hstack([sparse.toarray(), dense, np.ones((50, 1))]).astype(float)
    expected = np.linalg.solve(whole.T @ whole + np.diag([*penalties, 0]), whole.T @ targets)
    np.testing.assert_allclose(np.vstack([table, bias]), expected, atol=1e-4)


def test_a_trial_sees_no_like_of_a_held_out_item(shop):
    for data, timed in ((Dataset.from_files(*shop), False), (stream_of_likes(), True)):
        split = validation_split(data, timed, seed=0)
        if split.new_items:
            items = split.new_items.items
            assert not split.past.like_counts()[items].any()
            assert not split.new_items.given[:, items].nnz
            assert not split.allowed[items].any()
        assert bool(split.new_items) == (len(data.item_ids) >= 300)


def test_with_times_the_newest_items_are_held_out():
    rng = np.random.default_rng(0)
    items = rng.integers(1000, size=20_000)
    times = 1e9 + 1000 * items + rng.integers(9000, size=len(items))  # each is liked for a while
    users = rng.integers(600, size=len(items))
    data = Dataset.from_files({"user": users, "item": items, "time": times})
    split = validation_split(data, True, seed=0)
    ids = np.array(data.item_ids.take(split.new_items.items), int)
    assert np.mean(ids > 890) > 0.9


def test_the_items_credits_sum_to_the_ndcg(shop):
    new_items = validation_split(Dataset.from_files(*shop), False, seed=0).new_items
    scores = np.random.default_rng(0).random(new_items.held_out.shape)
    hits = metrics.hits_in(new_items.lists(scores), new_items.held_out)
    per_user = metrics.per_user(hits, np.diff(new_items.held_out.indptr), [new_items.length])
    assert new_items.ndcg(scores) == pytest.approx(per_user[f"ndcg@{new_items.length}"].mean())
