"""A customer's next order and the rest of a cart, and what rules and reasons cost."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks import tasks
from benchmarks.harness import remembered
from benchmarks.results import publish, publish_contest, publish_setup
from cdlkeras import CDL, Dataset
from cdlkeras.serving.http import list_routes, schemas

LENGTH = 20
TIMED_USERS = 500


class Question(NamedTuple):
    user: str
    cart: list[str]
    wanted: set[str]


@cache
def lines(name: str) -> pd.DataFrame:
    return pd.read_csv(
        tasks.path("baskets", "retail", name), dtype={"user_id": str, "item_id": str}
    )


@cache
def questions(with_cart: bool) -> list[Question]:
    """Ask for each customer's whole next order, or for one random half of it from the other."""
    rng = np.random.default_rng(0)
    sold = set(lines("train.csv.gz").item_id)
    asked = []
    for user, order in lines("test.csv").groupby("user_id").item_id.agg(set).items():
        known = sorted(order & sold)
        if not with_cart:
            asked.append(Question(user, [], order))
        elif len(known) > 1:
            cart = rng.permutation(known)[: len(known) // 2].tolist()
            asked.append(Question(user, cart, order - set(cart)))
    return asked


def ndcg(answer: Callable[[Question], list[str]], with_cart: bool) -> float:
    discounts = 1 / np.log2(np.arange(LENGTH) + 2)
    gains = [
        discounts[np.flatnonzero([item in asked.wanted for item in answer(asked)])].sum()
        / discounts[: len(asked.wanted)].sum()
        for asked in questions(with_cart)
    ]
    return float(np.mean(gains))


@remembered
def shop_peer_results() -> dict[str, list[Any]]:
    """Score simple rules, each at the best of its few settings on the test itself."""
    train = lines("train.csv.gz")
    rows, users = pd.factorize(train.user_id)
    columns, items = pd.factorize(train.item_id)
    days = (train.time.max() - train.time).to_numpy() / 86_400
    trend = np.bincount(columns, 0.5 ** (days / 14))
    orders = sp.csr_array((np.ones(len(train)), (pd.factorize(train.order_id)[0], columns)))
    scaled = orders @ sp.diags_array(np.bincount(columns) ** -0.5)
    together = (scaled.T @ scaled).power(2).tocsr()

    def judged(
        with_cart: bool, half_life: float, own: float, trending: float, near: float
    ) -> float:
        bought = sp.csr_array((0.5 ** (days / half_life), (rows, columns)))

        def answer(asked: Question) -> list[str]:
            cart = items.get_indexer(asked.cart)
            ties = together[cart].sum(axis=0)
            ties[cart] = 0
            scores = own * bought[[users.get_loc(asked.user)]].toarray()[0]
            scores += trending * trend / trend.max() + near * ties / max(ties.max(), 1e-9)
            scores[cart] = -np.inf
            return items[np.argsort(-scores)[:LENGTH]].tolist()

        return ndcg(answer, with_cart)

    mixes = list(product((30, 90, 270), [1], (0.3, 1, 2)))
    return {
        "the customer's own most bought": [judged(cart, 1e9, 1, 0.5, 0) for cart in (False, True)],
        "bought together": ["", judged(True, 1e9, 0, 0, 1)],
        "own faded purchases, the trend and bought together": [
            max(judged(False, *mix, 0) for mix in mixes),
            max(judged(True, *mix, near) for mix in mixes for near in (0.3, 1, 3)),
        ],
    }


def trained(seed: int) -> CDL:
    items = lines("items.csv")
    # A generated column, for the rules to go by.
    items = items.assign(shelf=[f"shelf {number % 30}" for number in range(len(items))])
    model = CDL(seed=seed)
    model.fit(Dataset.from_files(lines("train.csv.gz"), items), verbose=0)
    return model


@remembered
def shop_result(seed: int) -> list[float]:
    model = CDL(seed=seed)
    model.fit(Dataset.from_files(lines("train.csv.gz"), lines("items.csv")), verbose=0)

    def answer(asked: Question) -> list[str]:
        listed = model.recommend(asked.user, LENGTH, cart=asked.cart, include_seen=True)
        return [entry.item_id for entry in listed]

    return [ndcg(answer, with_cart) for with_cart in (False, True)]


@remembered
def control_times() -> dict[str, float]:
    """Time what the server does for one user's top 10, taking turns between the kinds of list."""
    answers = trained(seed=0).fitted_state.recommender()
    rules = {
        "pin": {answers.data.item_ids[5]: 2},
        "boost": {"shelf=shelf 3": 1.0},
        "at_most": {"shelf": 2},
        "ranges": {"price": (0.5, 10)},
    }
    kinds: dict[str, dict[str, Any]] = {
        "plain": {},
        "with all four rules": rules,
        "with reasons": {"reasons": True},
        "with `include_seen`": {"include_seen": True},
        "with a cart of five": {"cart": list(answers.data.item_ids[:5])},
    }
    seconds: dict[str, list[float]] = {name: [] for name in kinds}
    for user in answers.data.user_ids[:TIMED_USERS]:
        for name, fields in kinds.items():
            start = time.perf_counter()
            list_routes.for_users(
                answers, schemas.UserControls(**fields), [list_routes.Asker(user, ())]
            )
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.mean(values[1:])) for name, values in seconds.items()}


def run(options: Namespace) -> None:
    ours = np.mean([shop_result(seed) for seed in range(options.seeds)], axis=0).tolist()
    rows = shop_peer_results() | {"cdlkeras, defaults": ours}
    publish_contest(
        "quality.md", "orders", ["NDCG@20 among all items", "next order", "rest of a cart"], rows
    )
    times = control_times()
    plain = times.pop("plain")
    rows = [["plain", f"{1000 * plain:.2f} ms"]]
    rows += [[name, f"{seconds / plain:.1f} times that"] for name, seconds in times.items()]
    publish("speed.md", "controls", ["one user's top 10", "takes"], rows)
    publish_setup("quality.md", f"shop --seeds {options.seeds}", name="orders-setup")
    publish_setup("speed.md", "shop", name="controls-setup")
