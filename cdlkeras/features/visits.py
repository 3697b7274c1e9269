"""Users' likes in their order, as the features read them."""

from functools import cached_property

import numpy as np

from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import pair_rows

FAINT = 0.01  # a like that has faded below this counts for nothing


class Visits:
    """A visit is one user's likes of one moment: a basket, with no order inside it.

    The arrays have an entry a like, user by user and oldest first. Likes of unknown time are a
    user's first visit.

    Attributes:
        user_count: How many users there are.
        users: The user of each like.
        items: Its item.
        times: Its time.
        live: Whether it came since the fit.
        entries: Its place among the history's stored entries.
        numbers: Its visit's, counted through all users.
        starts: For each visit, where it begins; and then where the last ends.
    """

    def __init__(self, history: History) -> None:
        self.history = history
        pairs = history.pairs
        self.user_count = pairs.shape[0]
        liked_entries = np.flatnonzero(pairs.data > 0)
        self.users = pair_rows(pairs)[liked_entries]
        items = pairs.indices[liked_entries]
        times = np.fmax(history.times[liked_entries], -np.inf)

        # Within a basket, any fixed order will do that favours neither old nor new items.
        scrambled_items = items.astype(np.uint32) * np.uint32(2654435761)
        order = np.lexsort((scrambled_items, times, self.users))
        self.entries = liked_entries[order]
        self.items = items[order]
        self.times = times[order]
        self.live = history.live[self.entries]

        is_start = np.ones(len(order) + 1, bool)  # of a visit, or the end of the last
        is_start[1:-1] = (self.times[1:] != self.times[:-1]) | (self.users[1:] != self.users[:-1])
        self.numbers = np.cumsum(is_start[:-1]) - 1
        self.starts = np.flatnonzero(is_start)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each user's likes begin, and then where the last one's end."""
        return np.searchsorted(self.users, np.arange(self.user_count + 1))

    @cached_property
    def ages(self) -> np.ndarray:
        """How many visits the user has made since."""
        return self.numbers[self.bounds[self.users + 1] - 1] - self.numbers

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each like, by user."""
        return np.bincount(self.users, values, self.user_count)

    def faded(self, fade: float) -> np.ndarray:
        """Weigh each like, with a factor of `fade` for each later visit.

        The weights are divided by the root of their user's sum, so that a long history says more,
        but not in proportion.
        """
        weights = fade**self.ages
        weights[weights < FAINT] = 0
        totals = self.sums(weights)
        return (weights / np.sqrt(totals[self.users])).astype(np.float32)
