"""Each user's likes and dismissals as they stand, with when they came."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import items_of, pair_keys
from cdlkeras.data.splits import keep_pairs, spans
from cdlkeras.data.times import UNDATED, is_dated


class Entries(NamedTuple):
    """The entries of a `History`, by `pair_keys`."""

    keys: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    live: np.ndarray

    def take(self, which: np.ndarray) -> "Entries":
        return Entries(*(column[which] for column in self))

    def sorted(self) -> "Entries":
        in_order = np.all(self.keys[1:] > self.keys[:-1])
        return self if in_order else self.take(np.argsort(self.keys, kind="stable"))

    def plus(self, others: "Entries") -> "Entries":
        """Both are sorted, and have no key in common."""
        if not len(others.keys):
            return self
        theirs = np.zeros(len(self.keys) + len(others.keys), bool)
        theirs[np.searchsorted(self.keys, others.keys) + np.arange(len(others.keys))] = True
        both, ours = Entries(*(np.empty(len(theirs), own.dtype) for own in self)), ~theirs
        for column, own, other in zip(both, self, others, strict=True):
            column[ours], column[theirs] = own, other
        return both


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
    def of(cls, data: Dataset) -> "History":
        likes, low = cls.of_likes(data), keys_of(data.dismissed)
        if not len(low):
            return likes
        times, none = data.ledger.last_times.of(low), np.zeros(len(low), bool)
        both = likes.entries().plus(Entries(low, none.astype(np.float32), times, none))
        return cls.from_entries(both, np.arange(data.likes.shape[0]), data.likes.shape[1])

    @classmethod
    def of_likes(cls, data: Dataset, users: np.ndarray | None = None) -> "History":
        """The likes alone, of all users or of some."""
        likes = data.likes if users is None else data.likes[users]
        own = (
            slice(None) if users is None else spans(data.likes.indptr[users], np.diff(likes.indptr))
        )
        # One value that is repeated takes no memory.
        times = np.broadcast_to(np.nan, likes.nnz) if data.times is None else data.times[own]
        if data.order is not None:
            times = np.where(np.isnan(times), UNDATED + data.order[own], times)
        live = np.broadcast_to(False, likes.nnz) if data.live is None else data.live[own]
        return cls(likes, times, live)

    @classmethod
    def from_entries(cls, entries: Entries, users: np.ndarray, items: int) -> "History":
        """From sorted entries, with a row for each of their ascending `users`."""
        firsts = np.searchsorted(entries.keys, pair_keys(users, np.int32(0)))
        starts = np.append(firsts, len(entries.keys)).astype(np.int32)
        parts = entries.weights, items_of(entries.keys), starts
        return cls(sp.csr_array(parts, shape=(len(users), items)), entries.times, entries.live)

    def entries(self, users: np.ndarray | None = None) -> Entries:
        """With `users`, those are the rows' numbers."""
        return Entries(keys_of(self.pairs, users), self.pairs.data, self.times, self.live)

    def where(self, mask: np.ndarray) -> "History":
        return History(keep_pairs(self.pairs, mask), self.times[mask], self.live[mask])

    def take(self, users: np.ndarray) -> "History":
        pairs = self.pairs[users]
        own = spans(self.pairs.indptr[users], np.diff(pairs.indptr))
        return History(pairs, self.times[own], self.live[own])

    def put_in(self, data: Dataset) -> Dataset:
        liked = self.pairs.data > 0
        likes, times, live = self if liked.all() else self.where(liked)
        low, order = self.where(~liked), None
        low.pairs.data[:] = 1
        dated = is_dated(low.times)
        last_times = data.ledger.last_times.plus(keys_of(low.pairs)[dated], low.times[dated])
        if (undated := times < UNDATED / 2).any():
            order = np.where(undated, times - UNDATED, np.nan)
            times = np.where(undated, np.nan, times)
        return replace(
            data,
            likes=likes,
            dismissed=low.pairs,
            times=None if np.isnan(times).all() else times,
            order=order,
            live=live if live.any() else None,
            guess=None,
            ledger=replace(data.ledger, last_times=last_times),
        )


def keys_of(matrix: sp.csr_array, users: np.ndarray | None = None) -> np.ndarray:
    users = np.arange(matrix.shape[0]) if users is None else users
    keys = np.repeat(pair_keys(users, np.int32(0)), np.diff(matrix.indptr))
    keys |= matrix.indices
    return keys
