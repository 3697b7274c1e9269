"""What people have liked since the fit, at several lengths of memory.

A like's age is the number of live likes that came after it, so that nights and busy hours need no
rule, and the same likes give the same trend in whatever order they arrive.
"""

from typing import ClassVar, NamedTuple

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


class _Faded(NamedTuple):
    """Ascending items, and their faded numbers of likes, `[half-lives, those]`."""

    items: np.ndarray
    counts: np.ndarray


class _Likes(NamedTuple):
    """Likes by time and item, with how many of each there are; or are to be taken away."""

    times: np.ndarray
    items: np.ndarray
    counts: np.ndarray


class Trend(BiasTerm):
    """Its features are ln(1 + 3 x faded likes) at each half-life, and `burst`.

    That is the log of how far an item's likes exceed what its past and luck would bring. Scores are
    on the scale of log chances, so it needs no evidence for a weight of 1. A log with no trend
    gives none, and the first real hit still rises.
    """

    name = "trend"
    weights: ClassVar[dict[str, Weight]] = {
        **{f"live_trend_{number + 1}": POSITIVE for number in range(len(_HALF_LIVES))},
        "burst": Weight(1.0, firmness=30, bounds=(0, 3)),
    }
    saved: ClassVar[dict[str, type]] = {"trend_shares": np.float32, "trend_half_lives": np.float64}

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._half_lives = context.saved["trend_half_lives"][:, None]
        self._past_shares = Rows(context.saved["trend_shares"])
        # A like that arrives late, and belongs to the training log's time, is no trend.
        self._since = latest(context.clock)
        # Every live like, in order of time.
        self._times = Rows(np.zeros(0))
        self._items = Rows(np.zeros(0, np.int32))
        self._forget_summary()

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        counts = np.bincount(visits.items, minlength=visits.history.pairs.shape[1]) + 1
        half_lives = _HALF_LIVES * np.clip(data.likes.nnz, *_LOG_LENGTHS)
        return {"trend_shares": counts / counts.sum(), "trend_half_lives": half_lives}

    def grow(self, items: int) -> None:
        self._past_shares.put(slice(len(self._past_shares.array), items), 1 / max(items, 1))

    def update(self, before: Visits, after: Visits) -> None:
        removed = self._live_likes(before)
        change = _summed(removed._replace(counts=-removed.counts), self._live_likes(after))
        if not len(change.times):
            return
        start = int(np.searchsorted(self._times.array, change.times[0]))
        if start < self._summarised:
            self._forget_summary()
        later_times = self._times.array[start:]
        later = _Likes(later_times, self._items.array[start:], np.ones(len(later_times)))
        times, items, counts = _summed(later, change)
        self._times.replace_from(start, np.repeat(times, counts))
        self._items.replace_from(start, np.repeat(items, counts))
        if len(self._times.array) > self._summarised + 2 * _TAIL:
            self._summarise_all_but_the_tail()

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        items, counts = self._faded_at(len(self._times.array))
        longest_memory = counts[-1]
        expected = longest_memory.sum() * self._past_shares.array[items]
        with_luck = 4 + expected + 3 * np.sqrt(expected)
        burst = np.log((1 + longest_memory) / with_luck).clip(0)
        # The floor keeps float32 clear of its slow, subnormal numbers.
        trends = np.log1p(3 * np.maximum(counts, 1e-20).astype(np.float32))
        return items, np.vstack([trends, burst], dtype=np.float32)

    def _live_likes(self, visits: Visits) -> _Likes:
        counts_for_trend = visits.live & (visits.times >= self._since)
        times = visits.times[counts_for_trend]
        return _Likes(times, visits.items[counts_for_trend], np.ones(len(times)))

    # The first `_summarised` likes are summed up in `_summary`, so that they are not read again.

    def _forget_summary(self) -> None:
        self._summarised = 0
        self._summary = _Faded(np.zeros(0, np.int32), np.zeros((len(self._half_lives), 0)))

    def _summarise_all_but_the_tail(self) -> None:
        times = self._times.array
        end = int(np.searchsorted(times, times[-_TAIL]))
        items, counts = self._faded_at(end)
        is_remembered = counts[-1] > _FORGOTTEN
        counts = np.maximum(counts, 1e-30)  # never subnormal
        self._summarised = end
        self._summary = _Faded(items[is_remembered], counts[:, is_remembered])

    def _faded_at(self, end: int) -> _Faded:
        """Count the first `end` likes, as they have faded by then."""
        times = self._times.array[self._summarised : end]
        items = self._items.array[self._summarised : end]
        summary_fade = np.exp2(-np.minimum(len(times) / self._half_lives, 200))

        new_items = np.unique(items[places_of(self._summary.items, items) < 0])
        insert_at = np.searchsorted(self._summary.items, new_items)
        all_items = np.insert(self._summary.items, insert_at, new_items)
        counts = np.insert(self._summary.counts * summary_fade, insert_at, 0, axis=1)

        ages = len(times) - np.searchsorted(times, times, side="right")
        like_weights = np.exp2(-np.minimum(ages / self._half_lives, 60))  # [half-lives, likes]
        places = np.searchsorted(all_items, items)
        for counts_at_half_life, weights in zip(counts, like_weights, strict=True):
            np.add.at(counts_at_half_life, places, weights)
        return _Faded(all_items, counts)


def _summed(first: _Likes, second: _Likes) -> _Likes:
    """Add up the counts of each time and item. The result is in order, and has no zeros."""
    times, items, counts = (np.concatenate(columns) for columns in zip(first, second, strict=True))
    order = np.lexsort((items, times))
    times = times[order]
    items = items[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (times[1:] != times[:-1]) | (items[1:] != items[:-1])
    sums = np.bincount(np.cumsum(is_first) - 1, counts[order])
    remains = sums != 0
    return _Likes(times[is_first][remains], items[is_first][remains], sums[remains].astype(int))
