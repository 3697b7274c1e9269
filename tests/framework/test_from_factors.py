"""A recommender from U and V alone."""

import numpy as np
import pytest
import tensorflow as tf

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from tests.serving.test_http import in_process, items
from tests.support import dense_solve, ids_of


@pytest.fixture
def live(plain):
    return Recommender.from_factors(plain.data, plain.user_factors, plain.item_factors)


@pytest.fixture
def path(live, tmp_path):
    live.save(tmp_path / "factors.keras")
    return tmp_path / "factors.keras"


def test_it_answers_as_the_model_does_that_the_factors_came_from(live, plain):
    assert live.recommend("u1") == plain.recommend("u1")
    ours, theirs = (either.recommend_from_likes(["b1", "b2"]) for either in (live, plain))
    assert ids_of(ours) == ids_of(theirs)
    assert [x.score for x in ours] == pytest.approx([x.score for x in theirs], abs=1e-4)
    assert live.explain("u1", "b1").remainder == pytest.approx(0, abs=1e-4)
    assert "rye" in live.recommend_from_text("rye")[0].title.lower()


@pytest.mark.parametrize("seed", range(5))
def test_a_new_user_is_solved_with_the_strengths_that_solved_the_others(seed):
    rng = np.random.default_rng(seed)
    weights = (rng.random((30, 40)) < 0.2) * rng.uniform(0.5, 3, (30, 40))
    weights[0] = np.arange(40) < 3
    item_vectors = rng.normal(size=(40, 6))
    a = rng.uniform(1, 5)
    b = rng.uniform(0, 0.5)
    lambda_u = rng.uniform(0.1, 20)
    user_vectors = dense_solve(weights, item_vectors, a, b, lambda_u)
    live = Recommender.from_factors(Dataset.from_matrices(weights), user_vectors, item_vectors)
    live.update_user("twin", [0, 1, 2])
    np.testing.assert_allclose(live.score("twin", range(40)), live.score(0, range(40)), atol=1e-4)


def test_factors_of_any_other_origin_still_take_new_users(data):
    rng = np.random.default_rng(0)
    live = Recommender.from_factors(data, rng.normal(size=(300, 4)), rng.normal(size=(200, 4)))
    live.update_user("eve", "b1")
    assert live.score("eve", "b1") > 0


def test_it_is_saved_served_and_exported(live, path, run, tmp_path):
    expected = ids_of(live.recommend("u1"))
    assert ids_of(Recommender.load(path).recommend("u1")) == expected
    with in_process(path) as client:
        assert items(client.get("/users/u1/recommendations")) == expected
    run("export", path, tmp_path / "served")
    signatures = tf.saved_model.load(str(tmp_path / "served")).signatures
    answer = signatures["serving_default"](user_id=tf.constant(["u1"]), k=tf.constant(10))
    assert answer["item_id"].numpy()[0].astype(str).tolist() == expected
    assert "encode_text" not in signatures


def test_what_needs_an_encoder_says_so(path):
    live = Recommender.load(path)
    for needs_encoder in (
        lambda: live.add_items("loaf", "rye"),
        lambda: live.encode("rye"),
        lambda: live.similar_items(text="rye"),
        lambda: cdlkeras.load(path),
        lambda: cdlkeras.retrain(path),
    ):
        with pytest.raises(CDLError, match=r"made from factors, so it has no encoder"):
            needs_encoder()
    assert "loaf" not in live.data.item_ids


def test_vectors_that_do_not_fit_are_refused(data):
    users = np.ones((300, 4))
    item_vectors = np.ones((200, 4))
    for arguments, message in [
        ((item_vectors, users), r"users must be \[300, factors\]"),
        ((users, item_vectors[:, :3]), "4 factors"),
        ((users, item_vectors * np.nan), "NaN"),
    ]:
        with pytest.raises(CDLError, match=message):
            Recommender.from_factors(data, *arguments)
