import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import Dataset
from cdlkeras.evaluation import top_k
from cdlkeras.evaluation.held_out import HeldOut
from tests.support import popularity_metrics


def metrics_for(held_out, cutoffs, seen=None):
    """Every user ranks the items 0, 1, 2, 3, 4."""
    known = Dataset.from_matrices(np.zeros((2, 5)) if seen is None else seen)
    held = HeldOut.of(Dataset.from_matrices(held_out), known.user_ids, known.item_ids, k=cutoffs)
    users = np.ones((len(held.users), 1), np.float32)
    items = -np.arange(5, dtype=np.float32)[:, None]
    lists, _ = top_k.top_k(users, items, 5, known.likes[held.users])
    return held.means(held.per_user(lambda part: lists[part]))


def test_hand_worked_case_in_which_one_user_has_no_test_item():
    metrics = metrics_for([[1, 0, 1, 0, 1], [0, 0, 0, 0, 0]], [3, 10])
    assert metrics["recall@3"] == pytest.approx(2 / 3)
    assert metrics["precision@3"] == pytest.approx(2 / 3)
    assert metrics["precision@10"] == pytest.approx(0.3)
    assert metrics["ndcg@3"] == pytest.approx((1 + 1 / 2) / (1 + 1 / np.log2(3) + 1 / 2))
    assert metrics["map@500"] == pytest.approx((1 + 2 / 3 + 3 / 5) / 3)


def test_seen_items_take_no_place_and_are_never_hits():
    metrics = metrics_for(
        [[0, 0, 1, 0, 0], [1, 0, 0, 0, 0]], [1], [[1, 1, 0, 0, 0], [1, 0, 0, 0, 0]]
    )
    assert metrics["recall@1"] == metrics["map@500"] == 0.5


def test_unknown_users_and_items_are_misses():
    with pytest.warns(UserWarning, match="2 of 3 held-out likes"):
        metrics = metrics_for([[1, 0, 0, 0, 0, 1], [0] * 6, [1, 0, 0, 0, 0, 0]], [5])
    assert metrics["recall@5"] == pytest.approx((0.5 + 0) / 2)


@pytest.mark.parametrize("seed", range(16))
def test_top_k_equals_a_stable_sort(seed, monkeypatch):
    monkeypatch.setattr(top_k, "_SCORES_AT_ONCE", 100)
    rng = np.random.default_rng(seed)
    size = int(rng.choice([7, 60, 5000]))
    k = int(rng.choice([1, 10, 80]))
    # Small whole numbers make many ties.
    users, items = (rng.integers(-2, 3, (n, 3)).astype(np.float32) for n in (40, size))
    seen = rng.random((40, size)) < 0.3
    allowed = rng.random(size) < rng.choice([0.01, 0.8])
    lists, _ = top_k.top_k(users, items, k, sp.csr_array(seen), allowed)
    for user, rows in enumerate(lists):
        order = np.argsort(-(items @ users[user]), kind="stable")
        expected = [item for item in order if allowed[item] and not seen[user, item]][:k]
        assert rows.tolist() == expected + [top_k.NOTHING] * (len(rows) - len(expected))


def test_details_and_repeated_pairs(answers, split):
    metrics = answers.evaluate(split[1], 20, details=True)
    groups = [name.removesuffix("users") for name in metrics if name.endswith("/users")]
    counts = [metrics[f"{group}users"] for group in groups]
    mean = np.average([metrics[f"{group}recall@20"] for group in groups], weights=counts)
    assert mean == pytest.approx(metrics["recall@20"])
    assert metrics["popularity/ndcg@20"] == popularity_metrics(*split, 20)["ndcg@20"]
    assert metrics["popularity/ndcg@20"] < metrics["tf-idf/ndcg@20"]
    judged = split[1].user_ids.take(np.flatnonzero(np.diff(split[1].likes.indptr)))
    shown = {item.item_id for entries in answers.recommend(judged, 20) for item in entries}
    assert (metrics["coverage@20"], metrics["repeated_pairs"]) == (len(shown) / 200, 0)
    with pytest.warns(UserWarning, match="also training pairs"):
        assert answers.evaluate(split[0], details=True)["repeated_pairs"] == split[0].likes.nnz
    assert answers.evaluate(split[0], include_seen=True)["recall@50"] > 0.8
