"""`pin`, `boost`, `at_most` and `ranges`, alone and together; and `similar_users`."""

import shutil
from collections import Counter
from datetime import date

import numpy as np
import pytest

from cdlkeras import CDLError, Dataset
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.pipeline.ranges import in_range
from tests.serving.test_http import in_process, items
from tests.support import ids_of, rows_of

RULES = {
    "pin": {"phone7": 2},
    "boost": {"brand=Elm": 1.0},
    "at_most": {"brand": 3},
    "ranges": {"price": (10, 100)},
}


@pytest.fixture
def catalogue(tables):
    return tables[1].set_index("item_id")


def by_hand(store, catalogue, length):
    """Apply the other three rules to the whole boosted list, in the obvious way."""
    counts = Counter([catalogue.brand["phone7"]])
    listed = []
    for item in ids_of(store.recommend("u0", 80, boost=RULES["boost"])):
        brand = catalogue.brand[item]
        if item != "phone7" and 10 <= catalogue.price[item] <= 100 and counts[brand] < 3:
            counts[brand] += 1
            listed.append(item)
    listed.insert(1, "phone7")
    return listed[:length]


def test_all_rules_together_equal_the_obvious_way_on_every_page(store, catalogue):
    expected = by_hand(store, catalogue, 12)
    pages = [ids_of(store.recommend("u0", 4, offset=start, **RULES)) for start in (0, 4, 8)]
    assert [item for page in pages for item in page] == expected


def test_they_hold_with_diversity_and_through_the_index(store, catalogue):
    diverse = ids_of(store.recommend("u0", 8, diversity=0.5, **RULES))
    assert diverse[1] == "phone7"
    assert catalogue.brand[diverse].value_counts().max() <= 3
    assert catalogue.price[diverse].between(10, 100).all()
    expected = by_hand(store, catalogue, 8)
    store.build_index(recall=1)
    assert ids_of(store.recommend("u0", 8, **RULES)) == expected


def test_a_filter_or_a_dislike_beats_a_pin(store):
    pin = {"phone7": 1}
    assert "phone7" not in ids_of(store.recommend("u0", pin=pin, exclude="phone7"))
    assert "phone7" not in ids_of(store.recommend("u0", pin=pin, ranges={"price": (0, 20)}))
    store.update_user("u0", disliked="phone7")
    assert "phone7" not in ids_of(store.recommend("u0", pin=pin, include_seen=True))


def test_a_boost_is_in_the_spread_of_the_users_scores_and_can_bury(store, catalogue):
    plain = {entry.item_id: entry.score for entry in store.recommend("u0", 80)}
    item = next(iter(plain))
    (once,), (twice,) = (store.recommend("u0", only=item, boost={item: n}) for n in (1, 2))
    assert twice.score - plain[item] == pytest.approx(2 * (once.score - plain[item]), rel=1e-3)
    assert 0.3 < (once.score - plain[item]) / np.std(list(plain.values())) < 3
    buried = ids_of(store.recommend("u0", 20, boost={"brand=Elm": -20}))
    assert "Elm" not in set(catalogue.brand[buried])


def test_flags_and_routes_give_the_same_and_a_reason_names_the_rule(
    store, store_path, run, tmp_path
):
    expected = ids_of(store.recommend("u0", 6, **RULES))
    spelled = {"pin": "phone7=2", "boost": "brand=Elm=1", "at_most": "brand=3"}
    spelled["ranges"] = "price=10..100"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in spelled.items()]
    printed = run("recommend", store_path, "--user", "u0", "-k", 6, *flags)
    assert [row["item_id"] for row in rows_of(printed)] == expected

    with in_process(shutil.copy(store_path, tmp_path)) as client:
        reply = client.get("/users/u0/recommendations", params=spelled | {"k": 6, "reasons": True})
        assert items(reply) == expected
        assert reply.json()["items"][1]["reasons"][0]["title"] == "A rule pins it to place 2"
        by_user = client.post("/recommendations", json=RULES | {"user_ids": ["u0"], "k": 6}).json()
        assert [entry["item_id"] for entry in by_user["lists"][0]["items"]] == expected
        assert items(client.post("/goes-with", json={"item_ids": ["phone3"], "k": 1})) == ["case3"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"pin": {"phone7": 0}}, "pin"),
        ({"pin": {"nothing": 1}}, "Unknown item"),
        ({"at_most": {"colour": 1}}, "no column of categories"),
        ({"ranges": {"brand": (1, 2)}}, "no column of numbers"),
        ({"boost": {"brand=Elm": float("nan")}}, "boost"),
    ],
)
def test_a_bad_rule_is_refused(store, rule, message):
    with pytest.raises(CDLError, match=message):
        store.recommend("u0", **rule)


def test_similar_users_are_by_cosine_and_guarded_like_likes(plain, plain_path, tmp_path):
    users = plain.user_factors.numpy()
    users /= np.maximum(np.linalg.norm(users, axis=1, keepdims=True), 1e-12)
    nearest = plain.data.user_ids.take(np.argsort(-users @ users[0])[1:4])
    assert [user.user_id for user in plain.similar_users("u0", 3)] == nearest
    with in_process(shutil.copy(plain_path, tmp_path), private=True) as client:
        assert client.get("/users/u0/similar").status_code == 401
        reply = client.get("/users/u0/similar?k=3", headers={"Authorization": "Bearer secret"})
        assert [user["user_id"] for user in reply.json()["users"]] == nearest


@pytest.mark.parametrize(
    ("ends", "inside"),
    [
        ((2024, 2024), [1, 1, 0]),
        (("2024-03", "2024-03"), [1, 0, 0]),
        ((None, "2024-03-31"), [1, 0, 0]),
        ((None, "2024-03-31T12:00"), [0, 0, 0]),
        ((date(2024, 4, 1), None), [0, 1, 1]),
    ],
)
def test_a_range_of_dates_runs_to_the_end_of_what_it_names(ends, inside):
    dates = ["2024-03-31 18:00", "2024-04-01", "2025-01-01"]
    items = {"item": ["a", "b", "c"], "title": ["rye", "oats", "spelt"], "since": dates}
    content = Dataset.from_files({"user": ["u"], "item": ["a"]}, items).content
    assert in_range(Catalogue(content, "bag"), "since", *ends).tolist() == inside
