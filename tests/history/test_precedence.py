"""Weak and firm events, and rows that repeat events, against a plain reading of the rules."""

import math

import numpy as np
import pandas as pd
import pytest

from cdlkeras import Dataset, Recommender
from cdlkeras.data.events.folding import bounded, distinct, folded
from cdlkeras.data.facts import Facts, Force, Kind
from cdlkeras.data.history.forgetting import after_fit
from cdlkeras.data.history.merging import merged
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.storage.changes import Change, Event
from tests.support import standing_after

pytestmark = pytest.mark.filterwarnings("ignore:.*far more rows")

DAY = 86_400
MIDNIGHT = 1_700_006_400
NOON = MIDNIGHT + DAY // 2 + 17
ITEMS = {"item_id": ["x", "y"], "title": ["red hat", "blue cap"]}
EVENTS = {
    "like": (Kind.LIKE, Force.FIRM),
    "purchase": (Kind.LIKE, Force.FIRM),
    "view": (Kind.LIKE, Force.WEAK),
    "dislike": (Kind.DISLIKE, Force.FIRM),
    "refund": (Kind.DISLIKE, Force.REFUND),
    "skip": (Kind.DISLIKE, Force.WEAK),
    "undo": (Kind.UNDO, Force.FIRM),
}
ODDS = [0.04, 0.16, 0.4, 0.05, 0.12, 0.18, 0.05]


def table(rows, **options):
    """Rows are (user, event, time), all of the item x. Someone else likes y."""
    frame = pd.DataFrame([("other", "like", 1e9), *rows], columns=["user_id", "event", "time"])
    frame["item_id"] = ["y"] + ["x"] * len(rows)
    if any(time is None for *_, time in rows):
        del frame["time"]
    return Dataset.from_files(frame, ITEMS, event_column="event", **options)


def serving(data):
    return Recommender.from_factors(data, *(np.ones((count, 2)) for count in data.likes.shape))


def tell(model, rows):
    events = [
        Event(user, "x", time, kind, float(kind == Kind.LIKE), force=force)
        for user, event, time in rows
        for kind, force in [EVENTS[event]]
    ]
    model.intake.make(lambda _: Change(events))


def standing(data):
    found = {}
    for matrix, is_like in ((data.likes, True), (data.dismissed, False)):
        found |= {data.user_ids[row]: is_like for row in matrix[:, [0]].nonzero()[0]}
    return found


def stories(seed, users=60):
    rng = np.random.default_rng(seed)
    names = {f"u{n}": rng.choice(list(EVENTS), rng.integers(1, 9), p=ODDS) for n in range(users)}
    rows = [
        (user, str(event), NOON + day * DAY)
        for user in names
        for day, event in enumerate(names[user])
    ]
    expected = {user: standing_after(events) for user, events in names.items()}
    return rows, {user: word for user, word in expected.items() if word is not None}, rng


@pytest.mark.parametrize(
    ("events", "is_liked"),
    [
        (["purchase"] * 20 + ["add_to_cart", "remove_from_cart"], True),
        (["play"] * 50 + ["skip"], True),
        (["purchase"] * 20 + ["refund"], True),
        (["like", "skip", "skip"], True),
        (["dislike", "purchase"], True),
        (["skip", "play"], True),
        (["play", "skip"], False),
        (["dislike", "view"], False),
        (["purchase", "refund", "view"], False),
        (["purchase", "refund"] * 2, False),
        (["purchase"] * 20 + ["dislike"], False),
    ],
)
@pytest.mark.parametrize("step", [DAY, 0, None], ids=["days", "one moment", "no times"])
def test_the_stories_that_a_shop_would_tell(events, is_liked, step):
    rows = [
        ("u", event, None if step is None else NOON + n * step) for n, event in enumerate(events)
    ]
    # At one moment the likes come first.
    is_tie = step == 0 and events[0] == "skip"
    assert standing(table(rows)) == {"u": is_liked and not is_tie}


@pytest.mark.parametrize("seed", range(8))
def test_any_mixture_of_exports_and_events_in_any_order_gives_the_plain_result(seed):
    rows, expected, rng = stories(seed)
    assert standing(table(rows)) == expected
    assert standing(table(rows, count_repeats=True)) == expected
    assert standing(table([(user, event, None) for user, event, _ in rows])) == expected

    # Each row goes by one of four ways, and some by a second way too.
    ways = rng.integers(4, size=(2, len(rows)))
    ways[1, rng.random(len(rows)) < 0.6] = -1
    parts = [[row for row, own in zip(rows, ways.T, strict=True) if way in own] for way in range(4)]
    # An export of nothing but firm events is summed up, and forgets the rows before a dislike.
    parts = [part + [(user, "view", 1e9) for user in {row[0] for row in part}] for part in parts]
    rows = [(f"u{n}", "view", 1e9) for n in range(60)] + rows
    model = serving(table(parts[0]))
    tell(model, [(user, event, time + 0.437 * (time > 1e9)) for user, event, time in parts[1]])
    model.update_users(table(parts[2]))
    assert standing(merged(after_fit(model.data), table(parts[3]))) == standing(table(rows))


@pytest.mark.parametrize("seed", range(20))
def test_forgetting_old_facts_leaves_each_pair_as_it_stands(seed):
    rng = np.random.default_rng(seed)
    odds = rng.dirichlet(np.full(len(EVENTS), 0.3))
    kinds, forces = np.array(list(EVENTS.values()))[rng.choice(len(EVENTS), 600, p=odds)].T
    weights = rng.integers(1, 4, 600) * (kinds == Kind.LIKE)
    facts = distinct(
        Facts.of(rng.integers(6, size=600), np.arange(600), kinds, weights, False, False, forces)
    )
    for whole, less in zip(folded(facts), folded(bounded(facts, 16)), strict=True):
        np.testing.assert_array_equal(whole, less)


def test_a_days_view_does_not_lighten_a_purchase():
    weights = {"events": {"purchase": 5, "view": 0.2, "like": 1}}
    with pytest.warns(UserWarning, match="no row has"):
        both = merged(
            table([("u", "purchase", NOON)], **weights),
            table([("u", "view", NOON + DAY)], **weights),
        )
    assert both.likes[1, 0] == 5


def test_refunds_are_weighed_against_all_of_an_exports_purchases():
    orders = {"user_id": ["u"] * 4, "item_id": ["x"] * 4, "time": NOON + DAY * np.arange(4)}
    model = serving(Dataset.from_files(orders, ITEMS))
    for day in range(4, 8):
        assert standing(model.data) == {"u": True}
        tell(model, [("u", "refund", NOON + day * DAY)])
    assert standing(model.data) == {"u": False}


def test_an_export_corrects_an_older_model_that_took_a_skip_for_a_dislike():
    old = table([("u", "purchase", NOON), ("u", "dislike", NOON + DAY)])
    assert standing(merged(old, table([("u", "purchase", NOON), ("u", "skip", NOON + DAY)])))["u"]


def purchases(data):
    return Occasions.in_data(data).purchase_counts(1)[-1]


@pytest.mark.parametrize(
    ("told", "exported", "count"),
    [
        ([NOON + 0.437], [NOON], 1),
        ([NOON + 0.7], [NOON + 1], 1),
        ([NOON], [NOON - 17], 1),
        ([NOON], [MIDNIGHT], 1),
        ([NOON, NOON + 3600], [MIDNIGHT], 2),
        ([NOON, NOON + DAY], [MIDNIGHT, MIDNIGHT + DAY], 2),
        ([NOON + DAY], [MIDNIGHT], 2),
        ([NOON + 0.4], [NOON, NOON + 2], 2),
        ([NOON + 2], [NOON, NOON + 2], 2),
        ([NOON + 30], [NOON], 2),
    ],
)
def test_a_row_that_repeats_an_event_less_exactly_is_that_event(told, exported, count):
    events = [("u", "purchase", time) for time in told]
    rows = table([("u", "purchase", time) for time in exported])
    events_first = serving(table([]))
    tell(events_first, events)
    export_first = serving(rows)
    tell(export_first, events)
    assert purchases(merged(events_first.data, rows)) == purchases(export_first.data) == count
    events_first.update_users(rows)
    events_first.merge_users("u", "account")
    assert purchases(events_first.data) == count


def test_a_days_refund_still_follows_the_purchase_that_was_also_an_event():
    model = serving(table([]))
    tell(model, [("u", "purchase", NOON)])
    day = table([("u", "purchase", MIDNIGHT), ("u", "refund", MIDNIGHT)])
    assert standing(merged(model.data, day)) == {"u": False}


def test_a_count_is_added_once_for_an_event_and_its_row():
    model = serving(table([]))
    model.update_user("u", "x", time=NOON + 0.4, add_counts=True)
    model.update_user("u", "x", time=NOON + DAY + 0.4, add_counts=True)
    night = merged(model.data, table([("u", "purchase", MIDNIGHT)]), add_counts=True)
    assert night.likes[1, 0] == pytest.approx(1 + math.log(2))


@pytest.mark.parametrize("export", ["whole", "the last month", "none"])
def test_a_count_of_purchases_outlasts_the_forgetting_of_their_times(export):
    data = table([])
    rows = []
    for week in range(9):
        model = serving(data)
        bought = [("u", "purchase", NOON + (7 * week + day) * DAY + 0.4) for day in range(7)]
        tell(model, bought)
        rows += [(user, event, time // DAY * DAY) for user, event, time in bought]
        exported = {"whole": rows, "the last month": rows[-30:], "none": []}[export]
        data = after_fit(merged(model.data, table(exported)))
        assert purchases(data) == 7 * (week + 1)
    assert len(data.ledger.facts.keys) + len(data.ledger.repeats.keys) < 40
    model = serving(data)
    tell(model, [("u", "dislike", NOON + 70 * DAY), ("u", "purchase", NOON + 71 * DAY)])
    assert purchases(model.data) == 1
