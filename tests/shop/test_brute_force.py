"""Every combination of controls, with and without the index, against a slow and obvious version."""

import itertools
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from cdlkeras import Dataset, Recommender
from cdlkeras.recommending.pipeline import reranking
from tests.support import BRANDS, ids_of

OPTIONS = {
    "ranges": {"price": (10, 60)},
    "tags": ["brand=Alder", "brand=Rare"],
    "at_most": {"brand": 2},
    "diversity": 0.4,
    "new_share": 0.3,
    "boost": {"brand=Rare": -2.0, "p5": 3.0},
    "pin": {"p1": 2, "p2": 40},
    "offset": 3,
}
COMBINATIONS = [
    dict(chosen)
    for size in range(len(OPTIONS) + 1)
    for chosen in itertools.combinations(OPTIONS.items(), size)
]
USERS = ["u0", "u1"]


def generated_shop(count, users=20):
    """Random vectors. One brand has few items, so a list that needs it has to look far down."""
    rng = np.random.default_rng(0)
    items = pd.DataFrame(
        {
            "item_id": [f"p{n}" for n in range(count)],
            "title": "tin",
            "brand": np.where(
                np.arange(count) % (count // 3) == 9, "Rare", rng.choice(BRANDS, count)
            ),
            "price": rng.integers(1, 101, count),
        }
    )
    likes = {"user_id": [f"u{n % users}" for n in range(10 * users)]}
    likes["item_id"] = list(rng.choice(items.item_id, 10 * users))
    data = Dataset.from_files(likes, items, category_columns=["brand"], number_columns=["price"])
    vectors = rng.normal(size=(count, 8))
    answers = Recommender.from_factors(data, rng.normal(size=(users, 8)), vectors)
    with answers.reading() as state:
        state.items.weights.array[::5, -1] = 1  # a fifth of the items count as new
    return answers, items.set_index("item_id").assign(vector=list(vectors))


def slowly_diverse(ranking, scores, items, diversity):
    ordered = []
    for start in range(0, len(ranking), 100):
        pool = ranking[start : start + 100]
        own = scores[pool].to_numpy()
        directions = np.stack(items.vector[pool])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        penalties = np.log(1 - (directions @ directions.T).clip(0, 0.999) ** 6)
        relevance = np.log((own - own.min()) / max(np.ptp(own), 1e-12) + 0.05)
        picks = []
        while len(picks) < len(pool):
            worth = (1 - diversity + 1e-6) * relevance + diversity * penalties[picks].sum(axis=0)
            worth[picks] = -np.inf
            picks.append(int(worth.argmax()))
        ordered += [pool[pick] for pick in picks]
    return ordered


def slow_list(scores, items, k, controls):
    """`scores` has every unseen item's, with its boost."""
    items = items.loc[scores.index]
    if "ranges" in controls:
        items = items[items.price.between(*controls["ranges"]["price"])]
    if "tags" in controls:
        items = items[("brand=" + items.brand).isin(controls["tags"])]
    pins = {item: place for item, place in controls.get("pin", {}).items() if item in items.index}
    ranking = scores[items.index].sort_values(ascending=False).index
    ranking = [item for item in ranking if item not in pins]

    share = controls.get("new_share", 0)
    old = [item for item in ranking if not share or int(item[1:]) % 5]
    new = [item for item in ranking if share and not int(item[1:]) % 5]
    if "diversity" in controls:
        old, new = (slowly_diverse(one, scores, items, controls["diversity"]) for one in (old, new))
    mixed = []
    for slot in range(len(ranking)):
        is_for_new = int((slot + 1) * share + 0.5 + 1e-9) > int(slot * share + 0.5 + 1e-9)
        mixed.append((new if (is_for_new and new) or not old else old).pop(0))

    brands = items.brand.to_dict()
    counts = Counter(brands[item] for item in pins)
    listed = []
    for item in mixed:
        if counts[brands[item]] < controls.get("at_most", {}).get("brand", np.inf):
            counts[brands[item]] += 1
            listed.append(item)
    for item, place in sorted(pins.items(), key=lambda pin: pin[1]):
        listed.insert(place - 1, item)
    return listed[controls.get("offset", 0) :][:k]


@pytest.fixture(scope="module")
def expected():
    answers, items = generated_shop(700)

    def scores_of(user, boost):
        entries = answers.recommend(user, len(items), boost=boost)
        return pd.Series({entry.item_id: entry.score for entry in entries})

    boosts = (None, OPTIONS["boost"])
    scores = {(user, bool(boost)): scores_of(user, boost) for user in USERS for boost in boosts}
    return [
        [slow_list(scores[user, "boost" in controls], items, 12, controls) for user in USERS]
        for controls in COMBINATIONS
    ]


@pytest.mark.parametrize("with_index", [False, True])
def test_every_combination_of_controls_gives_the_slow_list(expected, with_index, monkeypatch):
    answers, _ = generated_shop(700)
    if with_index:
        answers.build_index()
        answers.find_best._probes = 700  # all cells, so that its lists are exact
        monkeypatch.setattr("cdlkeras.recommending.pipeline.index._LONGEST", 1)
    for controls, lists in zip(COMBINATIONS, expected, strict=True):
        assert list(map(ids_of, answers.recommend(USERS, 12, **controls))) == lists, controls


@pytest.mark.parametrize("with_index", [False, True])
def test_a_list_that_runs_short_is_just_short(with_index):
    answers, items = generated_shop(4000)
    if with_index:
        answers.build_index()
    cheap = {"price": (10, 20)}
    assert answers.recommend("u1", ranges=cheap, offset=500) == []
    assert len(answers.recommend("u1", 150, ranges=cheap, offset=400)) < 100
    assert len(answers.recommend("u1", tags="brand=Alder", at_most={"brand": 2})) == 2
    listed = ids_of(answers.recommend("u1", at_most={"brand": 1}))
    assert sorted(items.brand[listed]) == sorted([*BRANDS, "Rare"])


def test_a_limit_that_cannot_be_filled_makes_only_a_few_pools_diverse(monkeypatch):
    answers, _ = generated_shop(20_000)
    pools = []
    diverse_order = reranking.diverse_order
    monkeypatch.setattr(
        reranking, "diverse_order", lambda *given: pools.append(1) or diverse_order(*given)
    )
    assert len(answers.recommend("u1", at_most={"brand": 1}, diversity=0.3)) == 5
    assert len(pools) <= 5


def test_its_memory_does_not_grow_with_the_users():
    answers, _ = generated_shop(20_000, users=400)

    def peak(**controls):
        tracemalloc.start()
        answers.recommend(answers.data.user_ids, boost={"brand=Rare": -9}, **controls)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(at_most={"brand": 1}) < 1.5 * peak()


def test_the_fallback_needs_no_user():
    answers, _ = generated_shop(30, users=1)
    answers.remove_users("u0")
    nobody_left = Recommender(answers.snapshot()[1])
    assert len(nobody_left.recommend("a visitor", 3, fallback="popular")) == 3


def test_a_range_may_end_in_a_number_that_no_float_holds():
    answers, _ = generated_shop(30)
    assert answers.recommend("u1", ranges={"price": (10**400, None)}) == []
    assert answers.recommend("u1", ranges={"price": (-(10**400), 10**400)}) == answers.recommend(
        "u1"
    )
