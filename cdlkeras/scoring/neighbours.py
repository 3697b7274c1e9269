"""Sparse tables from item to item: what is liked together, and what is liked next.

They hold what K factors are too few for, such as one product in three colours.
"""

from itertools import product
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.splits import keep_pairs, pair_rows, spans
from cdlkeras.scoring.live_term import POSITIVE, Arrays, Context, TableTerm
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

_STRONGEST, _STRONGEST_TWINS = 100, 20  # entries that each item keeps
_SHRINKAGE = 3  # likes that are added to each item's, so that one meeting is no close tie
_MOST_TOGETHER = 512  # a longer history is cut into stretches, so that it costs no square
_MOST_USERS = 500  # of an item, whose likes are counted for its row
_PRODUCTS_AT_ONCE = 2_000_000
_WINDOW = 10  # a like follows so many earlier ones
_UNIT = 4096  # counts are whole multiples of its inverse, so that taking one back is exact


def _names(table: str) -> dict[str, type]:
    kinds = {"starts": np.int64, "columns": np.int32, "values": np.float32, "counts": np.float32}
    return {f"{table}_{name}": kind for name, kind in kinds.items()}


class _Cosines(TableTerm):
    """An entry is how often two items met, over the roots of how often each was liked."""

    name = "neighbours"
    exact_type: ClassVar[type] = np.float32  # in which its sums lose nothing

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        starts, columns, values, counts = (context.saved[name] for name in self.saved)
        self._meetings = SparseRows(starts, columns, values.astype(self.exact_type, copy=False))
        self._counts = Rows(counts.astype(float) + _SHRINKAGE)

    @classmethod
    def _arrays(cls, table: sp.csr_array, counts: np.ndarray) -> Arrays:
        return dict(zip(cls.saved, (table.indptr, table.indices, table.data, counts), strict=True))

    def grow(self, items: int) -> None:
        self._meetings.grow(items)
        self._counts.put(slice(len(self._counts.array), items), _SHRINKAGE)

    def rows(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (lengths, columns, met), counts = self._meetings.entries(items), self._counts.array
        cosines = met / np.sqrt(np.repeat(counts[items], lengths) * counts[columns])
        return lengths, columns, cosines.astype(np.float32)


def _strongest(meetings: sp.csr_array, counts: np.ndarray, kept: int = _STRONGEST) -> sp.csr_array:
    """Each row's entries of the greatest cosine."""
    rows, lengths = pair_rows(meetings), np.diff(meetings.indptr)
    cosines = (meetings.data / np.sqrt(counts + _SHRINKAGE)[meetings.indices]).astype(np.float32)
    bars = np.zeros(len(lengths), np.float32)
    for row in np.flatnonzero(lengths > kept).tolist():
        own = cosines[meetings.indptr[row] : meetings.indptr[row + 1]]
        bars[row] = np.sort(own)[-kept - 1]  # quicker than a partition, with many ties
    return keep_pairs(meetings, cosines > bars[rows])


_Counted = tuple[sp.csr_array, np.ndarray]  # how often items met, and how often each was liked
_counted: WeakKeyDictionary[Visits, _Counted] = WeakKeyDictionary()


def _together(visits: Visits) -> _Counted:
    """Two terms need it, so it is kept for as long as the visits are."""
    if visits in _counted:
        return _counted[visits]
    places = np.arange(len(visits.items)) - visits.bounds[visits.owners]
    starts = np.append(np.flatnonzero(places % _MOST_TOGETHER == 0), len(places))
    lengths, items = np.diff(starts), visits.history.pairs.shape[1]
    # Someone who likes everything says less about any two items.
    weights = np.repeat(lengths**-0.5, lengths)
    weights = (weights / weights.mean()).astype(np.float32)
    weighted = sp.csr_array((weights, visits.items, starts), (len(lengths), items))
    counts, by_item = np.bincount(visits.items, weights, items), weighted.T.tocsr()
    fans, owners = np.diff(by_item.indptr), pair_rows(by_item)
    steps = np.ceil(fans / _MOST_USERS).astype(np.int32)[owners]
    by_item.data = steps.astype(np.float32)
    by_item = keep_pairs(by_item, (np.arange(by_item.nnz) - by_item.indptr[owners]) % steps == 0)
    work = np.cumsum(np.bincount(pair_rows(by_item), lengths[by_item.indices], items))
    parts = []
    for own in np.split(np.arange(items), np.flatnonzero(np.diff(work // _PRODUCTS_AT_ONCE)) + 1):
        meetings = by_item[own] @ weighted
        meetings.data[meetings.indices == own[pair_rows(meetings)]] = 0
        parts.append(_strongest(meetings, counts))
    return _counted.setdefault(visits, (sp.vstack(parts, format="csr"), counts))


class Together(_Cosines):
    """It needs no order, and changes only at a fit. The high power picks out near twins."""

    shapes = tuple(product((1.0, 0.7), (1.0, 3.0)))
    weights: ClassVar[dict[str, Weight]] = dict.fromkeys(
        ["together", "together_close", "together_lately", "together_lately_close"], POSITIVE
    )
    unordered = ("together", "together_close")
    saved = _names("together")

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        return cls._arrays(*_together(visits))


class Twins(_Cosines):
    """The strongest of those, times the cosine of their words, which tells a tie from a chance."""

    shapes = ((1.0, 1.0),)
    weights: ClassVar[dict[str, Weight]] = {"twins": POSITIVE}
    unordered = ("twins",)
    refines = Together
    saved = _names("twins")

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        (meetings, counts), words = _together(visits), Corpus(data.content, 0).tfidf()
        table = _strongest(meetings, counts, _STRONGEST_TWINS)
        rows, work = pair_rows(table), table.nnz * words.nnz // len(counts)
        for own in np.array_split(np.arange(table.nnz), 1 + work // _PRODUCTS_AT_ONCE):
            table.data[own] *= words[rows[own]].multiply(words[table.indices[own]]).sum(axis=1)
        return cls._arrays(keep_pairs(table, table.data > 0), counts)


class Next(_Cosines):
    """It follows the stream: each live like adds to the rows of the likes before it."""

    shapes = ((0.3, 0.5), (0.8, 0.5), (0.3, 1.0))
    weights: ClassVar[dict[str, Weight]] = dict.fromkeys(
        ["next", "next_slowly", "next_close"], POSITIVE
    )
    saved = _names("next")
    exact_type = np.float64

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        items = visits.history.pairs.shape[1]
        counts = np.bincount(visits.items, minlength=items)
        meetings = sp.csr_array((items, items), dtype=np.float32)
        for some in np.array_split(np.arange(len(visits.items)), 1 + counts.sum() // 200_000):
            sources, targets, weights = _followings(visits, some)
            places = sources, targets
            meetings += sp.csr_array((weights.astype(np.float32), places), (items, items))
        return cls._arrays(_strongest(meetings, counts), counts)

    def update(self, before: Visits, after: Visits) -> None:
        items, sides = len(self._counts.array), []
        for sign, visits in ((-1, before), (1, after)):
            self._counts.add(visits.items[visits.live], sign)
            sources, targets, weights = _followings(visits, np.flatnonzero(visits.live))
            sides.append((sources.astype(np.int64) * items + targets, sign * weights))
        keys, changes = _summed(*sides)
        if len(rows := np.unique(keys // items)):
            lengths, columns, met = self._meetings.entries(rows)
            keys, met = _summed((np.repeat(rows, lengths) * items + columns, met), (keys, changes))
            starts = np.searchsorted(keys, np.append(rows, items) * items)
            self._meetings.put_entries(rows, starts, keys % items, met)


def _followings(visits: Visits, likes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some likes: the items that came before, their own items, and how much each pair counts.

    That is less for each visit between them, and for large baskets.
    """
    own_start = visits.starts[visits.numbers[likes]]
    counts = np.minimum(own_start - visits.bounds[visits.owners[likes]], _WINDOW)
    earlier, later = spans(own_start - counts, counts), np.repeat(likes, counts)
    first, second, sizes = visits.numbers[earlier], visits.numbers[later], np.diff(visits.starts)
    weights = 1 / (second - first) / np.sqrt(sizes[first] * sizes[second])
    return visits.items[earlier], visits.items[later], np.ceil(weights * _UNIT) / _UNIT


def _summed(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Keys and values, summed by key, in order and without zeros."""
    keys, places = np.unique(np.concatenate([own[0] for own in parts]), return_inverse=True)
    sums = np.bincount(places, np.concatenate([own[1] for own in parts]), len(keys))
    return keys[sums != 0], sums[sums != 0]
