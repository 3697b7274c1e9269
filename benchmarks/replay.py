"""A model that is trained once and then follows a real log, beside peers that follow it too."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks import linear, tasks
from benchmarks.backtest import LEADS
from benchmarks.harness import remembered
from benchmarks.results import publish, publish_contest, publish_setup
from cdlkeras import CDL, Dataset
from cdlkeras.evaluation.streaming import HALF_LIVES, System, Visit, WithTrend
from cdlkeras.evaluation.verdict import Ratio
from cdlkeras.recommending.replay_evaluation import Replay

PAGE = "quality.md"
_PEERS = ("trending", "sequential rules", "EASE")
_VISITS = 4000


def parts_of(name: str) -> tuple[Dataset, Dataset]:
    """The first nine tenths, with only their own items; and the rest."""
    likes, items = (
        pd.read_csv(tasks.path("logs", name, f"{x}.csv"), dtype={"user_id": str, "item_id": str})
        for x in ("likes", "items")
    )
    likes = likes.sort_values("time", kind="stable").drop_duplicates(["user_id", "item_id"])
    past = likes.time <= likes.time.iloc[len(likes) * 9 // 10]
    first, second = (
        Dataset.from_files(
            own, items[items.item_id.isin(own.item_id)].sort_values("item_id"), text_columns="text"
        )
        for own in (likes[past], likes[~past])
    )
    return first, second


class FadedEase:
    """EASE's weights, from the user's likes as they fade with each visit."""

    def __init__(
        self, weights: Callable[[sp.csr_array], np.ndarray], past: Dataset, items: int, fade: float
    ) -> None:
        self._weights = weights
        self._known = len(past.item_ids)
        self._items = items
        self._fade = fade
        self._visits: dict[str, list[list[int]]] = defaultdict(list)

    def tell(self, visit: Visit) -> None:
        self._visits[visit.user].append([item for item in visit.items if item < self._known])

    def scores(self, user: str) -> np.ndarray:
        likes = np.zeros((1, self._known), np.float32)
        for age, items in enumerate(self._visits[user][:-31:-1]):
            likes[0, items] = self._fade**age
        return np.pad(self._weights(sp.csr_array(likes))[0], (0, self._items - self._known))


class Remembering:
    """Several variants ask one system the same question."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.scores = lru_cache(1)(system.scores)

    def tell(self, visit: Visit) -> None:
        self._system.tell(visit)
        self.scores.cache_clear()


def _add_ease(replay: Replay, past: Dataset) -> None:
    """Add EASE's variants: at two rates of fading, each alone and times a power of each trend."""
    weights = linear.ease_of_likes(past, 200)
    trends = [replay.systems["trending", number] for number in range(len(HALF_LIVES))]
    for fade in (0.5, 0.9):
        ease = Remembering(FadedEase(weights, past, len(replay.items), fade))
        for visit in replay.earlier:
            ease.tell(visit)
        with_trends = [WithTrend(ease, trend, power) for trend in trends for power in (0.25, 1)]
        for variant in (ease, *with_trends):
            replay.systems["EASE", len(replay.systems)] = variant


@remembered
def replay_lead(name: str) -> dict[str, Any]:
    """Each system's NDCG, and a row that compares ours with the best of the others."""
    past, later = parts_of(name)
    model = CDL()
    model.fit(past, verbose=0)
    replay = Replay(model.fitted_state.recommender(), later, 20, {})
    _add_ease(replay, past)
    users, metrics = replay.results([20], _VISITS)

    ndcgs = {system: own["ndcg@20"] for system, own in metrics.items()}
    means = {system: float(values.mean()) for system, values in ndcgs.items()}
    best = max(_PEERS, key=means.__getitem__)
    ratio = Ratio.of(ndcgs["cdlkeras"], ndcgs[best], np.array(users))
    lead = [name, f"{len(users):,}", means["cdlkeras"], best, means[best]]
    return {"means": means, "lead": [*lead, ratio.as_json(), ratio.verdict]}


@remembered
def order_result(ordered: bool) -> float:
    train, items, test = (
        tasks.path("splits", "beauty", f"{name}.csv") for name in ("train", "items", "test")
    )
    model = CDL()
    model.fit(Dataset.from_files(train, items, ordered=ordered), verbose=0)
    return model.evaluate(Dataset.from_files(test), 20)["ndcg@20"]


def run(options: Namespace) -> None:
    found = [replay_lead(name) for name in tasks.LOGS]
    rows = {system: [one["means"][system] for one in found] for system in (*_PEERS, "cdlkeras")}
    publish_contest(PAGE, "replay", ["NDCG@20", *tasks.LOGS], rows)
    publish(PAGE, "replay-leads", LEADS, [one["lead"] for one in found])

    row = ["beauty", order_result(False), order_result(True)]
    publish(PAGE, "order", ["NDCG@20", "without order", "`--ordered`"], [row])
    publish_setup(PAGE, "replay", name="replay-setup")
