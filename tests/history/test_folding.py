"""Facts against a plain reading of the rules, in any order and however often."""

import math

import numpy as np
import pytest

from cdlkeras import CDLError, Dataset
from cdlkeras.data.events.folding import with_facts
from cdlkeras.data.facts import Entries, Facts, Kind, LastTimes
from cdlkeras.data.history.merging import merged
from cdlkeras.data.times import moment

NOTHING = Entries(np.zeros(0, np.int64), np.zeros(0, np.float32), np.zeros(0), np.zeros(0, bool))
ITEMS = {"item": ["x", "y"], "title": ["red hat", "blue cap"]}


def plainly(facts):
    """One pair's weight and time, from (time, kind, weight)."""
    count = 0
    least = 0
    since = None
    dismissed = None
    more = 0
    for time, kind, weight in sorted(set(facts)):
        if kind >= Kind.UNDO:
            count = 0
            least = 0
            more = 0
            since = None
            dismissed = time if kind == Kind.DISLIKE else None
            continue
        since = time if since is None else since
        if kind == Kind.TOTAL:
            count = math.exp(weight - 1)
            least = 0
            more = 0
        elif kind == Kind.MORE:
            more += math.exp(weight - 1)
        else:
            least = max(least, math.exp(weight - 1))
    if since is None:
        return None if dismissed is None else (0, dismissed)
    return 1 + math.log(max(count, least) + more), since


@pytest.mark.parametrize("seed", range(30))
def test_any_order_and_any_repeats_give_the_plain_result(seed):
    rng = np.random.default_rng(seed)
    keys = rng.integers(6, size=40)
    times = rng.integers(12, size=40)
    kinds = rng.integers(5, size=40)
    weights = rng.integers(1, 4, 40) * (kinds < Kind.UNDO)
    facts = Facts.of(keys, times, kinds, weights, False, True)
    expected = {}
    for key in np.unique(keys):
        of_pair = keys == key
        result = plainly(zip(times[of_pair], kinds[of_pair], weights[of_pair], strict=True))
        if result:
            expected[key] = result

    entries = NOTHING
    known = Facts()
    shuffled_with_repeats = rng.permutation(np.append(np.arange(40), rng.integers(40, size=20)))
    for part in np.array_split(shuffled_with_repeats, rng.integers(1, 30)):
        entries, known = with_facts(entries, known, LastTimes(), facts.take(part))
    assert entries.keys.tolist() == list(expected)
    actual = np.column_stack([entries.weights, entries.times])
    np.testing.assert_allclose(actual, np.reshape(list(expected.values()), (-1, 2)), rtol=1e-6)


def export(*rows, **options):
    log = dict(zip(("item", "event", "time"), zip(*rows, strict=True), strict=False))
    return Dataset.from_files(log | {"user": ["u"] * len(rows)}, ITEMS, **options)


def standing(data):
    return data.liked_items(), data.dismissed.nnz, data.times is not None and data.times.tolist()


def test_of_two_exports_the_later_row_wins_in_either_order():
    like = export(("x", "like", 1), ("y", "like", 1))
    dislike = export(("x", "dislike", 2))
    again = export(("x", "like", 1), ("x", "like", 3))
    assert standing(merged(like, dislike)) == standing(merged(dislike, like)) == (["y"], 1, [1])
    assert standing(merged(again, dislike)) == standing(merged(dislike, again)) == (["x"], 0, [3])
    assert standing(merged(merged(again, dislike), like)) == (["x", "y"], 0, [3, 1])


def test_a_days_counts_are_added_once():
    first = export(("x", "play", 1), ("x", "play", 2), count_repeats=True)
    day = export(("x", "play", 5), ("y", "play", 6), ("y", "play", 7), count_repeats=True)
    once = merged(first, day, add_counts=True)
    with_the_day_again = merged(once, day, add_counts=True)
    with_the_first_again = merged(once, first, add_counts=True)
    for data in (once, with_the_day_again, with_the_first_again):
        assert data.likes.data == pytest.approx(1 + np.log([3, 2]))


def test_later_ordered_rows_come_after_the_earlier_ones():
    first, second = (export((item, "like"), ordered=True) for item in "yx")
    assert merged(first, second).order.tolist() == [1, 0]


@pytest.mark.parametrize(
    "given",
    [
        1705276800,
        1705276800_000,
        1705276800e6,
        "1705276800000",
        "2024-01-15",
        "2024-01-15T02:00+02:00",
        np.datetime64("2024-01-15"),
    ],
)
def test_a_moment_in_any_spelling(given):
    assert moment(given, 2e9) == 1705276800


@pytest.mark.parametrize(
    "given", ["soon", np.nan, np.inf, True, [1], np.datetime64("NaT"), 2.1e9, 1e30]
)
def test_what_is_no_moment_is_refused(given):
    with pytest.raises(CDLError, match="time"):
        moment(given, 2e9)
