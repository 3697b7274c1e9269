"""What the data is like: its dates, its repeats and its long tail."""

from typing import NamedTuple

import numpy as np

from cdlkeras.backtesting.measuring import groups_of_items
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.times import are_seconds

_POINTS = 60  # of each curve


class Profile(NamedTuple):
    """Plain values.

    Attributes:
        users: Those who have a like.
        repeats: How often a user liked an item again, as far as that is remembered.
        best_sellers: How many items have a third of the likes.
        long_tail: The share of the likes that evenly growing shares of the most liked items have.
        times: The bounds of some equal stretches of time. Empty without times.
        likes_by_time: The likes in each.
        has_dates: Whether the times are seconds since 1970.
    """

    users: int
    items: int
    likes: int
    repeats: int
    median_likes_a_user: float
    users_with_one_like: int
    items_without_likes: int
    best_sellers: int
    long_tail: list[float]
    times: list[float]
    likes_by_time: list[int]
    has_dates: bool

    @classmethod
    def of(cls, data: Dataset) -> "Profile":
        """Count them."""
        by_user = np.diff(data.likes.indptr)
        by_user = by_user[by_user > 0]
        by_item = data.like_counts()
        tail = np.append(0, np.cumsum(np.sort(by_item)[::-1])) / data.likes.nnz
        clock = clock_for(data)
        likes_by_time, times = np.zeros(0, int), np.zeros(0)
        if len(clock) and data.times is not None:
            # Without the first and last thousandth, a stray date cannot squeeze the rest.
            likes_by_time, times = np.histogram(data.times, _POINTS, (clock[1], clock[-2]))
        return cls(
            users=len(by_user),
            items=len(by_item),
            likes=data.likes.nnz,
            repeats=len(Occasions.repeated_in(data).keys),
            median_likes_a_user=float(np.median(by_user)),
            users_with_one_like=int(np.sum(by_user == 1)),
            items_without_likes=int(np.sum(by_item == 0)),
            best_sellers=int(np.sum(groups_of_items(by_item) == 0)),
            long_tail=tail[np.linspace(0, len(by_item), _POINTS + 1).astype(int)].tolist(),
            times=times.tolist(),
            likes_by_time=likes_by_time.tolist(),
            has_dates=bool(len(clock) and are_seconds(clock)),
        )
