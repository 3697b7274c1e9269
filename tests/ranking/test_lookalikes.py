"""What an item without likes borrows from the liked items that are most like it."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from cdlkeras import CDL, Dataset, Recommender
from cdlkeras.vectors import lookalikes
from cdlkeras.vectors.lookalikes import Regression, anchors_are_enough

RNG = np.random.default_rng(0)
CODES = RNG.normal(size=(40, 6)).astype(np.float32)
ITEMS = CODES + np.sin(3 * CODES)
IS_LIKED = np.arange(40) < 30
LOG_COUNTS = np.log1p(IS_LIKED * RNG.integers(1, 9, 40))


def slow_offset(code, anchors, weight):
    """Kernel ridge regression, from the textbook. The centring is over all 30 liked items."""
    centre = CODES[IS_LIKED].mean(axis=0)

    def kernel(first, second):
        first = (first - centre) / np.linalg.norm(first - centre)
        second = (second - centre) / np.linalg.norm(second - centre)
        return np.exp(4 * (first @ second - 1))

    offsets = ITEMS - CODES
    offsets = weight * (offsets - offsets[IS_LIKED].mean(axis=0))
    gram = np.array([[kernel(CODES[i], CODES[j]) for j in anchors] for i in anchors])
    coefficients = np.linalg.solve(gram + 0.5 * np.eye(len(anchors)), offsets[anchors])
    return np.array([kernel(code, CODES[j]) for j in anchors]) @ coefficients


def test_only_items_without_likes_move_and_by_the_textbooks_regression():
    placed = Regression(ITEMS, CODES, LOG_COUNTS, 0.5).lookalikes.placed(ITEMS, CODES, IS_LIKED)
    expected = [slow_offset(code, list(range(30)), 0.5) for code in CODES[30:]]
    np.testing.assert_array_equal(placed[:30], ITEMS[:30])
    np.testing.assert_allclose(placed[30:] - ITEMS[30:], expected, atol=1e-5)


def test_an_anchor_as_if_new_is_placed_by_the_others_alone():
    rows = np.array([3, 17, 35])
    expected = [slow_offset(CODES[row], sorted({*range(30)} - {row}), 1) for row in rows]
    placed = Regression(ITEMS, CODES, LOG_COUNTS, 1).as_if_new(rows)
    np.testing.assert_allclose(placed - CODES[rows], expected, atol=1e-5)


def test_an_empty_code_and_a_weight_of_zero_borrow_nothing():
    assert not Regression(ITEMS, CODES, LOG_COUNTS, 1).lookalikes.offsets(0 * CODES).any()
    assert not Regression(ITEMS, CODES, LOG_COUNTS, 0).lookalikes.offsets(CODES).any()


def test_a_long_tail_has_too_few_anchors():
    assert anchors_are_enough(np.log1p([50] * 2000 + [1] * 20_000))
    assert not anchors_are_enough(np.log1p([5] * 2000 + [1] * 20_000))


@pytest.fixture(scope="module")
def series_model():
    """Each generated reader keeps to one series, which only two words together tell."""
    rng = np.random.default_rng(0)
    titles = [f"hero{n % 6} land{n // 6 % 6}" for n in range(360)]
    rows = [
        (f"u{user}", f"b{36 * volume + user % 36}")
        for user in range(720)
        for volume in rng.choice(10, 5, replace=False)
    ]
    items = {"item_id": [f"b{n}" for n in range(360)], "title": titles}
    model = CDL(40)
    model.fit(Dataset.from_files(pd.DataFrame(rows, columns=["user", "item"]), items), verbose=0)
    return model


def test_a_sequel_goes_to_its_series_readers_after_saving_and_exporting_too(series_model, tmp_path):
    assert series_model.fitted_state.learned().scoring.weights[lookalikes.WEIGHT] > 0
    series_model.save(tmp_path / "model.keras")
    answers = Recommender.load(tmp_path / "model.keras")
    answers.export(tmp_path / "served")
    ids = [f"new{n}" for n in range(36)]
    texts = list(series_model.data.content.titles[:36])
    vectors = answers.encode(texts)
    answers.add_items(ids, texts)
    lists = answers.recommend([f"u{n}" for n in range(36)], 36, only=ids)
    assert [entries[0].item_id for entries in lists] == ids

    rank = tf.saved_model.load(str(tmp_path / "served")).signatures["rank_candidates"]
    inputs = {"user_id": ["u0"], "k": [36], "candidate_id": [ids], "vector": vectors[None]}
    served = rank(**{name: tf.constant(values) for name, values in inputs.items()})
    np.testing.assert_allclose(served["score"][0], [entry.score for entry in lists[0]], atol=1e-4)

    answers.save(tmp_path / "model.keras")
    reloaded = Recommender.load(tmp_path / "model.keras").score("u0", ids)
    np.testing.assert_allclose(reloaded, answers.score("u0", ids), atol=1e-5)
