"""The simple methods against their formulas, and the rules that they keep to."""

import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import Dataset, Recommender
from cdlkeras.data.history.pairs import History
from cdlkeras.evaluation import simple_methods
from cdlkeras.evaluation.baselines import Baselines
from cdlkeras.evaluation.simple_methods import Log
from tests.support import log_table, stream_of_likes


@pytest.fixture(scope="module")
def likes():
    return np.float32(np.random.default_rng(0).random((40, 12)) < 0.3)


def test_item_knn_sums_cosines(likes):
    unit = likes / np.linalg.norm(likes, axis=0)
    scores = simple_methods.item_knn(Log(Dataset.from_matrices(likes)), sp.csr_array(likes), 0)
    np.testing.assert_allclose(scores, likes @ unit.T @ unit, atol=1e-5)


def test_ease_is_a_ridge_regression_of_each_item_on_the_others(likes):
    scores = simple_methods.ease(Log(Dataset.from_matrices(likes)), sp.csr_array(likes), 5)
    for item in range(12):
        others = np.delete(likes, item, axis=1)
        weights = np.linalg.solve(others.T @ others + 5 * np.eye(11), others.T @ likes[:, item])
        np.testing.assert_allclose(scores[:, item], others @ weights, atol=1e-5)


def test_they_are_tuned_on_the_past_and_give_a_new_user_the_popular_list():
    data = stream_of_likes()
    baselines = Baselines.tuned_on_the_past(Log(data), "new likes", 20)
    assert list(baselines.settings) == ["recent popularity", "item-kNN", "EASE", "similar content"]
    nobody = History(sp.csr_array((1, 200), dtype="f"), np.zeros(0), np.zeros(0, bool))
    first, *others = (scorer(slice(None)) for scorer in baselines.scorers(nobody).values())
    for scores in others:
        np.testing.assert_array_equal(scores, first)


@pytest.mark.parametrize(("lasts", "half_lives"), [(3000, (0.003, 0.02)), (10**9, (0.1, np.inf))])
def test_popularity_fades_as_fast_as_the_hits_change(lasts, half_lives):
    rng = np.random.default_rng(0)
    times = np.arange(20_000)
    items = (rng.geometric(0.03, len(times)) + times // lasts * 37) % 400
    rows = zip(map("u{}".format, rng.integers(5000, size=len(times))), items, times, strict=True)
    log = Log(Dataset.from_files(log_table(rows)))
    assert (
        Baselines.tuned_on_the_past(log, "new likes", 20).settings["recent popularity"].value
        in half_lives
    )


@pytest.fixture(scope="module")
def grocer():
    """Each customer buys two staples of everyone's and two of their own, every week."""
    rows = [
        (f"u{user}", item, 1_700_000_000 + 600_000 * week + user)
        for user in range(40)
        for week in range(6)
        for item in ("milk", "bread", f"own{user % 20}", f"other{user % 20}")
    ]
    past, later = Dataset.from_files(log_table(rows)).split(by="time", at=1_703_000_000)
    vectors = (np.random.default_rng(0).normal(size=(n, 4)) for n in past.likes.shape)
    return Recommender.from_factors(past, *vectors), later


def test_where_ours_may_list_repeats_so_may_they(grocer):
    model, later = grocer
    found = model.evaluate(later, 4, details=True, include_seen=True)
    assert found["popularity/precision@4"] == pytest.approx(0.525)  # own0 and other0 suit two users
    assert found["own purchases/precision@4"] == 1


@pytest.mark.parametrize(
    ("controls", "precision"),
    [({"cart": ["milk"]}, 0.75), ({"offset": 4}, 0), ({"pin": {"own0": 1}}, 0.75 + 0.25 / 20)],
)
def test_they_keep_to_the_same_controls(grocer, controls, precision):
    model, later = grocer
    found = model.evaluate(later, 4, details=True, include_seen=True, **controls)
    assert found["own purchases/precision@4"] == pytest.approx(precision)


def test_evaluate_scores_the_list_for_new_users_if_asked(answers, split):
    best = answers.recommend("nobody", 3, fallback="popular")
    later = Dataset.from_files({"user": ["eve", "u1"], "item": [best[1].item_id, "b0"]})
    later_of_u1 = Dataset.from_files({"user": ["u1"], "item": ["b0"]})
    of_u1 = answers.evaluate(later_of_u1, 3)
    with pytest.warns(UserWarning, match="count as misses"):
        assert answers.evaluate(later, 3)["hit_rate@3"] == of_u1["hit_rate@3"] / 2
    found = answers.evaluate(later, 3, fallback="popular", details=True)
    assert found["hit_rate@3"] == (1 + of_u1["hit_rate@3"]) / 2
    assert found["mrr@3"] == (1 / 2 + of_u1["mrr@3"]) / 2
    assert found["EASE/hit_rate@3"] >= 0.5


def test_likes_outside_only_are_said_to_be_misses(answers, split):
    with pytest.warns(UserWarning, match="outside `only`. They count as misses"):
        found = answers.evaluate(split[1], 200, only=["b1", "b2"])
    assert found["recall@200"] < 0.1
