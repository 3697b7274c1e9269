"""A model that is trained once and then follows a real log, beside peers that follow it too."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks import linear, tasks
from benchmarks.harness import publish, publish_setup, remembered, with_best_in_bold
from benchmarks.sasrec import SASRec
from cdlkeras import CDL, Dataset
from cdlkeras.evaluation.streaming import HALF_LIVES, System, Visit, WithTrend
from cdlkeras.recommending.replay_evaluation import Replay

PAGE = "quality.md"
LOGS = ("travel", "courses", "movielens", "retail", "movietweetings")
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


@remembered
def replay_result(name: str) -> dict[str, float]:
    past, later = parts_of(name)
    model = CDL()
    model.fit(past, verbose=0)
    replay = Replay(model.fitted_state.recommender(), later, 20, {})
    count = len(replay.items)
    weights = linear.ease_of_likes(past, 200)
    bases: list[tuple[str, System]] = [
        ("EASE", FadedEase(weights, past, count, x)) for x in (0.5, 0.9)
    ]
    for visit in replay.earlier:
        for _, system in bases:
            system.tell(visit)
    trends = [replay.systems["trending", n] for n in range(len(HALF_LIVES))]
    for peer, system in [*bases, ("SASRec", SASRec(replay.earlier, count))]:
        system = Remembering(system)
        for own in (system, *(WithTrend(system, x, power) for x in trends for power in (0.25, 1))):
            replay.systems[peer, len(replay.systems)] = own
    return {system: own["ndcg@20"] for system, own in replay.results([20], _VISITS).items()}


@remembered
def order_result(ordered: bool) -> float:
    train, items, test = (
        tasks.path("splits", "beauty", f"{x}.csv") for x in ("train", "items", "test")
    )
    (model := CDL()).fit(Dataset.from_files(train, items, ordered=ordered), verbose=0)
    return model.evaluate(Dataset.from_files(test), 20)["ndcg@20"]


def run(options: Namespace) -> None:
    found = [replay_result(name) for name in LOGS]
    rows = {
        x: [own[x] for own in found]
        for x in ("trending", "sequential rules", "EASE", "SASRec", "cdlkeras")
    }
    publish(PAGE, "replay", ["NDCG@20", *LOGS], with_best_in_bold(rows))
    publish(
        PAGE,
        "order",
        ["NDCG@20", "without order", "`--ordered`"],
        [["beauty", order_result(False), order_result(True)]],
    )
    publish_setup(PAGE, "replay", name="replay-setup")
