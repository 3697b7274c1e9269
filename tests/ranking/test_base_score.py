"""Time, new items and popularity, on generated logs in which the right answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDL, CDLError, Dataset, Recommender
from cdlkeras.data import clock
from cdlkeras.data.history.merging import merged
from cdlkeras.evaluation.validation import validation_split
from cdlkeras.training.tuning import rules
from tests.support import dense_solve, ids_of, log_table, small_model

DAY = 86_400.0
TOPICS = ["rye bread", "owl nests", "chess pawns", "sail knots", "clay kilns", "jazz chords"]


def log(appeal, drifting=False, dated=False, users=300, items=360, likes=14):
    """Over 100 days. Item n is about topic n % 6, and `appeal(age in days)` weighs its chances."""
    rng = np.random.default_rng(0)
    born = np.linspace(-20, 104, items)
    topic_of_item = np.arange(items) % 6
    rows = []
    for user in range(users):
        first_topic, second_topic = rng.choice(6, 2, replace=False)
        day_of_change = rng.uniform(20, 80) if drifting else np.inf
        for day in np.sort(rng.uniform(0, 100, likes)):
            topic = second_topic if day > day_of_change else first_topic
            chances = appeal(day - born) * np.where(topic_of_item == topic, 1, 0.02)
            rows.append((user, rng.choice(items, p=chances / chances.sum()), day * DAY + 1e9))
    table = {"id": range(items), "title": [f"{TOPICS[n % 6]} part{n % 7}" for n in range(items)]}
    if dated:
        table["published"] = born * DAY + 1e9
    return Dataset.from_files(log_table(rows), table)


def news(age):
    return (age > 0) * np.exp(-np.abs(age) / 6)


def fitted(data, **arguments):
    model = small_model(**{"calibrate": True} | arguments)
    model.fit(data, epochs=2, verbose=0)
    return model


@pytest.fixture(scope="module")
def newspaper():
    train, test = log(news).split(0.1, by="time")
    return fitted(train), train, test


def test_where_likes_go_to_new_items_so_do_the_lists(newspaper):
    model, train, test = newspaper
    metrics = model.evaluate(test, 10, details=True)
    timeless = fitted(replace(train, times=None)).evaluate(test, 10)
    assert metrics["new_share@10"] > 0.3
    assert metrics["ndcg@10"] > 2 * max(timeless["ndcg@10"], metrics["recent popularity/ndcg@10"])


def test_the_fallback_is_recent_popularity(newspaper):
    model, train, _ = newspaper
    shown = train.item_ids.rows(ids_of(model.recommend("nobody", fallback="popular")))
    assert shown.min() > 260


def test_a_date_tells_new_items_from_ignored_ones():
    def appeal(age):
        return news(age) * (np.arange(len(age)) % 5 > 0)

    train, _ = log(appeal, dated=True).split(0.1, by="time")
    lists = fitted(train).recommend(train.user_ids, 10)
    shown = train.item_ids.rows([item for entries in lists for item in ids_of(entries)])
    unliked = shown[train.like_counts()[shown] == 0]
    assert len(unliked) > 0.3 * len(shown)
    assert np.mean(unliked < 250) < 0.03


def test_what_a_user_liked_lately_counts_for_more_also_when_it_is_live(tmp_path):
    train, test = log(np.ones_like, drifting=True).split(0.1, by="time")
    model = fitted(train)
    timeless = fitted(replace(train, times=None))
    assert model.evaluate(test, 30)["ndcg@30"] > 1.25 * timeless.evaluate(test, 30)["ndcg@30"]

    model.save(tmp_path / "model.keras")
    answers = Recommender.load(tmp_path / "model.keras")
    for user, first, then in (("ann", 0, 1), ("bob", 1, 0)):
        answers.update_user(user, range(first, 30, 6), time=1e9)
        answers.update_user(user, range(then, 30, 6))
        assert {int(item) % 6 for item in ids_of(answers.recommend(user))} == {then}
        why = answers.explain(user, 60 + then)
        assert sum(x.share for x in why.reasons) + why.remainder == pytest.approx(why.score)
        # What is left over belongs to the item, so it is the same for everyone.
        assert why.remainder == pytest.approx(answers.explain("7", 60 + then).remainder, abs=1e-3)


def test_times_survive_saving_and_further_training(newspaper, tmp_path):
    model, train, test = newspaper
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(
        Recommender.load(tmp_path / "model.keras").data.times, train.times
    )
    both = merged(train, test)
    np.testing.assert_array_equal(np.sort(both.times), np.sort([*train.times, *test.times]))
    again = merged(both, replace(test, times=test.times + DAY))
    np.testing.assert_array_equal(again.times, both.times)


@pytest.mark.parametrize("kind", ["equal", "by item", "by user", "mostly at the end", "sampled"])
def test_useless_times_are_not_tuned_on(kind, data):
    places = np.arange(data.likes.nnz, dtype=float)
    times = {
        "equal": 0 * places,
        "by item": data.likes.indices.astype(float),
        "by user": places,
        "mostly at the end": np.minimum(np.random.default_rng(0).permutation(places), 99),
        "sampled": np.random.default_rng(0).permutation(places),
    }[kind]
    timed = replace(data, times=times, sampled=kind == "sampled")
    assert not len(clock.clock_for(timed))
    with_times = validation_split(timed, timed=False, seed=0)
    without_times = validation_split(data, timed=False, seed=0)
    assert (with_times.held_out != without_times.held_out).nnz == 0


def test_the_latest_split_leaks_nothing_of_the_future(newspaper):
    train = newspaper[1]
    part = validation_split(train, True, 0)
    assert part.past.times.max() == part.clock[-1] < np.quantile(train.times, 0.91)
    assert (part.given.pairs * part.held_out).nnz == 0


def test_added_items_get_an_average_items_share_and_ignored_ones_do_not(split):
    model = fitted(split[0])
    model.add_items([f"new{n}" for n in range(50)], split[0].content.titles[:50])
    assert 0.1 < model.evaluate(split[1], 20, details=True)["new_share@20"] < 0.35

    titles = [*split[0].content.titles, *split[0].content.titles[:50]]
    likes = sp.hstack([split[0].likes, sp.csr_array((300, 50))])
    lists = fitted(Dataset.from_matrices(likes, texts=titles)).recommend(range(300), 20)
    assert np.mean([int(item) >= 200 for entries in lists for item in ids_of(entries)]) < 0.05


def draw_likes(chances, users, each=1):
    rng = np.random.default_rng(0)
    likes = np.zeros((users, len(chances)))
    for row in likes:
        row[rng.choice(len(chances), each, replace=False, p=chances / chances.sum())] = 1
    return sp.csr_array(likes)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_spread_is_that_of_the_true_chances(power):
    """Even with under five likes an item, where the counts themselves vary by half."""
    chances = np.arange(1, 1001) ** -float(power)
    spread = rules.spread_of_popularity(draw_likes(chances, users=4000))
    assert spread == pytest.approx(chances.std() / chances.mean(), rel=0.1, abs=0.12)


def test_with_one_like_a_user_and_idle_text_popularity_does_no_better():
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{n}x" for n in rng.integers(100, size=6)) for _ in range(300)]
    likes = draw_likes(1 / np.arange(5, 305), users=600, each=4)
    train, test = Dataset.from_matrices(likes, texts=texts).split(train_per_user=1)
    model = CDL(16)
    model.fit(train, epochs=2, verbose=0)
    metrics = model.evaluate(test, k=30, details=True)
    assert metrics["recall@30"] > 0.97 * metrics["popularity/recall@30"]


def test_crowded_first_likes_do_not_drown_rich_content():
    likes = draw_likes(np.arange(1, 61) ** -2.0, users=200)
    with_40_words = rules.unlearned_weights(likes, 40, False)
    with_4_words = rules.unlearned_weights(likes, 4, False)
    assert with_40_words["likes"] < 0.1 < with_4_words["likes"]
    assert rules.unlearned_weights(sp.csr_array(sp.eye(50)), 1, False)["likes"] == 0


def test_dense_or_cheap_data_gets_more_factors_unless_they_are_given():
    def factors(users, items, density, words=100):
        likes = sp.random_array((users, items), density=density, rng=0)
        return rules.factors_for(Dataset.from_matrices(likes, np.ones((items, words))), 200)

    assert factors(3000, 3000, 0.001) == factors(300, 300, 0.3) == 200 < factors(2000, 2000, 0.02)
    assert factors(3000, 3000, 0.001, words=3) == 384
    data = Dataset.from_matrices(sp.random_array((1100, 1100), density=0.02, rng=0), sp.eye(1100))
    for given, expected in ((None, 256), (200, 200)):
        model = small_model(factors=given)
        model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
        copy = CDL.from_config(model.get_config())
        assert model.item_factors.shape[1] == copy.settings.factors == expected


def test_a_given_popularity_lifts_the_codes_that_items_are_solved_around(data):
    train, _ = data.split(0.2, by="item")
    model = small_model(popularity=0.5)
    likes = train.likes.toarray()
    model.fit(train, epochs=1, verbose=0)
    users = model.user_factors.numpy()
    model.fit(train, epochs=1, verbose=0)

    priors = model.encode(list(train.content.titles))
    liked = likes.any(axis=0)
    np.testing.assert_allclose(model.item_factors.numpy()[~liked], priors[~liked], atol=1e-6)
    priors[:, -1] += 0.5 * np.log(1 + likes.sum(axis=0))
    expected = dense_solve(likes.T, users, 1, 0.01, 1, priors)
    np.testing.assert_allclose(model.item_factors.numpy()[liked], expected[liked], atol=1e-4)


def test_being_popular_is_no_likeness():
    likes = sp.block_diag([np.ones((users, 1)) for users in (40, 40, 1, 1)])
    texts = ["rye bread", "sailing boat", "rye bread loaf", "sailing boat mast"]
    model = CDL(4, b=0.01, lambda_u=1, lambda_v=1000, popularity=1)
    model.fit(Dataset.from_matrices(likes, texts=texts, item_ids=list("abcd")), epochs=1, verbose=0)
    assert ids_of(model.similar_items("a", 1)) == ["c"]


def test_the_paper_has_neither_popularity_nor_a_calibration():
    settings = CDL(preset="paper").settings
    assert (settings.popularity, settings.calibrate) == (0, False)
    with pytest.raises(CDLError, match="popularity must be"):
        CDL(popularity=-1)
