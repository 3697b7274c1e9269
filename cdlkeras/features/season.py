"""The calendar: whether an item's likes rose or fell in these same weeks of earlier years."""

from functools import partial
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.times import are_seconds
from cdlkeras.features.counters import Calendar, Likes
from cdlkeras.features.feature import ItemFeature, Items, Needs
from cdlkeras.features.source import Arrays, Source, TrainingLog

GROUP = "season"
_WEEKS_A_YEAR = 365.25 / 7
_MOST_YEARS = 4
_WEEKS_AHEAD = 4
# What the weeks ahead are compared with: the weeks just before them, and the year around them.
_USUAL_WEEKS = {"season_turning": (-6, 0), "season": (-26, 26)}
_LEAST_PRIOR_LIKES = 1  # so that one like makes no season
_PRECISION = 0.2  # low, since a log has few seasons to show their worth


class Weeks(Source):
    """Each item's likes in each week of the training log. It is empty for a log of under a year."""

    arrays: ClassVar[dict[str, type]] = {
        "week_starts": np.int64,
        "week_items": np.int32,
        "week_likes": np.float32,
    }

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        self._starts, self._items, self._likes = (saved[name] for name in self.arrays)
        self._week_count = max(len(self._starts) - 1, 0)
        self._item_count = int(self._items.max(initial=-1)) + 1
        self._calendar = Calendar.of(clock)
        self._last_asked = (-1, np.zeros(0))  # a week, and its ratios

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        if not (len(log.clock) and are_seconds(log.clock)):
            return {}
        calendar = Calendar.of(log.clock)
        week_count = int(-calendar.days(log.clock[1]) // 7)  # whole ones, and a stray date aside
        if week_count < _WEEKS_A_YEAR:
            return {}
        likes = Likes.in_data(log.data, calendar)
        weeks = week_count + np.floor(likes.days / 7).astype(int)
        is_inside = (weeks >= 0) & (weeks < week_count)
        ones = np.ones(np.count_nonzero(is_inside), np.float32)
        cells = (weeks[is_inside], likes.items[is_inside])
        table = sp.csr_array((ones, cells), (week_count, len(log.data.item_ids)))
        return dict(zip(cls.arrays, (table.indptr, table.indices, table.data), strict=True))

    def weeks_at(self, times: np.ndarray) -> np.ndarray:
        """Number the weeks that start nearest to some times."""
        return self._week_count + np.round(self._calendar.days(times) / 7).astype(int)

    def ratios(self, week: int) -> np.ndarray:
        """Return the features of every item, and then of an unknown one, `[features, items]`."""
        last_week, ratios = self._last_asked
        if week != last_week or not ratios.size:
            ratios = self._ratios(week)
            self._last_asked = (week, ratios)
        return ratios

    def _ratios(self, week: int) -> np.ndarray:
        weeks_ago = np.arange(week, -1, -_WEEKS_A_YEAR)[1:].round().astype(int)
        same_weeks = weeks_ago[weeks_ago + _WEEKS_AHEAD <= self._week_count][:_MOST_YEARS]
        ahead = self._likes_around(same_weeks, 0, _WEEKS_AHEAD)
        usual = [self._likes_around(same_weeks, *span) for span in _USUAL_WEEKS.values()]
        return np.array([_log_ratios(ahead, counts) for counts in usual], np.float32)

    def _likes_around(self, weeks: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Count each item's likes from `start` weeks after each of some weeks, until `stop`."""
        counts = np.zeros(self._item_count + 1)
        for week in weeks:
            first, last = self._starts[np.clip([week + start, week + stop], 0, self._week_count)]
            counts += np.bincount(self._items[first:last], self._likes[first:last], len(counts))
        return counts


def _log_ratios(ahead: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Compare each item's shares of two counts, as far as they differ by more than luck.

    Both sides get the likes of a gamma prior. The more the whole catalogue's differences exceed a
    Poisson count's, the fewer those are. So a week like any other gives zeros.
    """
    scale = ahead.sum() / max(usual.sum(), 1)
    expected = scale * usual
    beyond_luck = np.sum(np.square(ahead - expected) - ahead - scale * expected)
    if beyond_luck <= 0 or not usual.any():
        return np.zeros(len(ahead))
    prior_likes = max(expected @ expected / beyond_luck, _LEAST_PRIOR_LIKES)
    return np.log((ahead + prior_likes) / (expected + prior_likes))


def _ratios(items: Items) -> np.ndarray:
    """The log of an item's share of the likes in the weeks ahead, over each of its usual ones."""
    source = items.store.source(Weeks)
    weeks = source.weeks_at(items.activity.time)
    values = np.zeros((len(_USUAL_WEEKS), *items.rows.shape), np.float32)
    for week in np.unique(weeks).tolist():
        is_then = np.broadcast_to(weeks == week, items.rows.shape)
        values[:, is_then] = source.ratios(week).take(items.rows[is_then], axis=1, mode="clip")
    return values


def _ratio(feature: int, items: Items) -> np.ndarray:
    return items.shared(_ratios)[feature]


FEATURES = tuple(
    ItemFeature(
        name, GROUP, partial(_ratio, number), source=Weeks, needs=Needs.TIMES, precision=_PRECISION
    )
    for number, name in enumerate(_USUAL_WEEKS)
)
