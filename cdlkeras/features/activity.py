"""The items' likes in real time, as a model in use knows them: those of its fit, and those since.

"Now" is the time of the latest like, so that an answer does not depend on when it is asked for.
"""

from typing import ClassVar, Protocol

import numpy as np

from cdlkeras.data.rows import Rows
from cdlkeras.data.times import are_seconds, present
from cdlkeras.features import counters
from cdlkeras.features.counters import (
    ALL_LIKES,
    LONG_AGO,
    MOST_AHEAD,
    SUMMARY_ROWS,
    Calendar,
    Counter,
    ItemActivity,
    Likes,
    Summarised,
)
from cdlkeras.features.live_log import LiveLog
from cdlkeras.features.source import NO_ITEMS, Arrays, Changed, Source, TrainingLog
from cdlkeras.features.visits import Visits

RECENT = Counter(3)
# Of the likes since the fit, or of their users, so many and this share may be strays, far ahead.
_STRAYS = 2
_SHARE_OF_STRAYS = 0.01
_LONGEST_PAUSE = 3  # days, between the end of the training log and the first like after it
_TRAFFIC_STEP = 1.1


class Moment(Protocol):
    """What was known at the time of each list. `users` say whose list an item or a time is of."""

    def activity(self, items: np.ndarray, users: np.ndarray | int) -> ItemActivity:
        """Look up some items' likes."""

    def days_since(self, times: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Measure how long ago some times were."""

    def likes_since_fit(self, users: np.ndarray) -> np.ndarray:
        """Count the likes that the model had been told of, by anyone."""


class Activity(Source):
    """The `Moment` of every list that a model makes. Any order of the same likes gives the same."""

    arrays: ClassVar[dict[str, type]] = {"activity": np.float32}
    counts_repeats = True

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        self._calendar = Calendar.of(clock)
        self._follows_wall_clock = not len(clock) or are_seconds(clock)
        self._trained = saved["activity"].reshape(SUMMARY_ROWS, -1)  # its last item has no like
        self._log = LiveLog()
        self._last_likes = LiveLog()  # one for each user
        self._live = Rows(counters.no_likes(1).T)  # the summaries of the items that it has
        self._row_of_item = Rows(np.zeros(0, np.int32))  # in `_live`, whose first has no like
        self._now = 0.0
        self._pause = 0.0
        self._traffic = 0.0

        all_items = np.arange(self._trained.shape[1])
        trained_counts = Summarised(self._trained, all_items, np.zeros(())).likes(ALL_LIKES)
        self._trained_likes = float(np.sum(trained_counts + 1))

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        data = log.data
        if len(log.clock):
            likes = Likes.in_data(data, Calendar.of(log.clock))
            likes.days[likes.days > 0] = LONG_AGO
        else:
            count = data.likes.nnz
            likes = Likes(np.full(count, LONG_AGO), data.likes.indices, np.zeros(count, bool))
        return {"activity": counters.summaries(likes, len(data.item_ids) + 1).ravel()}

    # Reading

    def activity(self, items: np.ndarray, users: np.ndarray | int = 0) -> ItemActivity:
        """Look up some items' likes."""
        today = counters.ticked(self._now)
        trained_columns = np.minimum(items, self._trained.shape[1] - 1)
        return ItemActivity(
            Summarised(self._trained, trained_columns, today - self._pause),
            Summarised(self._live.array.T, self._row_of_item.array[items], today),
            self._calendar.end + today * self._calendar.day,
        )

    def days_since(self, times: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Measure how long ago some times were."""
        days = self._calendar.days(times)
        return np.maximum(self._now - days - self._pause * (days <= 0), 0)

    def likes_since_fit(self, users: np.ndarray) -> np.ndarray:
        """Count the likes that the model has been told of, and that are later than its log."""
        return np.full(len(users), self._log.count_until(self._now) - self._log.count_until(0))

    def expected_likes(self, activity: ItemActivity) -> np.ndarray:
        """Compute the `RECENT` likes since the fit that items would have at their old shares."""
        shares = (activity.earlier.likes(ALL_LIKES) + 1) / self._trained_likes
        return shares * np.float32(self._traffic)

    # Changes

    def grow(self, items: int) -> None:
        self._row_of_item.put(np.arange(len(self._row_of_item.array), items), 0)

    def update(self, before: Visits, after: Visits, are_repeats: bool) -> Changed:
        old_likes = self._live_likes(before, are_repeats)
        new_likes = self._live_likes(after, are_repeats)
        removed, added = self._log.replace(old_likes, new_likes)
        self._last_likes.replace(_last_of_each(old_likes, before), _last_of_each(new_likes, after))
        if not (len(removed.days) or len(added.days)):
            return NO_ITEMS

        then = self._now
        common_before = self._common_to_all_items()
        self._follow_the_log()
        # The summaries have the likes until now. A stray waits for the others to catch up.
        passed_over = self._log.between(min(then, self._now), max(then, self._now))
        changed = added.take(added.days <= then).plus(passed_over)
        if len(removed.days) or self._now < then:
            changed = changed.plus(removed)
            self._count_again(np.unique(changed.items))
        else:
            self._count(changed)
        return changed.items if self._common_to_all_items() == common_before else None

    def _live_likes(self, visits: Visits, are_repeats: bool) -> Likes:
        days = self._calendar.days(visits.times)
        first_days = days[visits.bounds[visits.users]]
        on_first_day = (days < first_days + 1) & (not are_repeats)
        return Likes(days, visits.items, on_first_day).take(visits.live)

    def _common_to_all_items(self) -> tuple[float, float, float]:
        return float(counters.ticked(self._now)), self._pause, self._traffic

    def _follow_the_log(self) -> None:
        """Work out what time it is, and how busy the last days were."""
        log = self._log
        limit = np.inf
        if self._follows_wall_clock:
            limit = float(self._calendar.days(np.array(present())))
        nearly_last = min(_nearly_last(log, limit), _nearly_last(self._last_likes, limit))
        limit = min(limit, max(nearly_last, 0) + MOST_AHEAD)
        self._now = max(log.last_of(log.count_until(limit)), 0)

        # A model may have lain unused for years. All that it knows would have faded by then.
        first_like = min(log.first_after(0), self._now)
        self._pause = max(first_like - _LONGEST_PAUSE, 0)

        # In steps, since every item's features follow it.
        traffic = log.faded_count(self._now, RECENT.half_life)
        self._traffic = _TRAFFIC_STEP ** np.ceil(np.log1p(traffic) / np.log(_TRAFFIC_STEP))

    def _count(self, likes: Likes) -> None:
        """Add some likes to their items' summaries."""
        items, item_of_like = np.unique(likes.items, return_inverse=True)
        are_first = items[self._row_of_item.array[items] == 0]
        new_rows = len(self._live.array) + np.arange(len(are_first))
        self._row_of_item.put(are_first, new_rows)
        self._live.put(new_rows, -np.inf)

        rows = self._row_of_item.array[items]
        more = counters.summaries(likes._replace(items=item_of_like), len(items))
        self._live.put(rows, counters.merged(self._live.array[rows].T, more).T)

    def _count_again(self, items: np.ndarray) -> None:
        """Make some items' summaries anew, since a like cannot be taken out of one."""
        self._live.put(self._row_of_item.array[items], -np.inf)
        likes = self._log.between(-np.inf, self._now)
        self._count(likes.take(np.isin(likes.items, items)))


def _nearly_last(log: LiveLog, limit: float) -> float:
    """Find the day by which all of a log's likes until a limit had come, but for a few strays."""
    count = log.count_until(limit)
    return log.last_of(count - _STRAYS - int(_SHARE_OF_STRAYS * count))


def _last_of_each(live_likes: Likes, visits: Visits) -> Likes:
    """Pick each user's latest among the live likes of some visits."""
    users = visits.users[visits.live]
    order = np.lexsort((live_likes.items, live_likes.days, users))
    is_last = np.diff(users[order], append=-1) != 0
    return live_likes.take(order[is_last])
