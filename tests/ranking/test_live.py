"""The features that follow each like, on a generated log with hits, series and changing hobbies."""

import numpy as np
import pyarrow.parquet
import pytest
import scipy.sparse as sp
import tensorflow as tf

import cdlkeras
from cdlkeras import Dataset, Recommender
from cdlkeras.data.facts import items_of
from cdlkeras.features import registry, transitions
from cdlkeras.features.counted_trend import CountedTrend
from cdlkeras.features.item_knn import Together, Twins
from cdlkeras.features.source import TrainingLog
from cdlkeras.features.transitions import Transitions
from cdlkeras.serving.http.service import Service
from tests.ranking.helpers import with_every_feature
from tests.support import ids_of, log_table, small_model, stream_of_likes

NOW = 1_700_100_000


@pytest.fixture(scope="module")
def parts():
    return stream_of_likes().split(0.1, by="time")


@pytest.fixture(scope="module")
def learned_path(parts, tmp_path_factory):
    model = small_model(calibrate=True)
    model.fit(parts[0], epochs=2, verbose=0)
    path = tmp_path_factory.mktemp("live") / "model.keras"
    model.save(path)
    return path


@pytest.fixture(scope="module")
def path(learned_path):
    """The same with every feature in use, whatever was learned."""
    return with_every_feature(learned_path, learned_path.with_name("all.keras"))


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    users = rng.integers(40, size=700)
    items = rng.zipf(1.2, 700) % 200
    times = rng.integers(400, size=700)
    return [(f"u{u}", f"b{i}", NOW + int(t)) for u, i, t in zip(users, items, times, strict=True)]


def after(events, answers):
    answers.update_users(Dataset.from_files(log_table(events)))
    return answers


def all_scores(answers):
    users, items = np.meshgrid(range(0, 60, 3), range(200))
    return answers.score([f"u{n}" for n in users.ravel()], [f"b{n}" for n in items.ravel()])


def test_the_model_beats_live_peers_and_its_frozen_self(learned_path, parts):
    answers = Recommender.load(learned_path)
    metrics = answers.evaluate(parts[1], 10, replay=True)
    assert metrics["ndcg@10"] > max(
        metrics["trending/ndcg@10"], 0.9 * metrics["sequential rules/ndcg@10"]
    )
    assert metrics["ndcg@10"] > 1.1 * answers.evaluate(parts[1], 10)["ndcg@10"]
    assert answers.data.likes.nnz == parts[0].likes.nnz
    assert "next visits" in answers.data.origin.results[-1]["measured"]
    assert ids_of(answers.recommend_from_likes(["b50", "b10"], 1)) == ["b11"]
    assert ids_of(answers.recommend_from_likes(["b10", "b50"], 1)) == ["b51"]


def test_a_hit_rises_although_the_log_showed_no_trend(answers):
    answers.add_items(["hit", "dud"], ["rye sourdough"] * 2)
    answers.update_users({f"u{n}": "hit" for n in range(150)})
    lists = answers.recommend([f"u{n}" for n in range(150, 300)])
    shown = [item for entries in lists for item in ids_of(entries)]
    assert shown.count("hit") > 2 * shown.count("dud") > 0


def test_the_same_facts_give_the_same_scores(path, events, tmp_path):
    all_at_once = after(events, Recommender.load(path))
    expected = all_scores(all_at_once)

    one_by_one = Service(path, tmp_path / "journal", True).answers
    somewhat_out_of_order = sorted(events, key=lambda event: event[2] + 40 * np.sin(event[2]))
    for user, item, time in somewhat_out_of_order:
        one_by_one.update_user(user, item, time=time)
    from_the_journal = Recommender.load(path, journal=tmp_path / "journal")
    all_at_once.save(tmp_path / "saved.keras")
    from_a_file = Recommender.load(tmp_path / "saved.keras")
    twice = after(events, all_at_once)

    for answers in (one_by_one, from_the_journal, from_a_file, twice):
        np.testing.assert_allclose(all_scores(answers), expected, atol=1e-4)


def test_transitions_that_change_a_few_rows_at_a_time_give_the_same_scores(
    path, events, monkeypatch
):
    expected = all_scores(after(events, Recommender.load(path)))
    monkeypatch.setattr(transitions, "_ROWS_AT_ONCE", 7)
    np.testing.assert_array_equal(all_scores(after(events, Recommender.load(path))), expected)


def test_undo_and_erasure_take_back_what_was_added(path, events):
    answers = after(events, Recommender.load(path))
    expected = all_scores(answers)
    for number in range(9):
        answers.update_users(
            {"gone": f"b{number}", "sorry": f"b{2 * number}"}, time=NOW + 40 * number
        )
    assert np.abs(all_scores(answers) - expected).max() > 0.01
    answers.remove_users("gone")
    answers.update_user("sorry", undo=[f"b{n}" for n in range(20)])
    np.testing.assert_allclose(all_scores(answers), expected, atol=1e-4)


def test_a_basket_has_no_order(path):
    answers = Recommender.load(path)
    answers.update_users({"one": ["b1", "b50"], "other": ["b50", "b1"]})
    assert answers.recommend("one") == answers.recommend("other")


@pytest.fixture(scope="module")
def changed_path(path, events):
    """The model after the events, with its SavedModel beside it."""
    model = after(events, cdlkeras.load(path))
    model.save(path.with_name("changed.keras"))
    model.export(path.with_name("served"))
    return path.with_name("changed.keras")


def scores_of(entries):
    return [entry.score for entry in entries]


@pytest.mark.parametrize("user", ["u1", "u299"])
def test_pairs_filters_and_the_index_give_a_lists_scores(changed_path, user):
    answers = Recommender.load(changed_path)
    entries = answers.recommend(user)
    expected = pytest.approx(scores_of(entries), abs=2e-4)
    assert answers.score(user, ids_of(entries)) == expected
    assert scores_of(answers.recommend(user, only=ids_of(entries))) == expected
    answers.build_index(1)
    assert scores_of(answers.recommend(user)) == expected


def test_the_saved_model_gives_the_same_scores(changed_path):
    answers = Recommender.load(changed_path)
    served = tf.saved_model.load(str(changed_path.with_name("served"))).signatures
    k = tf.constant(10)
    for user in ("u1", "u299"):
        scores = served["serving_default"](user_id=tf.constant([user]), k=k)["score"].numpy()
        assert scores[0] == pytest.approx(scores_of(answers.recommend(user)), abs=2e-4)
    liked = ["b7", "b30", "b7", "b90"]
    scores = served["recommend_from_likes"](liked_item_id=tf.constant([liked]), k=k)["score"]
    expected = scores_of(answers.recommend_from_likes(liked))
    assert scores.numpy()[0] == pytest.approx(expected, abs=2e-4)


def test_the_exported_vectors_give_the_same_scores(changed_path, tmp_path):
    def product(user, item):
        by_index = dict(zip(user["sparse_indices"], user["sparse_values"], strict=True))
        shared = [by_index.get(index, 0) for index in item["sparse_indices"]]
        return np.dot(user["vector"], item["vector"]) + np.dot(shared, item["sparse_values"])

    answers = Recommender.load(changed_path)
    assert "sparse" in answers.export_vectors(tmp_path)
    users = pyarrow.parquet.read_table(tmp_path / "users.parquet").to_pylist()
    item_rows = pyarrow.parquet.read_table(tmp_path / "items.parquet").to_pylist()
    items = {row["item_id"]: row for row in item_rows}
    for user in (users[1], users[299]):
        entries = answers.recommend(user["user_id"])
        products = [product(user, items[item]) for item in ids_of(entries)]
        assert products == pytest.approx(scores_of(entries), abs=2e-4)


def test_what_no_like_explains_is_the_same_for_every_user(changed_path):
    answers = Recommender.load(changed_path)
    whys = [answers.explain(user, "b1") for user in ("u1", "u2", "u299")]
    assert [why.remainder for why in whys] == pytest.approx([whys[0].remainder] * 3, abs=2e-4)
    terms = {name for why in whys for reason in why.reasons for name in reason.terms}
    assert terms | {"buying again"} == {
        "taste",
        "latest likes",
        "neighbours",
        "trend",
        "buying again",
    }


def test_the_trend_of_older_formats_equals_its_definition(path, events, parts):
    with after(events, Recommender.load(path)).reading() as state:
        items, values_by_half_life = state.store.source(CountedTrend).values
        everyone = np.arange(len(state.user_ids))
        occasions = state.users.occasions_of(everyone, len(state.item_ids))  # repeats too
    times = occasions.times[occasions.live]
    liked = items_of(occasions.keys[occasions.live])
    ages = np.array([np.sum(times > time) for time in times])  # in likes
    half_lives = np.array([0.0001, 0.0005, 0.002, 0.01, 0.05]) * max(parts[0].likes.nnz, 5000)
    for half_life, values in zip(half_lives, values_by_half_life, strict=False):
        faded_counts = [np.sum(0.5 ** (ages[liked == item] / half_life)) for item in items]
        np.testing.assert_allclose(values, np.log(1 + 3 * np.array(faded_counts)), atol=1e-5)


def test_the_tables_equal_their_definitions():
    rng = np.random.default_rng(0)
    likes = rng.random((30, 12)) < 0.4
    times = rng.integers(1, 6, (30, 12))
    words = np.arange(12) % 3  # so that a cosine is 1 or 0
    data = Dataset.from_matrices(likes, np.eye(3)[words], times=times)

    def table(source):
        starts, columns, values, _ = source.fit(TrainingLog(data, np.zeros(0))).values()
        return sp.csr_array((values, columns, starts), (12, 12)).toarray()

    weights = likes / np.sqrt(likes.sum(axis=1, keepdims=True).clip(1))
    together = likes.T @ weights / weights[likes].mean()
    np.testing.assert_allclose(table(Together), together * (1 - np.eye(12)), atol=1e-5)
    np.testing.assert_allclose(table(Twins), table(Together) * (words[:, None] == words), atol=1e-5)

    following = np.zeros((12, 12))
    for is_liked, when in zip(likes, times, strict=True):
        baskets = [np.flatnonzero(is_liked & (when == time)) for time in np.unique(when[is_liked])]
        for first, earlier in enumerate(baskets):
            for steps, later in enumerate(baskets[first + 1 :], 1):
                following[np.ix_(earlier, later)] += 1 / steps / np.sqrt(len(earlier) * len(later))
    np.testing.assert_allclose(table(Transitions), following, atol=3e-3)


def test_a_user_with_very_many_likes_costs_no_square():
    data = Dataset.from_matrices(np.ones((1, 30_000)), times=np.arange(1, 30_001)[None])
    saved = registry.fitted([Together, Twins, Transitions], TrainingLog(data, np.zeros(0)))
    assert len(saved["together_values"]) + len(saved["next_values"]) <= 110 * 30_000
