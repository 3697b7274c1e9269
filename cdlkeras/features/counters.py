"""Sums up an item's likes in real time: its first, its last, and counts that fade.

Times here are days since the end of the training log. A summary is a column of numbers. Each count
is held as log₂ Σ 2^(time / half-life), which needs no upkeep as time passes, and is the same in
whatever order the likes come.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from cdlkeras.data.blocks import blocks
from cdlkeras.data.clock import latest
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import items_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.times import are_seconds

HOUR = 1 / 24
LONG_AGO = -100_000.0  # when a like of unknown time came
MOST_AHEAD = 30  # a like that lies so far beyond nearly all others comes from a wrong clock
_TICK = HOUR / 12
_DAYS_OF_ANY_LOG = 365  # whose times are in a unit of its own
_LIKES_AT_ONCE = 1 << 21
_FAINTEST = -60  # an exponent that keeps float32 clear of its slow, subnormal numbers


class Counter(NamedTuple):
    """A count of likes that halves in so many days: of all, or of those of a user's first day."""

    half_life: float
    first_day_only: bool = False


# Saved models depend on these, and on their order.
COUNTERS = (
    *(Counter(half_life) for half_life in (HOUR, 0.5, 3, 14, 90, 540, np.inf)),
    *(Counter(half_life, first_day_only=True) for half_life in (14, 90, 540, np.inf)),
)
ALL_LIKES = Counter(np.inf)
_EARLINESS, _LAST, _COUNTS = range(3)  # a summary's rows. The earliness is minus the first time.
SUMMARY_ROWS = _COUNTS + len(COUNTERS)


class Calendar(NamedTuple):
    """When the training log ended, and how long a day is, both in the unit of the log's times."""

    end: float
    day: float

    @classmethod
    def of(cls, clock: np.ndarray) -> "Calendar":
        """Read a log's clock. Without one, times can only come later, and are in seconds."""
        if not len(clock):
            return cls(0.0, 86_400.0)
        nearly_last = latest(clock)
        span = max(nearly_last - clock[1], 1e-6)
        day = 86_400.0 if are_seconds(clock) else span / _DAYS_OF_ANY_LOG
        is_stray = clock[-1] > nearly_last + MOST_AHEAD * day
        return cls(nearly_last if is_stray else float(clock[-1]), day)

    def days(self, times: np.ndarray) -> np.ndarray:
        """Turn times into days since the end."""
        return np.fmax((times - self.end) / self.day, LONG_AGO)


class Likes(NamedTuple):
    """Some likes: on which day each came, its item, and whether that was its user's first day."""

    days: np.ndarray
    items: np.ndarray
    on_first_day: np.ndarray

    @classmethod
    def in_data(cls, data: Dataset, calendar: Calendar) -> "Likes":
        """List a data set's likes, and then its repeats."""
        assert data.times is not None
        days = calendar.days(data.times)
        users = pair_rows(data.likes)
        first_days = np.full(data.likes.shape[0], np.inf)
        np.minimum.at(first_days, users, days)
        likes = cls(days, data.likes.indices, days < first_days[users] + 1)

        repeats = Occasions.repeated_in(data)
        never = np.zeros(len(repeats.keys), bool)
        return likes.plus(cls(calendar.days(repeats.times), items_of(repeats.keys), never))

    def take(self, which: np.ndarray | slice) -> "Likes":
        """Pick some."""
        return Likes(*(column[which] for column in self))

    def plus(self, others: "Likes") -> "Likes":
        """Put others after these."""
        return Likes(*map(np.concatenate, zip(self, others, strict=True)))


def ticked(days: np.ndarray | float) -> np.ndarray:
    """Round up to five minutes, so that the items' features need not change with every like."""
    return np.ceil(np.asarray(days) / _TICK) * _TICK


def no_likes(count: int) -> np.ndarray:
    """Make the summaries of items that have no like, `[SUMMARY_ROWS, count]`."""
    return np.full((SUMMARY_ROWS, count), -np.inf)


def summaries(likes: Likes, count: int) -> np.ndarray:
    """Sum up the likes of each of `count` items, `[SUMMARY_ROWS, count]`."""
    parts = blocks(max(len(likes.days), 1), _LIKES_AT_ONCE)
    return reduce(merged, (_summaries_at_once(likes.take(part), count) for part in parts))


def _summaries_at_once(likes: Likes, count: int) -> np.ndarray:
    result = no_likes(count)
    np.maximum.at(result[_EARLINESS], likes.items, -likes.days)
    np.maximum.at(result[_LAST], likes.items, likes.days)
    # Measured from each item's last like, no weight overflows.
    before_last = (likes.days - result[_LAST, likes.items]).astype(np.float32)
    for row, (half_life, first_day_only) in enumerate(COUNTERS, _COUNTS):
        weights = _halved(before_last / np.float32(half_life))
        sums = np.bincount(
            likes.items, weights * (likes.on_first_day | (not first_day_only)), count
        )
        is_counted = sums > 0
        result[row, is_counted] = np.log2(sums[is_counted]) + result[_LAST, is_counted] / half_life
    return result


def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Sum up the likes of two sets of summaries."""
    times = np.maximum(first[:_COUNTS], second[:_COUNTS])
    return np.vstack([times, np.logaddexp2(first[_COUNTS:], second[_COUNTS:])])


def running_summaries(likes: Likes) -> np.ndarray:
    """Sum up, for each like, its item's likes until then. They are sorted by item, then by time."""
    starts_item = np.diff(likes.items, prepend=-1) > 0
    item_numbers = np.cumsum(starts_item) - 1
    rows = [-likes.days[starts_item][item_numbers], likes.days]
    for half_life, first_day_only in COUNTERS:
        # Each item is lifted so far above the one before it that nothing carries over.
        lifts = item_numbers * (np.ptp(likes.days) / half_life + 100)
        is_counted = likes.on_first_day | (not first_day_only)
        exponents = np.where(is_counted, likes.days / half_life + lifts, -np.inf)
        rows.append(np.logaddexp2.accumulate(exponents) - lifts)
    return np.array(rows)


def _halved(exponents: np.ndarray) -> np.ndarray:
    """Raise 2 to some powers. A very low one gives just 0."""
    bounded = np.maximum(exponents, _FAINTEST, dtype=np.float32)
    return np.exp2(bounded) * (bounded > _FAINTEST)


class Summarised(NamedTuple):
    """Some of the likes of some items: a table of summaries, each item's column, and today."""

    table: np.ndarray
    columns: np.ndarray
    today: np.ndarray

    def row(self, number: int) -> np.ndarray:
        """Read one number of each item's summary."""
        return self.table[number].take(self.columns)

    def likes(self, counter: Counter) -> np.ndarray:
        """Count each item's likes, as they have faded by today."""
        return _halved(self.row(_COUNTS + COUNTERS.index(counter)) - self.today / counter.half_life)


class ItemActivity(NamedTuple):
    """The likes of some items: the `earlier` ones and the `later`, as of a `time` of the log's."""

    earlier: Summarised
    later: Summarised
    time: np.ndarray

    def likes(self, counter: Counter) -> np.ndarray:
        """Count each item's likes, as they have faded by now."""
        return self.earlier.likes(counter) + self.later.likes(counter)

    def is_liked(self) -> np.ndarray:
        """Tell which items have had a like."""
        return np.maximum(self.earlier.row(_LAST), self.later.row(_LAST)) > -np.inf

    def days_since_first(self) -> np.ndarray:
        """Measure each item's age. It is infinite for one without likes."""
        earlier, later, _ = self
        ages = np.maximum(
            earlier.today + earlier.row(_EARLINESS), later.today + later.row(_EARLINESS)
        )
        return np.where(ages > -np.inf, ages, np.inf)

    def days_since_last(self) -> np.ndarray:
        """Measure how long each item has gone without a like."""
        earlier, later, _ = self
        return np.minimum(earlier.today - earlier.row(_LAST), later.today - later.row(_LAST))
