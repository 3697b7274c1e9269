"""The terms that follow each like, on a generated log with hits, series and changing hobbies."""

from dataclasses import replace

import numpy as np
import pyarrow.parquet
import pytest
import scipy.sparse as sp
import tensorflow as tf

import cdlkeras
from cdlkeras import Dataset, Recommender
from cdlkeras.data.history.pairs import History
from cdlkeras.scoring import live
from cdlkeras.scoring.neighbours import Next, Together, Twins
from cdlkeras.scoring.terms import LIVE_TERMS, LIVE_WEIGHTS
from cdlkeras.scoring.visits import Visits
from cdlkeras.serving.http.service import Service
from cdlkeras.storage import archive
from tests.support import ids_of, small_model, stream_of_likes

NOW = 1_700_100_000


@pytest.fixture(scope="module")
def parts():
    return stream_of_likes().split(0.1, by="time")


@pytest.fixture(scope="module")
def learned_path(parts, tmp_path_factory):
    (model := small_model(calibrate=True)).fit(parts[0], epochs=2, verbose=0)
    model.save(path := tmp_path_factory.mktemp("live") / "model.keras")
    return path


@pytest.fixture(scope="module")
def path(learned_path):
    """The same with every term in use, whatever was learned."""
    learned, network = archive.read(learned_path)
    calibration = learned.scoring.calibration
    calibration = replace(
        calibration, weights=calibration.weights | dict.fromkeys(LIVE_WEIGHTS, 0.5)
    )
    saved = live.fitted(list(LIVE_TERMS), learned.data)
    scoring = replace(learned.scoring, calibration=calibration, saved=saved)
    network.write(path := learned_path.with_name("all.keras"), replace(learned, scoring=scoring))
    return path


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    users = rng.integers(40, size=700)
    items = rng.zipf(1.2, 700) % 200
    times = rng.integers(400, size=700)
    return [(f"u{u}", f"b{i}", NOW + int(t)) for u, i, t in zip(users, items, times, strict=True)]


def told(answers, events):
    answers.update_users(
        Dataset.from_files(
            dict(zip(("user", "item", "time"), zip(*events, strict=True), strict=True))
        )
    )
    return answers


def all_scores(answers):
    users, items = np.meshgrid(range(0, 60, 3), range(200))
    return answers.score([f"u{n}" for n in users.ravel()], [f"b{n}" for n in items.ravel()])


def test_the_model_beats_live_peers_and_its_frozen_self(learned_path, parts):
    answers = Recommender.load(learned_path)
    found = answers.evaluate(parts[1], 10, replay=True)
    assert found["ndcg@10"] > max(
        found["trending/ndcg@10"], 0.9 * found["sequential rules/ndcg@10"]
    )
    assert found["ndcg@10"] > 1.1 * answers.evaluate(parts[1], 10)["ndcg@10"]
    assert answers.data.likes.nnz == parts[0].likes.nnz
    assert "next visits" in answers.data.origin.results[-1]["measured"]
    assert ids_of(answers.recommend_from_likes(["b50", "b10"], 1)) == ["b11"]
    assert ids_of(answers.recommend_from_likes(["b10", "b50"], 1)) == ["b51"]


def test_terms_that_bring_nothing_are_dropped_and_a_hit_still_rises(answers):
    with answers.reading() as state:
        assert [term.name for term in state.live.terms] == ["trend"]
    answers.add_items(["hit", "dud"], ["rye sourdough"] * 2)
    answers.update_users({f"u{n}": "hit" for n in range(150)})
    lists = answers.recommend([f"u{n}" for n in range(150, 300)])
    hit, dud = (sum(item in ids_of(own) for own in lists) for item in ("hit", "dud"))
    assert hit > 5 * dud > 0


def test_the_same_facts_give_the_same_scores(path, events, tmp_path):
    expected = all_scores(batch := told(Recommender.load(path), events))
    singly = Service(path, tmp_path / "journal", True).answers
    for user, item, time in sorted(events, key=lambda event: event[2] + 40 * np.sin(event[2])):
        singly.update_user(user, item, time=time)
    batch.save(tmp_path / "saved.keras")
    replayed = Recommender.load(path, journal=tmp_path / "journal")
    for answers in (
        singly,
        replayed,
        Recommender.load(tmp_path / "saved.keras"),
        told(batch, events),
    ):
        np.testing.assert_allclose(all_scores(answers), expected, atol=1e-4)


def test_undo_and_erasure_take_back_what_was_added(path, events):
    expected = all_scores(answers := told(Recommender.load(path), events))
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


def test_every_way_to_a_score_agrees(path, events, tmp_path):
    model = told(cdlkeras.load(path), events)
    model.save(tmp_path / "told.keras")
    answers = Recommender.load(tmp_path / "told.keras")
    model.export(tmp_path / "served")
    assert "sparse" in answers.export_vectors(tmp_path / "vectors")
    served = tf.saved_model.load(str(tmp_path / "served")).signatures
    users, items = (
        pyarrow.parquet.read_table(tmp_path / "vectors" / f"{x}.parquet").to_pylist()
        for x in ("users", "items")
    )
    indexed = Recommender.load(tmp_path / "told.keras")
    indexed.build_index(1)

    for row in (1, 299):
        found = answers.recommend(user := users[row]["user_id"])
        ids, scores = ids_of(found), pytest.approx([x.score for x in found], abs=2e-4)
        assert answers.score(user, ids) == scores
        assert [x.score for x in answers.recommend(user, only=ids)] == scores
        assert [x.score for x in indexed.recommend(user)] == scores
        assert (
            served["serving_default"](user_id=tf.constant([user]), k=tf.constant(10))[
                "score"
            ].numpy()[0]
            == scores
        )
        sparse = dict(zip(users[row]["sparse_indices"], users[row]["sparse_values"], strict=True))
        assert [
            np.dot(users[row]["vector"], x["vector"])
            + np.dot([sparse.get(n, 0) for n in x["sparse_indices"]], x["sparse_values"])
            for x in (items[int(id[1:])] for id in ids)
        ] == scores

    # What no like explains is the same for every user.
    whys = [answers.explain(user, "b1") for user in ("u1", "u2", "u299")]
    assert [why.remainder for why in whys] == pytest.approx([whys[0].remainder] * 3, abs=2e-4)
    terms = {name for why in whys for reason in why.reasons for name in reason.terms}
    assert terms == {"taste", "latest likes", "neighbours", "trend"}
    liked = ["b7", "b30", "b7", "b90"]
    outputs = served["recommend_from_likes"](liked_item_id=tf.constant([liked]), k=tf.constant(10))
    assert outputs["score"].numpy()[0] == pytest.approx(
        [x.score for x in answers.recommend_from_likes(liked)], abs=2e-4
    )


def test_the_trend_equals_its_definition(path, events):
    with told(Recommender.load(path), events).reading() as state:
        (trend,) = state.live.bias_terms
        (items, values), history = trend.values(), state.history_of(slice(None))
    times, liked = history.times[history.live], history.pairs.indices[history.live]
    ages = np.array([np.sum(times > own) for own in times])
    for half_life, own in zip(trend.context.saved["trend_half_lives"], values, strict=False):
        expected = [
            np.log(1 + 3 * np.sum(0.5 ** (ages[liked == item] / half_life))) for item in items
        ]
        np.testing.assert_allclose(own, expected, atol=1e-5)


def test_the_tables_equal_their_definitions():
    rng = np.random.default_rng(0)
    likes, times = rng.random((30, 12)) < 0.4, rng.integers(1, 6, (30, 12))
    words = np.arange(12) % 3  # so that a cosine is 1 or 0
    data = Dataset.from_matrices(likes, np.eye(3)[words], times=times)
    visits = Visits(History.of_likes(data))

    def table(term):
        starts, columns, values, _ = term.fit(visits, data).values()
        return sp.csr_array((values, columns, starts), (12, 12)).toarray()

    weights = likes / np.sqrt(likes.sum(axis=1, keepdims=True).clip(1))
    together = likes.T @ weights / weights[likes].mean()
    np.testing.assert_allclose(table(Together), together * (1 - np.eye(12)), atol=1e-5)
    np.testing.assert_allclose(table(Twins), table(Together) * (words[:, None] == words), atol=1e-5)

    following = np.zeros((12, 12))
    for own, when in zip(likes, times, strict=True):
        baskets = [np.flatnonzero(own & (when == time)) for time in np.unique(when[own])]
        for first, earlier in enumerate(baskets):
            for steps, later in enumerate(baskets[first + 1 :], 1):
                following[np.ix_(earlier, later)] += 1 / steps / np.sqrt(len(earlier) * len(later))
    np.testing.assert_allclose(table(Next), following, atol=3e-3)


def test_a_user_with_very_many_likes_costs_no_square():
    data = Dataset.from_matrices(np.ones((1, 30_000)), times=np.arange(1, 30_001)[None])
    saved = live.fitted([Together, Twins, Next], data)
    assert len(saved["together_values"]) + len(saved["next_values"]) <= 110 * 30_000
