"""A recommender from U and V alone."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from tests.serving.test_http import in_process, items
from tests.support import dense_solve, ids_of, run_python, stream_of_likes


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


def test_a_given_vector_is_its_users_own_even_without_likes():
    data = Dataset.from_matrices(np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0]]))
    live = Recommender.from_factors(data, [[0, 1], [0, 0], [1, 0]], [[1, 0], [0, 1], [0, 2]])
    with warnings.catch_warnings(action="error"):
        assert ids_of(live.recommend(0, k=1)) == ["2"]
    with pytest.warns(UserWarning, match='not their own: .?1.*fallback="popular"'):
        live.recommend([0, 1])


# New items by their codes


@pytest.fixture
def with_codes(plain):
    codes = plain.latent.codes
    return Recommender.from_factors(plain.data, plain.user_factors, plain.item_factors, codes=codes)


def test_an_item_is_added_and_changed_by_its_code(with_codes, plain, tmp_path):
    user = plain.user_factors.numpy()[1]
    code, other_code = np.random.default_rng(0).normal(size=(2, 16))
    with_codes.add_items(["loaf"], ["A rye loaf"], vectors=[code])
    with_codes.update_items("loaf", "A spelt loaf")
    assert with_codes.score("u1", "loaf") == pytest.approx(user @ code, abs=1e-5)

    with_codes.save(tmp_path / "codes.keras")
    loaded = Recommender.load(tmp_path / "codes.keras")
    offset = plain.item_offsets()[3]
    loaded.update_items(["loaf", "b3"], vectors=[other_code, other_code])
    expected = [user @ other_code, user @ (other_code + offset)]
    np.testing.assert_allclose(loaded.score("u1", ["loaf", "b3"]), expected, atol=1e-5)
    assert loaded.recommend_from_text("spelt loaf")[0].title == "A spelt loaf"


def test_an_item_without_its_code_is_refused(with_codes):
    with pytest.raises(CDLError, match=r"needs its code: .?loaf"):
        with_codes.add_items("loaf", "rye")
    with pytest.raises(CDLError, match="16"):
        with_codes.add_items("loaf", vectors=np.ones(5))
    with pytest.raises(CDLError, match="no encoder"):
        with_codes.encode("rye")
    assert "loaf" not in with_codes.data.item_ids


# New items by the encoder


class Halving(keras.layers.Layer):
    """A class that Keras has not been told of, and that takes only dense arrays."""

    def call(self, bag):
        return bag[:, :16] / 2


def with_encoder(plain, encoder, **arguments):
    vectors = (plain.user_factors, plain.item_factors)
    return Recommender.from_factors(plain.data, *vectors, encoder=encoder, **arguments)


def dense_encoder(data):
    encoder = keras.layers.Dense(16)
    encoder.build((None, len(data.vocabulary)))
    return encoder


def test_a_copy_of_the_encoder_is_saved_served_and_exported(plain, run, tmp_path):
    encoder = dense_encoder(plain.data)
    text = plain.data.content.texts[5]
    code = encoder(plain.data.content.bag[[5]].toarray()).numpy()[0]
    live = with_encoder(plain, encoder, calibrate=True)
    encoder.kernel.assign(0 * encoder.kernel)  # as further training would change it
    np.testing.assert_allclose(live.encode(text), code, atol=1e-5)

    path = tmp_path / "parts.keras"
    live.save(path)
    live.add_items("twin", text)
    with Recommender.editing(path) as loaded:
        loaded.add_items("twin", text)
    assert Recommender.load(path).score("u1", "twin") == pytest.approx(live.score("u1", "twin"))
    expected = ids_of(live.recommend("u1"))
    with in_process(path) as client:
        assert items(client.get("/users/u1/recommendations")) == expected

    run("export", path, tmp_path / "served")
    signatures = tf.saved_model.load(str(tmp_path / "served")).signatures
    answer = signatures["serving_default"](user_id=tf.constant(["u1"]), k=tf.constant(10))
    assert answer["item_id"].numpy()[0].astype(str).tolist() == expected
    exported = signatures["encode_text"](text=tf.constant([text]))["vector"][0]
    np.testing.assert_allclose(exported, code, atol=1e-5)
    with pytest.raises(CDLError, match="made from factors"):
        cdlkeras.retrain(path)


def test_an_encoder_of_an_unregistered_class_is_named_at_loading(plain, tmp_path):
    encoder = Halving()
    codes = encoder(plain.data.content.bag.toarray())
    text = plain.data.content.texts[0]
    with_encoder(plain, encoder).save(tmp_path / "own.keras")
    with pytest.raises(CDLError, match="needs Halving"):
        Recommender.load(tmp_path / "own.keras").encode(text)
    loaded = Recommender.load(tmp_path / "own.keras", {"Halving": Halving})
    np.testing.assert_allclose(loaded.encode(text), codes[0])


def test_an_encoder_that_does_not_give_the_codes_is_warned_of(plain):
    with pytest.warns(UserWarning, match="differs from the codes"):
        with_encoder(plain, dense_encoder(plain.data), codes=plain.latent.codes)


def test_an_encoder_that_cannot_be_used_is_refused(plain):
    bag = keras.Input((len(plain.data.vocabulary),))
    holds_code = keras.Model(bag, keras.layers.Lambda(lambda x: x[:, :16])(bag))
    for encoder, message in [
        (lambda bags: bags, "must be a Keras layer"),
        (keras.layers.Dense(16), "not been built"),
        (keras.Model(bag, keras.layers.Dense(3)(bag)), r"must return \[items, 16\]"),
        (holds_code, "cannot save the encoder and load it again"),
    ]:
        with pytest.raises(CDLError, match=message):
            with_encoder(plain, encoder)


# The ranker


def test_the_ranker_is_learned_from_a_log():
    past, later = stream_of_likes().split(0.1, by="time")
    model = cdlkeras.CDL(16)
    model.fit(past, epochs=2, verbose=0)
    given = (past, model.user_factors, model.item_factors)
    plain = Recommender.from_factors(*given)
    ranked = Recommender.from_factors(*given, codes=model.latent.codes, calibrate=True)
    of_plain, of_ranked, of_cdl = (
        one.evaluate(later, 20, replay=True)["ndcg@20"] for one in (plain, ranked, model)
    )
    assert of_ranked > max(1.5 * of_plain, 0.9 * of_cdl)


def test_codes_that_know_the_likes_by_heart_do_not_mislead_the_ranker(plain):
    given = (plain.data, plain.user_factors, plain.item_factors)
    by_heart = Recommender.from_factors(*given, codes=plain.item_factors, calibrate=True)
    honest = Recommender.from_factors(*given, codes=plain.latent.codes, calibrate=True)
    assert by_heart.snapshot()[1].scoring.weights == honest.snapshot()[1].scoring.weights


def test_the_ranker_needs_no_keras_and_makes_do_with_few_likes():
    program = (
        "import sys, numpy as np, cdlkeras\n"
        "for users in (300, 5):\n"
        "    data = cdlkeras.Dataset.generated(users, 200)\n"
        "    u, v = (np.random.rand(n, 8) for n in data.likes.shape)\n"
        "    live = cdlkeras.Recommender.from_factors(data, u, v, calibrate=True)\n"
        "    assert len(live.recommend('u1')) == 10\n"
        "print('keras' in sys.modules)"
    )
    assert run_python("-c", program)[0].split() == ["False"]
