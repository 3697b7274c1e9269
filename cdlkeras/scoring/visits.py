"""Users' likes in their order, as the live terms read them."""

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
        users: How many users there are.
        owners: The user of each like.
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
        self.users = pairs.shape[0]
        liked_entries = np.flatnonzero(pairs.data > 0)
        self.owners = pair_rows(pairs)[liked_entries]
        items = pairs.indices[liked_entries]
        times = np.fmax(history.times[liked_entries], -np.inf)

        # Within a basket, any fixed order will do that favours neither old nor new items.
        scrambled_items = items.astype(np.uint32) * np.uint32(2654435761)
        order = np.lexsort((scrambled_items, times, self.owners))
        self.entries = liked_entries[order]
        self.items = items[order]
        self.times = times[order]
        self.live = history.live[self.entries]

        is_start = np.ones(len(order) + 1, bool)  # of a visit, or the end of the last
        is_start[1:-1] = (self.times[1:] != self.times[:-1]) | (self.owners[1:] != self.owners[:-1])
        self.numbers = np.cumsum(is_start[:-1]) - 1
        self.starts = np.flatnonzero(is_start)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each user's likes begin, and then where the last one's end."""
        return np.searchsorted(self.owners, np.arange(self.users + 1))

    @cached_property
    def ages(self) -> np.ndarray:
        """How many visits the user has made since."""
        return self.numbers[self.bounds[self.owners + 1] - 1] - self.numbers

    @cached_property
    def active(self) -> np.ndarray:
        """Which users have liked something since the fit."""
        return np.bincount(self.owners, self.live, self.users) > 0

    def faded(self, fade: float) -> np.ndarray:
        """Weigh each like, with a factor of `fade` for each later visit.

        The weights are divided by the root of their user's sum, so that a long history says more,
        but not in proportion.
        """
        weights = fade**self.ages
        weights[weights < FAINT] = 0
        totals = np.bincount(self.owners, weights)
        return (weights / np.sqrt(totals[self.owners])).astype(np.float32)
