"""The trend of formats 3 and 4, which models that were saved in them keep. None learns it now.

It has the likes since the fit. A like's age is the number of those that came after it.
"""

from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from cdlkeras.data.clock import latest
from cdlkeras.data.facts import places_of
from cdlkeras.data.rows import Rows
from cdlkeras.features.feature import ItemFeature, Items
from cdlkeras.features.source import Arrays, Changed, Source, TrainingLog
from cdlkeras.features.trend import GROUP, beyond_luck
from cdlkeras.features.visits import Visits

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


class CountedTrend(Source):
    """Counts each item's likes since the fit, at each half-life."""

    arrays: ClassVar[dict[str, type]] = {"trend_shares": np.float32, "trend_half_lives": np.float64}
    counts_repeats = True

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        self._half_lives = saved["trend_half_lives"][:, None]
        self._past_shares = Rows(saved["trend_shares"])
        # A like that arrives late, and belongs to the training log's time, is no trend.
        self._since = latest(clock)
        # Every live like, in order of time.
        self._times = Rows(np.zeros(0))
        self._items = Rows(np.zeros(0, np.int32))
        self._forget_summary()

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        counts = np.bincount(log.visits.items, minlength=len(log.data.item_ids)) + 1
        half_lives = _HALF_LIVES * np.clip(log.data.likes.nnz, *_LOG_LENGTHS)
        return {"trend_shares": counts / counts.sum(), "trend_half_lives": half_lives}

    def grow(self, items: int) -> None:
        self._past_shares.put(slice(len(self._past_shares.array), items), 1 / max(items, 1))

    def update(self, before: Visits, after: Visits, are_repeats: bool) -> Changed:
        removed = self._live_likes(before)
        change = _summed(removed._replace(counts=-removed.counts), self._live_likes(after))
        if not len(change.times):
            return change.items
        vars(self).pop("values", None)
        changed = np.concatenate([self._summary.items, self._items.array[self._summarised :]])
        start = int(np.searchsorted(self._times.array, change.times[0]))
        if start < self._summarised:
            changed = self._items.array.copy()
            self._forget_summary()
        later_times = self._times.array[start:]
        later = _Likes(later_times, self._items.array[start:], np.ones(len(later_times)))
        times, items, counts = _summed(later, change)
        self._times.replace_from(start, np.repeat(times, counts))
        self._items.replace_from(start, np.repeat(items, counts))
        if len(self._times.array) > self._summarised + 2 * _TAIL:
            self._summarise_all_but_the_tail()
        return np.append(changed, change.items)

    @cached_property
    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending items, and their features, `[features, those]`."""
        items, counts = self._faded_at(len(self._times.array))
        longest_memory = counts[-1]
        expected = longest_memory.sum() * self._past_shares.array[items]
        burst = beyond_luck(longest_memory, expected)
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


def _value(feature: int, items: Items) -> np.ndarray:
    trending, values = items.store.source(CountedTrend).values
    return np.append(values[feature], np.float32(0))[places_of(trending, items.rows)]


_NAMES = [*(f"live_trend_{number + 1}" for number in range(len(_HALF_LIVES))), "burst"]
FEATURES = tuple(
    ItemFeature(name, GROUP, partial(_value, number), source=CountedTrend)
    for number, name in enumerate(_NAMES)
)
