"""What each stage learns, on generated logs in which the right answer is known."""

import numpy as np
import pytest

from cdlkeras import Dataset, Recommender
from cdlkeras.features import registry
from cdlkeras.features.feature import ItemFeature
from cdlkeras.ranking.ranker import WEIGHT_NAMES
from cdlkeras.ranking.scoring import ALL_NAMES, ORDERS_PRIOR
from cdlkeras.ranking.training.lists import _FeaturesAt
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.request import Request
from tests.ranking.helpers import with_every_feature
from tests.support import ids_of, log_table, small_model

DAY = 86_400
START = 1_700_000_000


def fitted(rows, items):
    titles = {"item": [f"p{n}" for n in range(items)], "title": [f"x{n} tin" for n in range(items)]}
    model = small_model(calibrate=True)
    model.fit(Dataset.from_files(log_table(rows), titles), epochs=2, verbose=0)
    return model


def weights_of(model):
    return model.fitted_state.learned().scoring.weights


def test_no_two_weights_share_a_name():
    assert len(set(ALL_NAMES)) == len(ALL_NAMES) > len(WEIGHT_NAMES)


@pytest.fixture(scope="module")
def gateway():
    """Everyone starts with two of p0 to p9. All later likes go to the rest, most to p10 to p19."""
    rng = np.random.default_rng(0)
    chances = np.append(np.full(10, 30), np.ones(80)) / 380
    rows = []
    for user in range(700):
        first_day = rng.uniform(0, 200)
        rows += [(user, item, first_day) for item in rng.choice(10, 2, replace=False)]
        for item in 10 + rng.choice(90, 8, replace=False, p=chances):
            rows.append((user, item, first_day + rng.uniform(2, 20)))
    rows = [(f"u{u}", f"p{item}", START + DAY * day) for u, item, day in rows if day < 200]
    return fitted(rows, 100)


def test_a_new_user_gets_what_new_users_like_and_not_what_is_most_liked(gateway):
    assert set(np.argsort(-gateway.data.like_counts())[:10]) == set(range(10, 20))
    listed = ids_of(gateway.recommend("a stranger", 10, fallback="popular"))
    assert set(listed) == {f"p{n}" for n in range(10)}
    assert ids_of(gateway.recommend_from_likes([], 10, fallback="popular")) == listed


def test_a_new_user_is_a_query_like_any_other(gateway, tmp_path):
    gateway.save(tmp_path / "model.keras")
    answers = Recommender.load(tmp_path / "model.keras")
    first, second, *_ = ids_of(answers.recommend("ann", fallback="popular"))
    answers.update_user("ann", disliked=first)
    entries = answers.recommend("ann", fallback="popular")
    assert entries[0].item_id == second
    assert answers.score("ann", ids_of(entries)) == pytest.approx([x.score for x in entries], 1e-4)
    why = answers.explain("ann", second)
    assert sum(reason.share for reason in why.reasons) == pytest.approx(entries[0].score, 1e-4)

    rules = {"pin": {"p50": 2}, "boost": {"p60": 100}, "exclude": [second]}
    assert ids_of(answers.recommend("bob", 2, fallback="popular", **rules)) == ["p60", "p50"]


def test_someone_who_is_back_after_long_gets_another_mixture():
    """Within a sitting, users go on through a series. After a break, they take a best-seller."""
    rng = np.random.default_rng(0)
    rows = []
    for user in range(500):
        for day in rng.uniform(0, 300, 4):
            rows.append((f"u{user}", f"p{rng.integers(20)}", START + DAY * day))
            first = rng.integers(20, 195)
            for step in range(4):
                rows.append((f"u{user}", f"p{first + step}", START + DAY * day + 60 * (step + 1)))
    model = fitted(rows, 200)

    now = START + DAY * 300
    model.update_user("back", "p100", time=now)
    model.update_users({f"u{n}": f"p{20 + n}" for n in range(50)}, time=now + 25 * DAY)
    model.update_user("here", "p100", time=now + 25 * DAY)
    assert ids_of(model.recommend("here", 1)) == ["p101"]

    def lead_of_the_series(user):
        return model.score(user, "p101") - model.score(user, [f"p{n}" for n in range(20)]).mean()

    assert lead_of_the_series("back") < 0.7 * lead_of_the_series("here")


@pytest.fixture(scope="module")
def grocer():
    """Nobody buys what was in their last order, and all else that they have had is likely again.

    Products come in pairs that are nearly always ordered together. The priors know neither.
    """
    rng = np.random.default_rng(0)
    rows = []
    for user in range(400):
        usual = rng.choice(100, 4, replace=False)
        last = []
        for day in np.sort(rng.uniform(0, 100, 7)):
            pairs = [*rng.permutation(np.setdiff1d(usual, last))[:2], rng.integers(100)]
            items = {2 * pair + half for pair in pairs for half in (0, 1) if rng.random() < 0.95}
            rows += [(f"u{user}", f"p{item}", START + DAY * day) for item in items]
            last = pairs
    return fitted(rows, 200), rows


def test_buying_again_is_learned_against_its_prior(grocer):
    model, rows = grocer
    assert weights_of(model)["again_last_order"] < -1
    shares = []
    for user in (f"u{n}" for n in range(100)):
        own = [(when, item) for who, item, when in rows if who == user]
        last_order = {item for when, item in own if when == max(own)[0]}
        listed = set(ids_of(model.recommend(user, 4, include_seen=True)))
        shares.append([len(listed & last_order), len(listed & {item for _, item in own})])
    of_last_order, of_any_order = np.mean(shares, axis=0) / 4
    assert of_last_order < 0.1 and of_any_order > 0.9


def test_carts_are_learned_beyond_their_prior(grocer):
    model, _ = grocer
    weights = weights_of(model)
    assert weights["cart_closely"] > 1
    assert weights["cart_own_orders"] != ORDERS_PRIOR["cart_own_orders"]
    found = [
        ids_of(model.recommend(f"u{n}", 1, cart=[f"p{2 * n}"], include_seen=True))
        for n in range(50)
    ]
    assert np.mean([listed == [f"p{2 * n + 1}"] for n, listed in enumerate(found)]) > 0.9


def test_a_served_score_is_the_weighted_sum_of_the_features_that_training_sees(grocer, tmp_path):
    grocer[0].save(tmp_path / "model.keras")
    answers = Recommender.load(with_every_feature(tmp_path / "model.keras", tmp_path / "all.keras"))
    answers.add_items("p200", "x3 tin")
    answers.update_users({"u1": ["p7", "p200"], "u2": "p9"}, disliked={"new": "p1"})
    request = Request(1, cart=["p3", "p8"], include_seen=True)
    with answers.reading() as state:
        scores = queries.of_users(state, state.user_ids.rows(["u1", "u2", "u3", "new"]), request)
        assert set(scores.weights) == set(registry.FEATURES)
        one_by_one = _FeaturesAt(scores, np.tile(np.arange(201), (4, 1)))
        total = np.outer(scores.has_base, state.items.biases.array)
        for feature, weights in scores.weights.items():
            total += weights[:, None] * one_by_one.of(feature)
        np.testing.assert_allclose(scores.of_items() / scores.unit, total, atol=1e-3)


def test_the_kept_item_scores_follow_every_change(grocer, tmp_path):
    grocer[0].save(tmp_path / "model.keras")
    answers = Recommender.load(with_every_feature(tmp_path / "model.keras", tmp_path / "all.keras"))
    rng = np.random.default_rng(0)
    for step in range(120):
        user, item = f"v{rng.integers(9)}", f"p{rng.integers(200)}"
        if step % 20 == 7:
            answers.add_items(f"new{step}", "tin")
        elif step % 20 == 13:
            answers.remove_users(user, unknown="ignore")
        else:
            answers.update_user(user, item, time=START + 101 * DAY + 30 * step - rng.integers(200))
        with answers.reading() as state:
            assert state.ranker.of_kind(ItemFeature)
            kept = state.item_scores.table().copy()
            state.item_scores.forget(None)
            np.testing.assert_allclose(kept, state.item_scores.table(), atol=1e-5)
