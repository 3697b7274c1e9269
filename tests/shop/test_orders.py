"""Buying again, carts, and what is remembered of repeats."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from cdlkeras import CDLError, Dataset
from cdlkeras.data.events import folding
from cdlkeras.data.facts import Facts, Kind, pair_keys
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.features import carts
from cdlkeras.features.query import Query
from tests.shop.conftest import DAY, START
from tests.support import ids_of, small_model

USERS = [f"u{n}" for n in range(50)]


def bought_by(tables, user, kind):
    orders = tables[0]
    return set(orders.item_id[(orders.user_id == user) & orders.item_id.str.startswith(kind)])


def test_milk_is_offered_again_and_a_sofa_is_not(store, tables):
    lists = [ids_of(entries) for entries in store.recommend(USERS, 3, include_seen=True)]
    firsts = [{top[0]} == bought_by(tables, u, "milk") for u, top in zip(USERS, lists, strict=True)]
    sofas = [set(top) & bought_by(tables, u, "sofa") for u, top in zip(USERS, lists, strict=True)]
    assert np.mean(firsts) > 0.9
    assert np.mean(list(map(bool, sofas))) < 0.1
    assert not set(ids_of(store.recommend("u0", 80))) & bought_by(tables, "u0", "")


def test_the_reason_says_how_often_and_the_shares_add_up(store):
    best = store.recommend("u0", 1, include_seen=True)[0]
    why = store.explain("u0", best.item_id, include_seen=True)
    assert why.score == pytest.approx(best.score, abs=1e-4)
    assert why.reasons[0].title == "Buying again: bought 5 times"
    remainder = store.explain("u1", best.item_id, include_seen=True).remainder
    assert why.remainder == pytest.approx(remainder, abs=1e-3)


def test_a_phone_gets_its_case_and_its_alternatives_stay_phones(store):
    assert ids_of(store.goes_with("phone3", 1)) == ["case3"]
    listed = ids_of(store.recommend("u0", 80, cart=["phone3"], include_seen=True))
    assert "case3" in listed[:2]
    assert "phone3" not in listed
    store.add_items("phone99", "phone model3")
    assert any(item.startswith("case") for item in ids_of(store.goes_with("phone99", 5)))


def test_likeness_to_the_users_own_orders_is_the_root_of_their_squared_cosines(store):
    rng = np.random.default_rng(0)
    orders = {(user, day): {*rng.choice(8, 4)} for user in range(3) for day in range(5)}
    in_cart = [{0, 1}, {2, 3, 4}, {7}]
    rows = sorted((user, item, day) for (user, day), items in orders.items() for item in items)
    users, items, days = map(np.array, zip(*rows, strict=True))
    ones = np.ones(len(rows))
    occasions = Occasions(pair_keys(users, items), START + days, ones, days < 0, 0 * ones)

    def squared_cosine(user, order):
        return len(order & in_cart[user]) ** 2 / len(order) / len(in_cart[user])

    expected = [
        sum(squared_cosine(user, orders[user, day]) for u, i, day in rows if (u, i) == (user, item))
        for user, item in sorted({row[:2] for row in rows})
    ]
    with store.reading() as state:
        query = Query(
            state.store,
            state.history_of(np.arange(3)),
            np.zeros((3, 1)),
            carts=[np.array(sorted(cart)) for cart in in_cart],
            include_seen=True,
            occasions=lambda: occasions,
        )
        likeness = carts.OF_OWN_ORDERS.value(carts.OF_OWN_ORDERS.pairs(query))
    np.testing.assert_allclose(likeness**2, expected, rtol=1e-5)


def test_a_customers_usual_order_is_finished_and_the_reason_says_so():
    """Each generated customer has two usual orders, of products that go with nothing else."""
    rng = np.random.default_rng(0)
    usual = {f"u{user}": rng.choice(80, (2, 4), replace=False) for user in range(200)}
    rows = [
        (user, f"p{item}", START + DAY * day + second)
        for user, both in usual.items()
        for day, second in zip(range(10), rng.integers(DAY, size=10), strict=True)
        for item in both[rng.integers(2)]
    ]
    items = {"item": [f"p{n}" for n in range(80)], "title": [f"tin x{n}" for n in range(80)]}
    model = small_model(calibrate=True)
    orders = pd.DataFrame(rows, columns=["user", "item", "time"])
    model.fit(Dataset.from_files(orders, items), epochs=2, verbose=0)

    finished = []
    for user in USERS:
        first, *rest = (f"p{item}" for item in usual[user][0])
        listed = model.recommend(user, 3, cart=[first], include_seen=True)
        finished.append(set(ids_of(listed)) == set(rest))
    assert np.mean(finished) > 0.9
    why = model.explain(user, listed[0].item_id, cart=[first], include_seen=True)
    assert why.score == pytest.approx(listed[0].score, abs=1e-4)
    assert "It was in an earlier order like this cart" in [reason.title for reason in why.reasons]


def test_an_orders_id_is_enough_without_times(tables):
    model = small_model()
    model.fit(Dataset.from_files(tables[0].drop(columns="time"), tables[1]), epochs=1, verbose=0)
    assert ids_of(model.goes_with("phone3", 1)) == ["case3"]


def test_a_model_without_orders_says_so(answers):
    with pytest.raises(CDLError, match="--order-column"):
        answers.goes_with("b1")


def test_the_export_scores_a_bought_item_as_the_recommender_does(store, tables, tmp_path):
    items = sorted(bought_by(tables, "u0", ""))
    store.export(tmp_path / "export")
    exported = tf.saved_model.load(str(tmp_path / "export"))
    pairs = {"user_id": tf.constant(["u0"] * len(items)), "item_id": tf.constant(items)}
    scores = exported.signatures["score"](**pairs)["score"]
    np.testing.assert_allclose(scores, store.score("u0", items), atol=1e-4)


def test_nothing_after_the_cut_reaches_training():
    rows = [("ann", "a", "view", 1), ("ann", "b", "view", 1), ("ann", "c", "view", 1)]
    later = [("ann", "a", "purchase", 9), ("ann", "b", "view", 9), ("ann", "c", "dislike", 9)]

    def read(rows):
        table = pd.DataFrame(rows, columns=["user_id", "item_id", "event", "time"])
        table["time"] = START + DAY * table.time
        return Dataset.from_files(table, events={"view": 0.2}, count_repeats=True)

    train, test = read([*rows, *later, ("ann", "d", "view", 9)]).split(by="time", at="2023-11-20")
    assert train.likes.toarray()[0].tolist() == [*read(rows).likes.toarray()[0], 0]
    assert not train.dismissed.nnz
    assert test.liked_items() == ["d"]


def test_next_orders_are_scored_with_repeats_and_first_purchases_apart(tables):
    train, test = Dataset.from_files(*tables).split(by="time", at=START + 80 * DAY)
    model = small_model(calibrate=True)
    model.fit(train, epochs=2, verbose=0)
    metrics = model.fitted_state.recommender().evaluate(test, 5, next_order=True)
    assert metrics["repeats/recall@5"] > 0.7 > metrics["first purchases/recall@5"] > 0


FACT = st.tuples(
    st.integers(0, 1), st.sampled_from(list(Kind)), st.sampled_from([1.0, 2.0]), st.booleans()
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(FACT, min_size=1, max_size=25))
def test_forgetting_old_facts_leaves_each_pair_as_it_stands(rows):
    keys, kinds, weights, exported = map(np.array, zip(*rows, strict=True))
    weights = weights * (kinds < Kind.UNDO)
    times = START + 1 + 600 * np.arange(len(rows))  # so that no row repeats an event
    facts = Facts.of(keys, times, kinds, weights, exported, False)
    facts = facts.take(np.argsort(keys, kind="stable"))
    before = folding.folded(facts)
    after = folding.folded(folding.bounded(facts, 2))
    for whole, bounded in zip(before, after, strict=True):
        np.testing.assert_allclose(bounded, whole, rtol=1e-5)


def test_repeat_views_do_not_grow_what_is_kept():
    views = Facts.of(np.zeros(500, np.int64), START + np.arange(500), Kind.LIKE, 1, False, False)
    assert len(folding.bounded(views, 16).keys) <= 17
