"""Replays a log: every system is asked before a visit, and is then told of it. With two peers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import pair_rows
from cdlkeras.evaluation import metrics
from cdlkeras.evaluation.top_k import NOTHING, best

HALF_LIVES = (0.0005, 0.005, 0.05)  # as shares of the training log
_WINDOW = 10


class Visit(NamedTuple):
    """One user's likes of one moment."""

    time: float
    user: str
    items: list[int]


class System(Protocol):
    """A recommender that scores every item for a user, and learns from each visit."""

    def scores(self, user: str) -> np.ndarray: ...
    def tell(self, visit: Visit) -> None: ...


def visits_in(data: Dataset, columns: np.ndarray, most: int | None = None) -> list[Visit]:
    """List the visits of the `most` latest likes, oldest first. `columns` renumbers the items."""
    times = np.fmax(History.of_likes(data).times, -np.inf)
    users = pair_rows(data.likes)
    order = np.lexsort((users, times))[-(most or len(users)) :]
    times = times[order]
    users = users[order]
    items = columns[data.likes.indices[order]].tolist()
    starts = np.flatnonzero((times[1:] != times[:-1]) | (users[1:] != users[:-1])) + 1
    return [
        Visit(float(times[start]), data.user_ids[users[start]], items[start:end])
        for start, end in pairwise([0, *starts.tolist(), len(items)])
    ]


class Trending:
    """Counts likes that fade. In place of shrinking the old ones, each new one is worth more."""

    def __init__(self, items: int, half_life: float) -> None:
        self._counts = np.zeros(items)
        self._growth = 2 ** (1 / max(half_life, 1))
        self._worth = 1.0

    def tell(self, visit: Visit) -> None:
        self._worth *= self._growth ** min(len(visit.items), 100)
        self._counts[visit.items] += self._worth
        if self._worth > 1e50:
            self._counts /= self._worth
            self._worth = 1.0

    def scores(self, user: str) -> np.ndarray:
        return self._counts / self._worth


class SequentialRules:
    """What came after the user's latest likes for other people (Ludewig and Jannach, 2018)."""

    def __init__(self, items: int) -> None:
        self._items = items
        self._rules: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        self._latest: dict[str, list[int]] = defaultdict(list)

    def tell(self, visit: Visit) -> None:
        latest = self._latest[visit.user]
        for steps, before in enumerate(reversed(latest), 1):
            for item in visit.items:
                self._rules[before][item] += 1 / steps / len(visit.items) ** 0.5
        latest[:] = [*latest, *visit.items][-_WINDOW:]

    def scores(self, user: str) -> np.ndarray:
        scores = np.zeros(self._items)
        for steps, before in enumerate(reversed(self._latest[user])):
            rules = self._rules.get(before)
            if rules:
                strengths = np.fromiter(rules.values(), float)
                scores[list(rules)] += 0.4**steps * strengths / strengths.sum() ** 0.5
        return scores


class WithTrend:
    """A system's scores times a power of a trend. Both are told of visits by someone else."""

    def __init__(self, system: System, trend: Trending, power: float) -> None:
        self._system = system
        self._trend = trend
        self._power = power

    def tell(self, visit: Visit) -> None:
        pass

    def scores(self, user: str) -> np.ndarray:
        scores = self._system.scores(user).clip(0)
        trend = self._trend.scores(user)
        return (scores + 0.01 * (scores.max() or 1)) * (trend + 0.01) ** self._power


def peers(past: Iterable[Visit], items: int, likes: int) -> dict[tuple[str, int], System]:
    """Make the peers, by name and variant, and tell them of the past."""
    trends = [Trending(items, share * likes) for share in HALF_LIVES]
    rules = SequentialRules(items)
    for visit in past:
        rules.tell(visit)
        for trend in trends:
            trend.tell(visit)
    with_trends = [WithTrend(rules, trend, power) for trend in trends for power in (0.25, 1)]
    variants: dict[str, Sequence[System]] = {
        "trending": trends,
        "sequential rules": [rules, *with_trends],
    }
    return {
        (name, number): system
        for name, systems in variants.items()
        for number, system in enumerate(systems)
    }


class Replayed(NamedTuple):
    """The user of each scored visit; and by system, its best variant's metrics for each."""

    users: list[str]
    metrics: dict[str, dict[str, np.ndarray]]


def replayed(
    systems: Mapping[tuple[str, int], System],
    visits: Sequence[Visit],
    seen: Mapping[str, set[int]],
    known: np.ndarray,
    cutoffs: Sequence[int],
    most: int,
) -> Replayed:
    """Measure each system.

    An item that is not `known` joins with its first like, which is not scored. At `most` so many
    visits are.
    """
    scored_visits = set(np.random.default_rng(0).permutation(len(visits))[:most].tolist())
    known = known.copy()
    hits = []  # for each scored visit, [systems, ranks]
    relevant = []
    users = []
    for number, visit in enumerate(visits):
        seen_by_user = seen[visit.user]
        wanted = [item for item in visit.items if known[item] and item not in seen_by_user]
        if wanted and number in scored_visits:
            scores = np.array(
                [system.scores(visit.user) for system in systems.values()], np.float32
            )
            scores[:, ~known] = -np.inf
            scores[:, list(seen_by_user)] = -np.inf
            rows, _ = best(scores, max(cutoffs))
            hits.append(np.isin(rows, wanted) & (rows != NOTHING))
            relevant.append(len(wanted))
            users.append(visit.user)
        for system in systems.values():
            system.tell(visit)
        known[visit.items] = True
        seen_by_user.update(visit.items)
    if not relevant:
        return Replayed([], {})
    names = [name for name, _ in systems]
    best_variants = _of_best_variants(names, np.stack(hits, axis=1), np.array(relevant), cutoffs)
    return Replayed(users, best_variants)


def _of_best_variants(
    names: list[str], hits: np.ndarray, relevant: np.ndarray, cutoffs: Sequence[int]
) -> dict[str, dict[str, np.ndarray]]:
    """Keep for each name the metrics with the best NDCG. `hits` is `[systems, visits, ranks]`."""
    deciding = f"ndcg@{cutoffs[0]}"
    results: dict[str, dict[str, np.ndarray]] = {}
    for name, system_hits in zip(names, hits, strict=True):
        by_visit = metrics.per_user(system_hits, relevant, cutoffs)
        del by_visit[f"map@{metrics.MAP_CUTOFF}"]  # which would need far longer lists
        if name not in results or by_visit[deciding].sum() > results[name][deciding].sum():
            results[name] = by_visit
    return results
