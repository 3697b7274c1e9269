"""Sparse tables from item to item: what is liked together, and what is liked next.

They hold what K factors are too few for, such as one product in three colours.
"""

from itertools import product
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.scoring.live_term import POSITIVE, Arrays, Context, TableTerm
from cdlkeras.scoring.meetings import (
    PRODUCTS_AT_ONCE,
    SHRINKAGE,
    followings,
    liked_together,
    strongest,
)
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

_STRONGEST_TWINS = 20
_LIKES_AT_ONCE = 200_000


def _saved_arrays(table: str) -> dict[str, type]:
    dtypes = {"starts": np.int64, "columns": np.int32, "values": np.float32, "counts": np.float32}
    return {f"{table}_{part}": dtype for part, dtype in dtypes.items()}


class _Cosines(TableTerm):
    """An entry is how often two items met, over the roots of how often each was liked."""

    name = "neighbours"
    exact_type: ClassVar[type] = np.float32  # in which its sums lose nothing

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        starts, columns, values, like_counts = (context.saved[name] for name in self.saved)
        self._meetings = SparseRows(starts, columns, values.astype(self.exact_type, copy=False))
        self._counts = Rows(like_counts.astype(float) + SHRINKAGE)

    @classmethod
    def _as_saved(cls, table: sp.csr_array, like_counts: np.ndarray) -> Arrays:
        arrays = (table.indptr, table.indices, table.data, like_counts)
        return dict(zip(cls.saved, arrays, strict=True))

    def grow(self, items: int) -> None:
        self._meetings.grow(items)
        self._counts.put(slice(len(self._counts.array), items), SHRINKAGE)

    def rows(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lengths, columns, meetings = self._meetings.entries(items)
        counts = self._counts.array
        cosines = meetings / np.sqrt(np.repeat(counts[items], lengths) * counts[columns])
        return lengths, columns, cosines.astype(np.float32)


class Together(_Cosines):
    """What is liked together. It needs no order, and changes only at a fit.

    The high power picks out near twins.
    """

    shapes = tuple(product((1.0, 0.7), (1.0, 3.0)))
    weights: ClassVar[dict[str, Weight]] = dict.fromkeys(
        ["together", "together_close", "together_lately", "together_lately_close"], POSITIVE
    )
    unordered = ("together", "together_close")
    saved = _saved_arrays("together")

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        return cls._as_saved(*liked_together(visits))


class Twins(_Cosines):
    """The strongest of those, times the cosine of their words, which tells a tie from a chance."""

    shapes = ((1.0, 1.0),)
    weights: ClassVar[dict[str, Weight]] = {"twins": POSITIVE}
    unordered = ("twins",)
    refines = Together
    saved = _saved_arrays("twins")

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        meetings, like_counts = liked_together(visits)
        table = strongest(meetings, like_counts, _STRONGEST_TWINS)
        words = Corpus(data.content, 0).tfidf()
        rows = pair_rows(table)
        work = table.nnz * words.nnz // len(like_counts)
        for entries in np.array_split(np.arange(table.nnz), 1 + work // PRODUCTS_AT_ONCE):
            shared_words = words[rows[entries]].multiply(words[table.indices[entries]])
            table.data[entries] *= shared_words.sum(axis=1)
        return cls._as_saved(keep_pairs(table, table.data > 0), like_counts)


class Next(_Cosines):
    """What is liked next. Each live like adds to the rows of the likes before it."""

    shapes = ((0.3, 0.5), (0.8, 0.5), (0.3, 1.0))
    weights: ClassVar[dict[str, Weight]] = dict.fromkeys(
        ["next", "next_slowly", "next_close"], POSITIVE
    )
    saved = _saved_arrays("next")
    exact_type = np.float64

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        items = visits.history.pairs.shape[1]
        like_counts = np.bincount(visits.items, minlength=items)
        all_likes = np.arange(len(visits.items))
        meetings = sp.csr_array((items, items), dtype=np.float32)
        for likes in np.array_split(all_likes, 1 + len(all_likes) // _LIKES_AT_ONCE):
            earlier, later, weights = followings(visits, likes)
            meetings += sp.csr_array((weights.astype(np.float32), (earlier, later)), (items, items))
        return cls._as_saved(strongest(meetings, like_counts), like_counts)

    def update(self, before: Visits, after: Visits) -> None:
        """Take back what the users' live likes had added, and add what they add now."""
        items = len(self._counts.array)
        signed_pairs = []
        for sign, visits in ((-1, before), (1, after)):
            self._counts.add(visits.items[visits.live], sign)
            earlier, later, weights = followings(visits, np.flatnonzero(visits.live))
            signed_pairs.append((earlier.astype(np.int64) * items + later, sign * weights))
        changed_keys, changes = _summed_by_key(*signed_pairs)
        if not len(changed_keys):
            return

        rows = np.unique(changed_keys // items)
        lengths, columns, meetings = self._meetings.entries(rows)
        old_keys = np.repeat(rows, lengths) * items + columns
        keys, meetings = _summed_by_key((old_keys, meetings), (changed_keys, changes))
        starts = np.searchsorted(keys, np.append(rows, items) * items)
        self._meetings.put_entries(rows, starts, keys % items, meetings)


def _summed_by_key(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Sum some pairs of keys and values. The result is in order of key, and has no zeros."""
    all_keys = np.concatenate([keys for keys, _ in parts])
    all_values = np.concatenate([values for _, values in parts])
    keys, places = np.unique(all_keys, return_inverse=True)
    sums = np.bincount(places, all_values, len(keys))
    return keys[sums != 0], sums[sums != 0]
