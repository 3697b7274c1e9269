"""The items' likes as they stood at any moment of a log, so that no list sees its own future."""

from typing import NamedTuple

import numpy as np

from cdlkeras.features import counters
from cdlkeras.features.counters import Calendar, ItemActivity, Likes, Summarised

_LATEST_ITEMS = 48
_MANY_LIKES = 10**9  # that a live model has been told of


class Timeline:
    """The twin of `Activity` for training. It is asked about a different moment for each list.

    Args:
        calendar: Turns times into days.
        earlier: The items' summaries, of the likes until the `start`.
        start: A day.
        later: The likes after it.
    """

    def __init__(self, calendar: Calendar, earlier: np.ndarray, start: float, later: Likes) -> None:
        self.calendar = calendar
        self._earlier = earlier
        later = later.take(np.argsort(later.days, kind="stable"))
        self._items = later.items
        self._nows = np.append(start, later.days)  # once so many of those likes have come

        by_item = np.argsort(later.items, kind="stable")
        self._keys = np.append(-1, self._key(later.items[by_item], by_item))
        running = counters.running_summaries(later.take(by_item))
        self._running = np.hstack([counters.no_likes(1), running])

        # How many of the later likes it takes until each item has one.
        self._opens = np.full(earlier.shape[1], len(self._nows))
        np.minimum.at(self._opens, later.items, np.arange(len(later.items)) + 1)
        self._opens[self.activity(np.arange(len(self._opens)), np.zeros((), int)).is_liked()] = 0

    def _key(self, items: np.ndarray, places: np.ndarray) -> np.ndarray:
        return items.astype(np.int64) * len(self._nows) + places

    def before(self, times: np.ndarray, is_live: np.ndarray | bool) -> "Moments":
        """Stop just before each of some times. A list that is not live is of a fresh model."""
        counts = np.searchsorted(self._nows[1:], self.calendar.days(times))
        return Moments(
            self, counts, np.broadcast_to(np.where(is_live, _MANY_LIKES, 0), len(counts))
        )

    def activity(self, items: np.ndarray, counts: np.ndarray) -> ItemActivity:
        """Look up items' likes, when so many of the later ones had come."""
        columns = np.searchsorted(self._keys, self._key(items, counts)) - 1
        columns *= self._keys[columns] >= self._key(items, np.zeros((), int))
        today = counters.ticked(self._nows[counts])
        return ItemActivity(
            Summarised(self._earlier, items, today),
            Summarised(self._running, columns, today),
            self.calendar.end + today * self.calendar.day,
        )

    def now(self, counts: np.ndarray) -> np.ndarray:
        """Return the day of the latest like, when so many of the later ones had come."""
        return self._nows[counts]

    def opens(self) -> np.ndarray:
        """Return how many of the later likes it takes until each item has one."""
        return self._opens[:-1]

    def latest_items(self, counts: np.ndarray) -> np.ndarray:
        """List the items of the likes just before some moments, `[moments, n]`."""
        return self._items[np.maximum(counts[:, None] - 1 - np.arange(_LATEST_ITEMS), 0)]


class Moments(NamedTuple):
    """A `Moment` for each of some lists.

    Attributes:
        counts: How many of the timeline's later likes had come.
        counts_since_fit: How many the model had been told of.
    """

    timeline: Timeline
    counts: np.ndarray
    counts_since_fit: np.ndarray

    def activity(self, items: np.ndarray, users: np.ndarray | int) -> ItemActivity:
        """Look up some items' likes."""
        return self.timeline.activity(items, self.counts[users])

    def days_since(self, times: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Measure how long ago some times were."""
        now = self.timeline.now(self.counts[users])
        return np.maximum(now - self.timeline.calendar.days(times), 0)

    def likes_since_fit(self, users: np.ndarray) -> np.ndarray:
        """Count the likes that the model had been told of."""
        return self.counts_since_fit[users]

    def without_likes(self) -> np.ndarray:
        """Tell which items had no like yet, `[lists, items]`."""
        return self.timeline.opens() > self.counts[:, None]

    def latest_items(self) -> np.ndarray:
        """List the items of the likes just before each list, `[lists, n]`."""
        return self.timeline.latest_items(self.counts)
