"""After any short sequence of fits and changes, a model answers, saves and loads."""

import random
import warnings

import numpy as np
import pytest
import tensorflow as tf

import cdlkeras
from cdlkeras import Dataset, Recommender
from cdlkeras.features.recent_taste import RECENCY
from cdlkeras.recommending.pipeline import queries
from tests.support import ids_of, small_model

START = 1_700_000_000
DAY = 86_400
TOPICS = ("bake", "hike", "paint", "swim")
ITEMS = {
    "item": [f"{topic}{number}" for topic in TOPICS for number in range(30)],
    "title": [f"{topic} book{number % 5}" for topic in TOPICS for number in range(30)],
}
KINDS = ("timed", "untimed", "ordered", "sampled", "imported")


def changing_tastes(seed, first_day):
    """Generated likes, oldest first. Each reader changes topic once, so that recency counts."""
    rng = np.random.default_rng(seed)
    rows = []
    for user in range(200):
        before, after = rng.choice(TOPICS, 2, replace=False)
        turning_day = rng.uniform(0, 30)
        for day in rng.uniform(0, 30, 12):
            topic = before if day < turning_day else after
            time = int(START + (first_day + day) * DAY)
            rows.append((f"u{user}", f"{topic}{rng.integers(30)}", time))
    rows.sort(key=lambda row: row[2])
    return dict(zip(("user", "item", "time"), zip(*rows, strict=True), strict=True))


def likes_of_kind(kind, step):
    likes = changing_tastes(seed=step, first_day=30 * step)
    if kind == "imported":
        # More likes than all before them, with one time stamp.
        newcomers = [f"{user}-{step}-{copy}" for copy in range(4) for user in likes["user"]]
        stamps = [max(likes["time"])] * len(newcomers)
        likes = {"user": newcomers, "item": likes["item"] * 4, "time": stamps}
    elif kind in ("untimed", "ordered"):
        del likes["time"]
    data = Dataset.from_files(likes, ITEMS, ordered=kind == "ordered")
    return data.split(0.2)[0] if kind == "sampled" else data


def change(model, rng, step):
    model.add_items(f"new{step}", f"{rng.choice(TOPICS)} book1")
    model.update_user(f"visitor{step}", [f"new{step}", rng.choice(ITEMS["item"])])
    model.update_user("u0", rng.choice(ITEMS["item"]), disliked=rng.choice(ITEMS["item"]))
    model.remove_items(rng.choice(ITEMS["item"]), unknown="ignore")
    model.remove_users(model.data.user_ids[100 + step])


def answers_of(model):
    lists = [
        model.recommend("u0"),
        model.recommend("nobody", fallback="popular"),
        model.recommend_from_likes(["bake1", "hike2"]),
    ]
    assert [len(items) for items in lists] == [10, 10, 10]
    scores = [item.score for items in lists for item in items]
    scores.append(model.explain("u0", "swim3").score)
    assert np.isfinite(scores).all()
    return scores


def assert_answers_saves_and_loads(model, path):
    expected = pytest.approx(answers_of(model), abs=1e-3)
    model.save(path)
    assert answers_of(Recommender.load(path)) == expected
    assert answers_of(cdlkeras.load(path)) == expected


@pytest.fixture(autouse=True)
def without_advice():
    """These sequences earn warnings about growth and erased users, which other tests check."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def has_recent_taste(path):
    with Recommender.load(path).reading() as state:
        scores = queries.of_users(state, np.arange(10))
        return RECENCY in scores.weights and RECENCY.vectors(scores.query).any()


@pytest.fixture(scope="module")
def timed_path(tmp_path_factory):
    model = small_model(factors=8, calibrate=True)
    model.fit(likes_of_kind("timed", 0), epochs=1, verbose=0)
    path = tmp_path_factory.mktemp("timed") / "model.keras"
    model.save(path)
    assert has_recent_taste(path)
    return path


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_fits(seed, timed_path, tmp_path):
    rng = random.Random(seed)
    if KINDS[seed % len(KINDS)] == "timed":
        model = cdlkeras.load(timed_path)
    else:
        model = small_model(factors=8, calibrate=True)
        model.fit(likes_of_kind(KINDS[seed % len(KINDS)], 0), epochs=1, verbose=0)
    for step, kind in enumerate(rng.sample(KINDS, 3), 1):
        change(model, rng, step)
        model.fit(likes_of_kind(kind, step), epochs=1, verbose=0)
        assert_answers_saves_and_loads(model, tmp_path / "model.keras")


@pytest.mark.parametrize("kind", ["sampled", "imported"])
def test_recent_taste_rests_while_the_times_say_nothing(kind, timed_path, tmp_path):
    model = cdlkeras.load(timed_path)
    held_out = likes_of_kind("timed", 2)
    model.fit(likes_of_kind(kind, 1), epochs=1, verbose=0, validation_data=held_out)
    assert_answers_saves_and_loads(model, tmp_path / "model.keras")
    assert not has_recent_taste(tmp_path / "model.keras")

    model.export(tmp_path / "served")
    signature = tf.saved_model.load(str(tmp_path / "served")).signatures["recommend_from_likes"]
    served = signature(liked_item_id=tf.constant([["bake1", "hike2"]]), k=tf.constant(5))
    expected = ids_of(model.recommend_from_likes(["bake1", "hike2"], 5))
    assert served["item_id"].numpy()[0].astype(str).tolist() == expected
