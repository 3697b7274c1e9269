"""Sums the rows that users' likes have in a table from item to item."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import keep_pairs, pair_rows, spans
from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.feature import raised

ByPower = Mapping[float, np.ndarray]  # for each power of the cosines, a weight for each like


class SparseScores(NamedTuple):
    """Amounts for some pairs of a row and an item. A pair may come repeatedly."""

    rows: np.ndarray
    items: np.ndarray
    values: np.ndarray


class LikedRows:
    """The rows of some liked items. Many users like the same ones, so each is read once.

    Args:
        table: The table.
        liked: The item of each like.
        only: The columns that are needed, if not all.
    """

    def __init__(
        self, table: CosineTable, liked: np.ndarray, only: np.ndarray | None = None
    ) -> None:
        distinct, self._row_of_like = np.unique(liked, return_inverse=True)
        self._cosines = table.rows(distinct)
        if only is not None:
            self._cosines = keep_pairs(self._cosines, np.isin(self._cosines.indices, only))
        self._lengths = np.diff(self._cosines.indptr)[self._row_of_like]

    def by_like(self, weights: ByPower) -> SparseScores:
        """List what each like adds to each item."""
        entries = spans(self._cosines.indptr[self._row_of_like], self._lengths)
        likes = np.repeat(np.arange(len(self._lengths)), self._lengths)
        cosines = self._cosines.data[entries]
        values = sum(
            of_likes[likes] * raised(cosines, power) for power, of_likes in weights.items()
        )
        return SparseScores(likes, self._cosines.indices[entries], np.asarray(values))

    def by_user(self, weights: ByPower, users: np.ndarray) -> SparseScores:
        """List what each user's likes add to each item. `users` has each like's, and ascends."""
        cosines = self._cosines
        # A product is several times faster for each entry, but has to go over all items once.
        if self._lengths.sum() < max(cosines.shape[1], 2 * cosines.nnz):
            likes, items, values = self.by_like(weights)
            return SparseScores(users[likes], items, values)

        starts = np.searchsorted(users, np.arange(users[-1] + 2)).astype(np.int32)
        columns = self._row_of_like.astype(np.int32)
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
