"""A second encoder, of users' attributes."""

import keras
import numpy as np
import pytest

from cdlkeras import CDLError, Dataset, Recommender, layers
from cdlkeras.callbacks import ALSUpdate
from tests.support import as_array, dense_solve, ids_of

B, LAMBDA_U, LAMBDA_V, K = 0.05, 2.0, 1.0, 8
USERS, ITEMS = 90, 45


class TwoSided:
    """Users and items belong to three topics. The first three users have no like."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.attributes = np.eye(3, dtype="f")[np.arange(USERS) % 3]
        self.bags = np.eye(3, dtype="f")[np.arange(ITEMS) % 3]
        self.likes = (self.attributes @ self.bags.T) * (rng.random((USERS, ITEMS)) < 0.4)
        self.likes[:3] = 0
        self.data = Dataset.from_matrices(self.likes, self.bags)
        self.of_items, self.of_users = keras.layers.Dense(K), keras.layers.Dense(K)
        self.factors = layers.Factors(K, b=B, lambda_u=LAMBDA_U, lambda_v=LAMBDA_V)
        item, user = keras.Input((), dtype="int32"), keras.Input((), dtype="int32")
        bag, profile = keras.Input((3,)), keras.Input((3,))
        offsets = [
            self.factors(item, self.of_items(bag)),
            self.factors(user, self.of_users(profile), side="user"),
        ]
        self.model = keras.Model([item, bag, user, profile], offsets)
        self.model.compile(keras.optimizers.Adam(0.03))
        rows = np.arange(USERS)
        self.inputs = [rows % ITEMS, self.bags[rows % ITEMS], rows, self.attributes]

    def fit(self, epochs):
        update = ALSUpdate(
            data=self.data,
            encode=lambda: self.of_items(self.bags),
            encode_users=lambda: self.of_users(self.attributes),
        )
        return self.model.fit(self.inputs, epochs=epochs, callbacks=[update], verbose=0).history


@pytest.fixture(scope="module")
def fitted():
    keras.utils.set_random_seed(0)
    two_sided = TwoSided()
    two_sided.history = two_sided.fit(epochs=12)
    return two_sided


@pytest.fixture(params=[False, True], ids=["plain", "calibrated"])
def live(fitted, request):
    factors = fitted.factors
    given = {"codes": factors.codes, "user_codes": factors.user_codes, "calibrate": request.param}
    return Recommender.from_factors(fitted.data, factors.users, factors.items, **given)


def test_u_is_solved_around_the_codes_and_the_objective_counts_its_offsets(fitted):
    users, items = fitted.factors.users.numpy(), fitted.factors.items.numpy()
    codes = as_array(fitted.of_users(fitted.attributes))
    np.testing.assert_allclose(fitted.factors.user_codes, codes, atol=1e-6)
    expected = dense_solve(fitted.likes, items, 1, B, LAMBDA_U, codes)
    np.testing.assert_allclose(users[3:], expected[3:], atol=1e-4)
    np.testing.assert_allclose(users[:3], codes[:3], atol=1e-6)

    last = {name: values[-1] for name, values in fitted.history.items()}
    penalty = LAMBDA_U / 2 * np.sum((users - codes) ** 2)
    assert last["user_loss"] == pytest.approx(penalty / ITEMS, rel=1e-3)
    assert last["encoder_loss"] == pytest.approx(last["loss"], rel=0.05)


def test_the_layer_returns_a_users_offset_and_adds_its_penalty(fitted, tmp_path):
    offsets = list(map(as_array, fitted.model(fitted.inputs)))
    codes = as_array(fitted.of_users(fitted.attributes))
    np.testing.assert_allclose(offsets[1], fitted.factors.users.numpy() - codes, atol=1e-6)
    of_items, of_users = (np.mean(np.sum(offset**2, axis=1)) / 2 for offset in offsets)
    total = sum(map(as_array, fitted.model.losses))
    assert total == pytest.approx(LAMBDA_V * of_items + LAMBDA_U * of_users, rel=1e-4)

    fitted.model.save(tmp_path / "two.keras")
    loaded = keras.saving.load_model(tmp_path / "two.keras")
    np.testing.assert_allclose(as_array(loaded(fitted.inputs)[1]), offsets[1], atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_user_without_likes_is_served_from_their_code(live, fitted, tmp_path):
    live.save(tmp_path / "users.keras")
    for answers in (live, Recommender.load(tmp_path / "users.keras")):
        for user in range(3):
            listed = answers.recommend(user, 5, fallback="popular")
            assert {int(item) % 3 for item in ids_of(listed)} == {user}
            assert listed == answers.recommend(user, 5)
            prior = fitted.of_users(fitted.attributes[[user]])
            assert ids_of(answers.recommend_from_likes([], 5, prior=prior)) == ids_of(listed)


@pytest.mark.parametrize("count", [1, 3, 30])
def test_their_likes_move_them_from_there(fitted, count):
    factors = fitted.factors
    items, code = factors.items.numpy(), factors.user_codes[0]
    live = Recommender.from_factors(
        fitted.data, factors.users, items, user_codes=factors.user_codes
    )
    liked = list(range(1, 1 + count))
    weights = np.isin(np.arange(ITEMS), liked)[None]
    expected = items @ dense_solve(weights, items, 1, B, LAMBDA_U, code[None])[0]
    for entry in live.recommend_from_likes(liked, prior=code):
        assert entry.score == pytest.approx(expected[int(entry.item_id)], abs=1e-3)
    live.update_user(0, liked)
    np.testing.assert_allclose(live.score(0, range(ITEMS)), expected, atol=1e-3)
    live.update_user(0, undo=liked)
    np.testing.assert_allclose(live.score(0, range(ITEMS)), items @ code, atol=1e-5)


def test_an_explanation_names_the_code(live):
    live.update_user("stranger", [0])
    for user in (0, 10, "stranger"):
        reasons = live.explain(user, 3).reasons
        assert any("user's code" in reason.terms for reason in reasons) == (user != "stranger")
    # What is left is the item's own, and so is the same for everyone.
    assert live.explain(0, 3).remainder == pytest.approx(live.explain(1, 3).remainder, abs=1e-4)


def test_erasing_a_user_erases_their_code(live, fitted):
    live.remove_users(0)
    live.update_user(0, [1])
    codes = live.snapshot()[1].factors.user_codes
    np.testing.assert_array_equal(codes, [*fitted.factors.user_codes[1:], np.zeros(K)])


def test_what_does_not_fit_is_refused(live, fitted):
    with pytest.raises(CDLError, match=r"one user's code, \[8\]"):
        live.recommend_from_likes([], prior=np.ones(3))
    with pytest.raises(CDLError, match="goes with data="):
        ALSUpdate(encode_users=lambda: fitted.attributes)
    update = ALSUpdate(
        data=fitted.data, encode=lambda: np.ones((ITEMS, K)), encode_users=lambda: np.ones((3, K))
    )
    other = TwoSided()
    with pytest.raises(CDLError, match=r"encode_users must return \[90, 8\]"):
        other.model.fit(other.inputs, callbacks=[update], verbose=0)


def test_the_codes_are_weights_that_a_copy_takes(fitted):
    copy = TwoSided()
    copy.model.set_weights(fitted.model.get_weights())
    np.testing.assert_array_equal(copy.factors.user_codes, fitted.factors.user_codes)


def test_a_fit_that_diverges_is_undone_and_can_be_tried_again():
    two_sided = TwoSided()
    two_sided.fit(epochs=1)
    before = two_sided.model.get_weights()
    two_sided.model.compile(keras.optimizers.SGD(1e12, momentum=0.9))
    with pytest.raises(CDLError, match="diverged"):
        two_sided.fit(epochs=3)
    for was, now in zip(before, two_sided.model.get_weights(), strict=True):
        np.testing.assert_array_equal(was, now)
    two_sided.model.optimizer.learning_rate = 0.01
    assert np.isfinite(two_sided.fit(epochs=1)["objective"]).all()


def test_a_users_side_without_its_codes_is_warned_of(fitted):
    with pytest.warns(UserWarning, match="no encode_users"):
        ALSUpdate(data=fitted.data, encode=lambda: None).set_model(TwoSided().model)
