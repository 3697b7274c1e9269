"""Each user's likes and dismissals as they stand, with when they came."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.facts import Entries, items_of, pair_keys
from cdlkeras.data.records import Data, Records
from cdlkeras.data.splits import keep_pairs, spans
from cdlkeras.data.times import UNDATED, is_dated


class History(NamedTuple):
    """Likes and dismissals as one matrix, in which a dismissal is a stored weight of 0.

    Attributes:
        times: Of each stored entry. NaN where unknown, and near `UNDATED` where only the order is.
        live: Which entries are likes that came since the last fit.
    """

    pairs: sp.csr_array
    times: np.ndarray
    live: np.ndarray

    @classmethod
    def of(cls, data: Records) -> "History":
        """Gather a data set's likes and dismissals."""
        likes = cls.of_likes(data)
        keys = keys_of(data.dismissed)
        if not len(keys):
            return likes
        dismissals = Entries(
            keys,
            weights=np.zeros(len(keys), np.float32),
            times=data.ledger.last_times.of(keys),
            live=np.zeros(len(keys), bool),
        )
        user_count, item_count = data.likes.shape
        return cls.from_entries(likes.entries().plus(dismissals), np.arange(user_count), item_count)

    @classmethod
    def of_likes(cls, data: Records, users: np.ndarray | None = None) -> "History":
        """Gather the likes alone, of all users or of some."""
        likes = data.likes
        places: slice | np.ndarray = slice(None)
        if users is not None:
            likes = data.likes[users]
            places = spans(data.likes.indptr[users], np.diff(likes.indptr))
        # One value that is repeated takes no memory.
        times = np.broadcast_to(np.nan, likes.nnz) if data.times is None else data.times[places]
        live = np.broadcast_to(False, likes.nnz) if data.live is None else data.live[places]
        if data.order is not None:
            times = np.where(np.isnan(times), UNDATED + data.order[places], times)
        return cls(likes, times, live)

    @classmethod
    def from_entries(cls, entries: Entries, users: np.ndarray, items: int) -> "History":
        """Lay out sorted entries, with a row for each of their ascending `users`."""
        firsts = np.searchsorted(entries.keys, pair_keys(users, np.int32(0)))
        starts = np.append(firsts, len(entries.keys)).astype(np.int32)
        pairs = sp.csr_array((entries.weights, items_of(entries.keys), starts), (len(users), items))
        return cls(pairs, entries.times, entries.live)

    def entries(self, users: np.ndarray | None = None) -> Entries:
        """List the entries. `users` gives each row another number in their keys."""
        return Entries(keys_of(self.pairs, users), self.pairs.data, self.times, self.live)

    def where(self, mask: np.ndarray) -> "History":
        """Keep only some entries."""
        return History(keep_pairs(self.pairs, mask), self.times[mask], self.live[mask])

    def take(self, users: np.ndarray) -> "History":
        """Keep only some users' rows."""
        pairs = self.pairs[users]
        places = spans(self.pairs.indptr[users], np.diff(pairs.indptr))
        return History(pairs, self.times[places], self.live[places])

    def put_in(self, data: Data) -> Data:
        """Make a copy of `data` that has these likes and dismissals."""
        is_like = self.pairs.data > 0
        likes, times, live = self if is_like.all() else self.where(is_like)

        dismissals = self.where(~is_like)
        dismissals.pairs.data[:] = 1
        has_time = is_dated(dismissals.times)
        last_times = data.ledger.last_times.plus(
            keys_of(dismissals.pairs)[has_time], dismissals.times[has_time]
        )

        order = None
        has_only_place = times < UNDATED / 2
        if has_only_place.any():
            order = np.where(has_only_place, times - UNDATED, np.nan)
            times = np.where(has_only_place, np.nan, times)
        return replace(
            data,
            likes=likes,
            dismissed=dismissals.pairs,
            times=None if np.isnan(times).all() else times,
            order=order,
            live=live if live.any() else None,
            guess=None,
            repeated=None,
            ledger=replace(data.ledger, last_times=last_times),
        )


def keys_of(matrix: sp.csr_array, users: np.ndarray | None = None) -> np.ndarray:
    """Make the key of each stored entry. `users` gives each row another number."""
    users = np.arange(matrix.shape[0]) if users is None else users
    keys = np.repeat(pair_keys(users, np.int32(0)), np.diff(matrix.indptr))
    keys |= matrix.indices
    return keys
