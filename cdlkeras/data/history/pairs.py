"""Each user's likes and dismissals as they stand, with when they came."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.splits import keep_pairs, pair_rows, spans

# The time of a like that has only a place in its user's order: this, plus that place.
UNDATED = -(2.0**50)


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
        (likes, times, live), low = cls.of_likes(data), data.dismissed
        if not low.nnz:
            return cls(likes, times, live)
        low_times = data.guess.low_times if data.guess else None
        return cls.from_entries(
            np.concatenate([keys_of(likes), keys_of(low)]),
            np.concatenate([likes.data, np.zeros(low.nnz, np.float32)]),
            np.concatenate([times, np.full(low.nnz, np.nan) if low_times is None else low_times]),
            likes.shape,
            np.pad(live, (0, low.nnz)),
        )

    @classmethod
    def of_likes(cls, data: Dataset, users: np.ndarray | None = None) -> "History":
        """The likes alone, of all users or of some."""
        likes = data.likes if users is None else data.likes[users]
        own = (
            slice(None) if users is None else spans(data.likes.indptr[users], np.diff(likes.indptr))
        )
        times = np.full(likes.nnz, np.nan) if data.times is None else data.times[own]
        if data.order is not None:
            times = np.where(np.isnan(times), UNDATED + data.order[own], times)
        return cls(likes, times, np.zeros(likes.nnz, bool) if data.live is None else data.live[own])

    @classmethod
    def from_entries(
        cls,
        keys: np.ndarray,
        weights: np.ndarray,
        times: np.ndarray,
        shape: tuple[int, int],
        live: np.ndarray | None = None,
    ) -> "History":
        """From distinct keys, user x items + item, in any order."""
        order = np.argsort(keys, kind="stable")
        users, items = np.divmod(keys[order], max(shape[1], 1))
        starts = np.searchsorted(users, np.arange(shape[0] + 1)).astype(np.int32)
        matrix = sp.csr_array((weights[order], items.astype(np.int32), starts), shape=shape)
        return cls(matrix, times[order], np.zeros(len(keys), bool) if live is None else live[order])

    def where(self, mask: np.ndarray) -> "History":
        return History(keep_pairs(self.pairs, mask), self.times[mask], self.live[mask])

    def take(self, users: np.ndarray) -> "History":
        pairs = self.pairs[users]
        own = spans(self.pairs.indptr[users], np.diff(pairs.indptr))
        return History(pairs, self.times[own], self.live[own])

    def put_in(self, data: Dataset) -> Dataset:
        liked = self.pairs.data > 0
        (likes, times, live), dismissed = self.where(liked), keep_pairs(self.pairs, ~liked)
        dismissed.data[:] = 1
        order = None
        if (undated := times < UNDATED / 2).any():
            order = np.where(undated, times - UNDATED, np.nan)
            times[undated] = np.nan
        return replace(
            data,
            likes=likes,
            dismissed=dismissed,
            times=None if np.isnan(times).all() else times,
            order=order,
            live=live if live.any() else None,
            guess=None,
        )


def keys_of(matrix: sp.csr_array) -> np.ndarray:
    return pair_rows(matrix).astype(np.int64) * matrix.shape[1] + matrix.indices
