"""Real time and the calendar: the counters against their definitions, seasons, and wrong clocks."""

import time

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from cdlkeras import Dataset, Recommender
from cdlkeras.data.clock import clock_for
from cdlkeras.data.history.pairs import History
from cdlkeras.features import counters
from cdlkeras.features.activity import Activity
from cdlkeras.features.counters import COUNTERS, Calendar, Counter, Likes
from cdlkeras.features.source import TrainingLog
from cdlkeras.features.visits import Visits
from cdlkeras.ranking.training.timeline import Timeline
from tests.support import ids_of, log_table, small_model

DAY = 86_400
START = 1_600_000_000
ITEMS = 12


def generated_rows(rng, first_day, last_day, users):
    """Each user likes five items, some of them within their first day."""
    rows = []
    for user in users:
        days = rng.uniform(first_day, last_day - 2) + rng.uniform(0, 2, 5)
        items = rng.choice(ITEMS - 1, 5, replace=False)
        rows += [(user, item, START + DAY * day) for item, day in zip(items, days, strict=True)]
    return rows


def dataset_of(rows):
    likes = np.zeros((1 + max(row[0] for row in rows), ITEMS))
    times = np.zeros(likes.shape)
    for user, item, when in rows:
        likes[user, item] = 1
        times[user, item] = when
    return Dataset.from_matrices(likes, times=times)


def one_user(rows):
    """The visits of a user all of whose likes are live."""
    items = np.array([item for _, item, _ in rows], np.int32)
    pairs = sp.csr_array((np.ones(len(rows)), items, [0, len(rows)]), (1, ITEMS))
    return Visits(
        History(pairs, np.array([row[2] for row in rows], float), np.ones(len(rows), bool))
    )


def activity_of(rows):
    data = dataset_of(rows)
    log = TrainingLog(data, clock_for(data))
    activity = Activity.opened(Activity.fit(log), log.clock)
    activity.grow(ITEMS)
    return activity


def tell(activity, rows):
    for user in dict.fromkeys(row[0] for row in rows):
        activity.update(one_user([]), one_user([row for row in rows if row[0] == user]), False)


def assert_as_defined(found, rows):
    """The counts, ages and idle times of all items, at the time of the last of these likes."""
    now = max(when for *_, when in rows)
    assert 0 <= found.time - now <= 300.01
    first_time = {user: min(row[2] for row in rows if row[0] == user) for user, *_ in rows}
    for item in range(ITEMS):
        own = [(user, when) for user, liked, when in rows if liked == item]
        ages = np.array([found.time - when for _, when in own]) / DAY
        on_first_day = np.array([when < first_time[user] + DAY for user, when in own], bool)
        for counter in COUNTERS:
            counted = ages[on_first_day] if counter.first_day_only else ages
            expected = np.sum(0.5 ** (counted / counter.half_life))
            assert found.likes(counter)[item] == pytest.approx(expected, rel=1e-3, abs=1e-6)
        assert found.is_liked()[item] == bool(own)
        assert found.days_since_first()[item] == pytest.approx(max(ages, default=np.inf), abs=1e-4)
        assert found.days_since_last()[item] == pytest.approx(min(ages, default=np.inf), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("likes_at_once", [7, 10_000])
def test_the_counters_equal_their_definitions_in_use_and_in_training(
    seed, likes_at_once, monkeypatch
):
    monkeypatch.setattr(counters, "_LIKES_AT_ONCE", likes_at_once)
    rng = np.random.default_rng(seed)
    past = generated_rows(rng, 0, 60, range(40))
    end = max(row[2] for row in past)
    later = generated_rows(rng, (end - START) / DAY, 70, range(40, 60))
    activity = activity_of(past)
    all_items = np.arange(ITEMS)
    assert_as_defined(activity.activity(all_items), past)

    regretted = generated_rows(rng, 65, 75, [99])
    tell(activity, later[:50] + regretted + later[50:])
    activity.update(one_user(regretted), one_user([]), False)
    assert_as_defined(activity.activity(all_items), past + later)

    calendar = Calendar(end, DAY)
    likes = Likes.in_data(dataset_of(past + later), calendar)
    earlier = counters.summaries(likes.take(likes.days <= 0), ITEMS + 1)
    timeline = Timeline(calendar, earlier, 0, likes.take(likes.days > 0))
    times = rng.choice([row[2] for row in later], 4)
    for number, when in enumerate(times):
        known = [row for row in past + later if row[2] < when]
        assert_as_defined(timeline.before(times, True).activity(all_items, number), known)


@pytest.mark.parametrize("ahead", [300 * DAY, 100 * 365 * DAY])
def test_a_like_from_a_wrong_clock_is_in_no_trend(ahead):
    rng = np.random.default_rng(0)
    past = generated_rows(rng, 0, 60, range(40))
    later = generated_rows(rng, 60, 70, range(40, 100))
    strays = [(user, 11, START + 65 * DAY + ahead) for user in range(100, 105)]
    for first, second in ((strays, later), (later, strays)):
        activity = activity_of(past)
        tell(activity, first + second)
        assert_as_defined(activity.activity(np.arange(ITEMS)), past + later)


def test_one_user_with_a_wrong_clock_does_not_move_the_time_however_much_they_like():
    rng = np.random.default_rng(0)
    past = generated_rows(rng, 0, 60, range(40))
    later = generated_rows(rng, 60, 70, range(40, 45))
    strays = [(100, item, START + (300 + item) * DAY) for item in range(8)]
    activity = activity_of(past)
    tell(activity, later + strays)
    assert_as_defined(activity.activity(np.arange(ITEMS)), past + later)


def test_a_model_that_lay_unused_has_not_forgotten_what_was_popular():
    rng = np.random.default_rng(0)
    activity = activity_of(generated_rows(rng, 0, 60, range(40)))
    months = activity.activity(np.arange(ITEMS)).likes(Counter(90))
    tell(activity, [(user, 11, time.time()) for user in range(5)])
    after = activity.activity(np.arange(ITEMS)).likes(Counter(90))
    np.testing.assert_allclose(after, [*months[:11], 5], rtol=0.03)


def test_times_in_a_unit_of_their_own_give_the_same_in_any_unit():
    rows = generated_rows(np.random.default_rng(0), 0, 60, range(40))
    by_unit = [
        activity_of([(user, item, 1 + (when - START) / unit) for user, item, when in rows])
        for unit in (60, DAY)
    ]
    first, second = (one.activity(np.arange(ITEMS)).likes(Counter(14)) for one in by_unit)
    np.testing.assert_allclose(first, second, rtol=1e-3)
    assert 0 < first.sum() < len(rows) / 4


@pytest.fixture(scope="module")
def three_years():
    """Generated sales. From mid-November until Christmas, most are of tinsel."""
    rng = np.random.default_rng(0)
    topics = ["camping", "baking", "garden", "music", "tinsel"]
    titles = {f"{topic}{n}": f"{topic} {topic}kind{n % 6}" for topic in topics for n in range(30)}
    rows = []
    for user in range(400):
        for day in pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.uniform(0, 1135, 24), "D"):
            in_season = (11, 15) <= (day.month, day.day) <= (12, 24)
            topic = "tinsel" if in_season and rng.random() < 0.7 else topics[user % 4]
            rows.append((f"u{user}", f"{topic}{rng.integers(30)}", day))
    return pd.DataFrame(log_table(rows)), {"item": list(titles), "title": list(titles.values())}


@pytest.mark.parametrize(("today", "is_season"), [("2023-11-15", True), ("2024-01-08", False)])
def test_a_season_is_foreseen_and_so_is_its_end(three_years, today, is_season, tmp_path):
    log, items = three_years
    model = small_model(calibrate=True)
    model.fit(Dataset.from_files(log[log.time < today], items), epochs=2, verbose=0)
    model.save(tmp_path / "model.keras")
    answers = Recommender.load(tmp_path / "model.keras")

    own = [item for _, entries in answers.recommend_each() for item in ids_of(entries)]
    for listed in (own, ids_of(answers.recommend("a visitor", fallback="popular"))):
        share = np.mean([item.startswith("tinsel") for item in listed])
        assert share > 0.3 if is_season else share < 0.3
    terms = [reason.terms for reason in answers.explain("u1", "tinsel3").reasons]
    assert (sum(shares.get("season", 0) for shares in terms) > 0) == is_season
