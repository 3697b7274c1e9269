"""What people have liked since the fit, at several lengths of memory.

A like's age is the number of live likes that came after it, so that nights and busy hours need no
rule, and the same likes give the same trend whenever they are told.
"""

from typing import ClassVar

import numpy as np

from cdlkeras.data.clock import latest
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import places_of
from cdlkeras.data.rows import Rows
from cdlkeras.scoring.live_term import POSITIVE, Arrays, BiasTerm, Context
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

_HALF_LIVES = np.array([0.0001, 0.0005, 0.002, 0.01, 0.05])  # as shares of the training log
_LOG_LENGTHS = (5000, 2_000_000)  # a shorter or longer log counts as this long
_TAIL = 256  # so many of the latest likes stay apart, so that one that comes a little late is cheap
_FORGOTTEN = 1e-7
# Ascending items, and their faded likes, [half-lives, those].
_Counts = tuple[np.ndarray, np.ndarray]


class Trend(BiasTerm):
    """`burst` is the log of how far an item's likes exceed what its past and luck would bring.

    Scores are on the scale of log chances, so it needs no evidence for a weight of 1. A log with
    no trend gives none, and the first real hit still rises.
    """

    name = "trend"
    weights: ClassVar[dict[str, Weight]] = {
        **{f"live_trend_{n + 1}": POSITIVE for n in range(len(_HALF_LIVES))},
        "burst": Weight(1.0, firmness=30, bounds=(0, 3)),
    }
    saved: ClassVar[dict[str, type]] = {"trend_shares": np.float32, "trend_half_lives": np.float64}

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._half_lives = context.saved["trend_half_lives"][:, None]
        self._shares = Rows(context.saved["trend_shares"])
        # A like that is told late, and belongs to the training log's time, is no trend.
        self._since = latest(context.clock)
        self._times, self._items = Rows(np.zeros(0)), Rows(np.zeros(0, np.int32))
        self._forget()

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        counts = np.bincount(visits.items, minlength=visits.history.pairs.shape[1]) + 1
        half_lives = _HALF_LIVES * np.clip(data.likes.nnz, *_LOG_LENGTHS)
        return {"trend_shares": counts / counts.sum(), "trend_half_lives": half_lives}

    def grow(self, items: int) -> None:
        self._shares.put(slice(len(self._shares.array), items), 1 / max(items, 1))

    def _forget(self) -> None:
        """`_counts` are those of the first `_counted` likes."""
        self._counted = 0
        self._counts: _Counts = np.zeros(0, np.int32), np.zeros((len(self._half_lives), 0))

    def update(self, before: Visits, after: Visits) -> None:
        (times, items), signs = _netted(self._events(before), self._events(after))
        if not len(times):
            return
        start = int(np.searchsorted(self._times.array, times[0]))
        if start < self._counted:
            self._forget()
        old = (
            self._times.array[start:],
            self._items.array[start:],
            np.ones(len(self._times.array) - start),
        )
        (times, items), counts = _netted(old, (times, items, signs), sign=1)
        self._times.replace_from(start, np.repeat(times, counts))
        self._items.replace_from(start, np.repeat(items, counts))
        if len(known := self._times.array) > self._counted + 2 * _TAIL:
            end = int(np.searchsorted(known, known[-_TAIL]))
            items, faded = self._counts_at(end)
            kept, faded = faded[-1] > _FORGOTTEN, np.maximum(faded, 1e-30)  # never subnormal
            self._counted, self._counts = end, (items[kept], faded[:, kept])

    def _events(self, visits: Visits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = visits.live & (visits.times >= self._since)
        return visits.times[own], visits.items[own], np.ones(np.count_nonzero(own))

    def _counts_at(self, end: int) -> _Counts:
        (known, faded), tail = self._counts, slice(self._counted, end)
        times, items = self._times.array[tail], self._items.array[tail]
        ages = len(times) - np.searchsorted(times, times, side="right")
        new = np.unique(items[places_of(known, items) < 0])
        at = np.searchsorted(known, new)
        faded = faded * np.exp2(-np.minimum(len(times) / self._half_lives, 200))
        every, counts = np.insert(known, at, new), np.insert(faded, at, 0, axis=1)
        places = np.searchsorted(every, items)
        for own, weights in zip(
            counts, np.exp2(-np.minimum(ages / self._half_lives, 60)), strict=True
        ):
            np.add.at(own, places, weights)
        return every, counts

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        items, counts = self._counts_at(len(self._times.array))
        expected = counts[-1].sum() * self._shares.array[items]
        burst = np.log((1 + counts[-1]) / (4 + expected + 3 * np.sqrt(expected))).clip(0)
        # The floor keeps float32 clear of its slow, subnormal numbers.
        trends = np.log1p(3 * np.maximum(counts, 1e-20).astype(np.float32))
        return items, np.vstack([trends, burst], dtype=np.float32)


def _netted(
    first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...], sign: int = -1
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Of times, items and counts: `sign` x the first + the second, in order and without zeros."""
    times, items = (np.concatenate([first[n], second[n]]) for n in (0, 1))
    order = np.lexsort((items, times))
    times, items, starts = times[order], items[order], np.ones(len(order), bool)
    starts[1:] = (times[1:] != times[:-1]) | (items[1:] != items[:-1])
    counts = np.bincount(np.cumsum(starts) - 1, np.append(sign * first[2], second[2])[order])
    return (times[starts][counts != 0], items[starts][counts != 0]), counts[counts != 0].astype(int)
