"""Every like since the fit, in the order of time."""

import numpy as np

from cdlkeras.data.rows import Rows
from cdlkeras.features.counters import Likes

_HALF_LIVES_BACK = np.arange(0, 20, 0.25)


class LiveLog:
    """A change costs only the likes that are later than it."""

    def __init__(self) -> None:
        self._days = Rows(np.zeros(0))
        self._columns = (self._days, Rows(np.zeros(0, np.int32)), Rows(np.zeros(0, bool)))

    def _likes(self, which: slice) -> Likes:
        return Likes(*(column.array[which] for column in self._columns))

    def count_until(self, day: float) -> int:
        """Count the likes that came no later than a day."""
        return int(np.searchsorted(self._days.array, day, side="right"))

    def between(self, after: float, until: float) -> Likes:
        """Return the likes that came after one day, and no later than another."""
        return self._likes(slice(self.count_until(after), self.count_until(until)))

    def last_of(self, count: int) -> float:
        """Return the day of the last among the first `count` likes."""
        return float(self._days.array[count - 1]) if count > 0 else -np.inf

    def first_after(self, day: float) -> float:
        """Return the day of the first like that is later than this."""
        later = self._days.array[self.count_until(day) :]
        return float(later[0]) if len(later) else np.inf

    def faded_count(self, day: float, half_life: float) -> float:
        """Count roughly all likes until a day, as they have faded by then, without reading them."""
        counts = np.searchsorted(self._days.array, day - half_life * _HALF_LIVES_BACK, side="right")
        return float(-np.diff(counts) @ np.exp2(-_HALF_LIVES_BACK[:-1]))

    def replace(self, old: Likes, new: Likes) -> tuple[Likes, Likes]:
        """Put some likes in the place of others. Returns those that went, and those that came."""
        removed, added = _differences(old, new)
        days = np.append(removed.days, added.days)
        if len(days):
            start = int(np.searchsorted(self._days.array, days.min()))
            _, later = _differences(removed, self._likes(slice(start, None)).plus(added))
            for column, values in zip(self._columns, later, strict=True):
                column.replace_from(start, values)
        return removed, added


def _differences(first: Likes, second: Likes) -> tuple[Likes, Likes]:
    """Find the likes that each has beyond the other's, in the order of time. Equal ones count."""
    both = first.plus(second)
    order = np.lexsort(both[::-1])
    both = both.take(order)
    starts_run = np.ones(len(order), bool)
    starts_run[1:] = np.any([column[1:] != column[:-1] for column in both], axis=0)
    starts = np.flatnonzero(starts_run)

    signs = np.where(order < len(first.days), -1, 1)
    surplus = np.bincount(np.cumsum(starts_run) - 1, signs, len(starts)).astype(int)
    in_first = np.repeat(starts, np.maximum(-surplus, 0))
    return both.take(in_first), both.take(np.repeat(starts, np.maximum(surplus, 0)))
