"""Sums the rows that users' likes have in a table from item to item."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.feature import raised

ByPower = Mapping[float, np.ndarray]  # for each power of the cosines, a weight for each like
# A sparse product is several times faster for each entry, but is slow to set up.
_LIKES_FOR_A_PRODUCT = 1000


class SparseScores(NamedTuple):
    """Amounts for some pairs of a row and an item. A pair may come repeatedly."""

    rows: np.ndarray
    items: np.ndarray
    values: np.ndarray

    def among(self, items: np.ndarray) -> "SparseScores":
        """Keep those of some items."""
        is_wanted = np.zeros(max(self.items.max(initial=0), items.max(initial=0)) + 1, bool)
        is_wanted[items] = True
        places = np.flatnonzero(is_wanted.take(self.items))
        return SparseScores(*(part.take(places) for part in self))


class LikedRows:
    """The rows of some liked items.

    Args:
        table: The table.
        liked: The item of each like.
        only: The columns that are needed, if not all.
    """

    def __init__(
        self, table: CosineTable, liked: np.ndarray, only: np.ndarray | None = None
    ) -> None:
        self._table = table
        self._liked = liked
        self._only = only

    @cached_property
    def _entries(self) -> SparseScores:
        """The cosines, with a row for each like."""
        lengths, columns, cosines = self._table.entries(self._liked)
        entries = SparseScores(np.arange(len(lengths)).repeat(lengths), columns, cosines)
        return entries if self._only is None else entries.among(self._only)

    def within(self, only: np.ndarray) -> "LikedRows":
        """Keep to some columns, without reading the rows again if that has been done."""
        narrower = LikedRows(self._table, self._liked, only)
        if "_entries" in vars(self):
            narrower._entries = self._entries.among(only)
        return narrower

    def by_like(self, weights: ByPower) -> SparseScores:
        """List what each like adds to each item."""
        likes, items, cosines = self._entries
        values = np.zeros(len(cosines), np.float32)
        for power, of_likes in weights.items():
            values += of_likes.take(likes) * raised(cosines, power)
        return SparseScores(likes, items, values)

    @cached_property
    def _distinct_rows(self) -> tuple[sp.csr_array, np.ndarray]:
        """The cosines of each liked item once, and which of those rows each like has."""
        distinct, row_of_like = np.unique(self._liked, return_inverse=True)
        cosines = self._table.rows(distinct)
        if self._only is not None:
            cosines = keep_pairs(cosines, np.isin(cosines.indices, self._only))
        return cosines, row_of_like.astype(np.int32)

    def by_user(self, weights: ByPower, users: np.ndarray) -> SparseScores:
        """List what each user's likes add to each item. `users` has each like's, and ascends."""
        if len(users) < _LIKES_FOR_A_PRODUCT:
            likes, items, values = self.by_like(weights)
            return SparseScores(users.take(likes), items, values)

        cosines, columns = self._distinct_rows
        starts = np.searchsorted(users, np.arange(users[-1] + 2)).astype(np.int32)
        shape = (len(starts) - 1, cosines.shape[0])
        parts = []
        for power, of_likes in weights.items():
            likes_by_user = keep_pairs(
                sp.csr_array((of_likes, columns, starts), shape), of_likes != 0
            )
            entries = (raised(cosines.data, power), cosines.indices, cosines.indptr)
            sums = likes_by_user @ sp.csr_array(entries, cosines.shape)
            parts.append((pair_rows(sums), sums.indices, sums.data))
        return SparseScores(*map(np.concatenate, zip(*parts, strict=True)))
