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
from cdlkeras.evaluation.ranking import NOTHING, best

HALF_LIVES = (0.0005, 0.005, 0.05)  # as shares of the training log
_WINDOW = 10


class Visit(NamedTuple):
    """One user's likes of one moment."""

    time: float
    user: str
    items: list[int]


class System(Protocol):
    def scores(self, user: str) -> np.ndarray: ...
    def tell(self, visit: Visit) -> None: ...


def visits_in(data: Dataset, columns: np.ndarray, most: int | None = None) -> list[Visit]:
    """Oldest first; of `most` likes, the latest. `columns` renumbers the items."""
    times, users = np.fmax(History.of_likes(data).times, -np.inf), pair_rows(data.likes)
    order = np.lexsort((users, times))[-(most or len(users)) :]
    times, users, items = times[order], users[order], columns[data.likes.indices[order]].tolist()
    starts = np.flatnonzero((times[1:] != times[:-1]) | (users[1:] != users[:-1])) + 1
    bounds = pairwise([0, *starts.tolist(), len(items)])
    return [Visit(float(times[a]), data.user_ids[users[a]], items[a:b]) for a, b in bounds]


class Trending:
    """Likes that fade with each later one."""

    def __init__(self, items: int, half_life: float) -> None:
        self._counts, self._growth, self._worth = np.zeros(items), 2 ** (1 / max(half_life, 1)), 1.0

    def tell(self, visit: Visit) -> None:
        self._worth *= self._growth ** min(len(visit.items), 100)
        self._counts[visit.items] += self._worth
        if self._worth > 1e50:
            self._counts, self._worth = self._counts / self._worth, 1.0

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
            if rules := self._rules.get(before):
                own = np.fromiter(rules.values(), float)
                scores[list(rules)] += 0.4**steps * own / own.sum() ** 0.5
        return scores


class WithTrend:
    """A system's scores times a power of a trend. Both are told of visits by someone else."""

    def __init__(self, system: System, trend: Trending, power: float) -> None:
        self._system, self._trend, self._power = system, trend, power

    def tell(self, visit: Visit) -> None:
        pass

    def scores(self, user: str) -> np.ndarray:
        own, trend = self._system.scores(user).clip(0), self._trend.scores(user)
        return (own + 0.01 * (own.max() or 1)) * (trend + 0.01) ** self._power


def peers(past: Iterable[Visit], items: int, likes: int) -> dict[tuple[str, int], System]:
    """By name and variant, after they were told of the past."""
    trends, rules = [Trending(items, share * likes) for share in HALF_LIVES], SequentialRules(items)
    for visit in past:
        rules.tell(visit)
        for trend in trends:
            trend.tell(visit)
    found: dict[tuple[str, int], System] = {("trending", n): x for n, x in enumerate(trends)}
    variants: list[System] = [
        rules,
        *(WithTrend(rules, x, power) for x in trends for power in (0.25, 1)),
    ]
    return found | {("sequential rules", n): own for n, own in enumerate(variants)}


def replayed(
    systems: Mapping[tuple[str, int], System],
    visits: Sequence[Visit],
    seen: Mapping[str, set[int]],
    known: np.ndarray,
    cutoffs: Sequence[int],
    most: int,
) -> dict[str, dict[str, float]]:
    """Each system's metrics; of its variants, those of the best, and the number of `visits`.

    An item that is not `known` joins with its first like, which is not scored. At `most` so many
    visits are.
    """
    scored = set(np.random.default_rng(0).permutation(len(visits))[:most].tolist())
    hits: dict[tuple[str, int], list[np.ndarray]] = {name: [] for name in systems}
    known, relevant = known.copy(), []
    for number, visit in enumerate(visits):
        own = seen[visit.user]
        if number in scored and (wanted := [x for x in visit.items if known[x] and x not in own]):
            scores = np.array(
                [system.scores(visit.user) for system in systems.values()], np.float32
            )
            scores[:, ~known] = scores[:, list(own)] = -np.inf
            rows = best(scores, max(cutoffs))[0]
            for found, hit in zip(
                hits.values(), np.isin(rows, wanted) & (rows != NOTHING), strict=True
            ):
                found.append(hit)
            relevant.append(len(wanted))
        for system in systems.values():
            system.tell(visit)
        known[visit.items] = True
        own.update(visit.items)

    results: dict[str, dict[str, float]] = {}
    for (name, _), found in hits.items() if relevant else ():
        per_visit = metrics.per_user(np.array(found), np.array(relevant), cutoffs)
        means = {x: float(own.mean()) for x, own in per_visit.items() if not x.startswith("map")}
        if means[key := f"ndcg@{cutoffs[0]}"] > results.get(name, {}).get(key, -1):
            results[name] = means | {"visits": len(relevant)}
    return results
