"""Tables from item to item, of how often two occurred together. Each row keeps its strongest."""

import copy
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.splits import keep_pairs, pair_rows, spans
from cdlkeras.features.source import Arrays, Source
from cdlkeras.features.visits import Visits

STRONGEST = 100  # entries that each item keeps
SHRINKAGE = 3  # likes that are added to each item's, so that one co-occurrence is no close tie
PRODUCTS_AT_ONCE = 2_000_000
_BLOCKS_AT_ONCE = 2  # each takes memory of its own
_MOST_TOGETHER = 512  # a longer history is cut into stretches, so that it costs no square
_MOST_USERS = 500  # of an item, whose likes are counted for its row


class Cooccurrences(NamedTuple):
    """How often items occurred together, `[items, items]`, and how often each was liked."""

    table: sp.csr_array
    like_counts: np.ndarray


def table_arrays(table: str) -> dict[str, type]:
    """Name the arrays in which a `CosineTable` is saved."""
    dtypes = {"starts": np.int64, "columns": np.int32, "values": np.float32, "counts": np.float32}
    return {f"{table}_{part}": dtype for part, dtype in dtypes.items()}


class CosineTable(Source):
    """An entry is two items' co-occurrences, over the roots of how often each was liked."""

    exact_type: ClassVar[type] = np.float32  # in which its sums lose nothing

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        starts, columns, values, like_counts = (saved[name] for name in self.arrays)
        self._table = SparseRows(starts, columns, values.astype(self.exact_type, copy=False))
        self._counts = Rows(like_counts.astype(float) + SHRINKAGE)

    @classmethod
    def as_saved(cls, table: sp.csr_array, like_counts: np.ndarray) -> Arrays:
        """Lay out co-occurrences as `__init__` reads them."""
        arrays = (table.indptr, table.indices, table.data, like_counts)
        return dict(zip(cls.arrays, arrays, strict=True))

    def copy(self) -> Self:
        """Make a table that later changes to this one do not reach."""
        table = copy.copy(self)
        vars(table).update(_table=self._table.copy(), _counts=Rows(self._counts.array.copy()))
        return table

    def grow(self, items: int) -> None:
        self._table.grow(items)
        self._counts.put(np.arange(len(self._counts.array), items), SHRINKAGE)

    def entries(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read some items' rows: their lengths, and end to end their columns and cosines."""
        lengths, columns, cooccurrences = self._table.entries(items)
        counts = self._counts.array
        both_counts = counts.take(items).repeat(lengths) * counts.take(columns)
        return lengths, columns, (cooccurrences / np.sqrt(both_counts)).astype(np.float32)

    def rows(self, items: np.ndarray) -> sp.csr_array:
        """Read the same as a matrix, `[those, items]`."""
        lengths, columns, cosines = self.entries(items)
        starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
        entries = (cosines, columns.astype(np.int32, copy=False), starts)
        return sp.csr_array(entries, (len(items), len(self._counts.array)))


def strongest(table: sp.csr_array, like_counts: np.ndarray, kept: int = STRONGEST) -> sp.csr_array:
    """Keep each row's entries of the greatest cosine. Those that tie at the cut all go."""
    lengths = np.diff(table.indptr)
    # The row's own count is the same throughout, and so does not change the order.
    cosines = table.data / np.sqrt(like_counts + SHRINKAGE, dtype=np.float32)[table.indices]
    bars = np.zeros(len(lengths), np.float32)
    # Rows of about one length are padded alike, and sorted together.
    long_rows = np.flatnonzero(lengths > kept)
    classes = np.ceil(4 * np.log2(lengths[long_rows]))
    for length_class in np.unique(classes):
        rows = long_rows[classes == length_class]
        is_entry = np.arange(lengths[rows].max()) < lengths[rows, None]
        padded = np.zeros(is_entry.shape, np.float32)
        padded[is_entry] = cosines[spans(table.indptr[rows], lengths[rows])]
        padded.sort(axis=1)  # quicker than a partition, with many ties
        bars[rows] = padded[:, -kept - 1]
    return keep_pairs(table, cosines > np.repeat(bars, lengths))


def liked_together(visits: Visits) -> Cooccurrences:
    """Count how often each two items were liked by one user."""
    items = visits.history.pairs.shape[1]
    stretches = _weighted_stretches(visits)  # [stretches, items]
    like_counts = np.bincount(visits.items, stretches.data, items)
    users = _sampled_users(stretches)  # [items, stretches]

    # The whole product could be vast, so it is made and cut down a block of items at a time.
    stretch_lengths = np.diff(stretches.indptr)
    work = np.cumsum(np.bincount(pair_rows(users), stretch_lengths[users.indices], items))
    block_starts = np.flatnonzero(np.diff(work // PRODUCTS_AT_ONCE)) + 1

    def block_of(rows: np.ndarray) -> sp.csr_array:
        block = users[rows] @ stretches
        is_itself = block.indices == rows[pair_rows(block)]
        block.data[is_itself] = 0
        return strongest(block, like_counts)

    with ThreadPoolExecutor(_BLOCKS_AT_ONCE) as pool:
        blocks = list(pool.map(block_of, np.split(np.arange(items), block_starts)))
    return Cooccurrences(sp.vstack(blocks, format="csr"), like_counts)


def _weighted_stretches(visits: Visits) -> sp.csr_array:
    """Lay out the likes with a row for each user, or for each stretch of a long history."""
    places_in_history = np.arange(len(visits.items)) - visits.bounds[visits.users]
    starts = np.flatnonzero(places_in_history % _MOST_TOGETHER == 0)
    starts = np.append(starts, len(visits.items))
    lengths = np.diff(starts)
    # Someone who likes everything says less about any two items.
    weights = np.repeat(lengths**-0.5, lengths)
    weights = (weights / weights.mean()).astype(np.float32)
    shape = (len(lengths), visits.history.pairs.shape[1])
    return sp.csr_array((weights, visits.items, starts), shape)


def _sampled_users(stretches: sp.csr_array) -> sp.csr_array:
    """Keep every nth user of a very popular item, and let each of them stand for n."""
    users = stretches.T.tocsr()
    item_of_entry = pair_rows(users)
    steps = np.ceil(np.diff(users.indptr) / _MOST_USERS).astype(np.int32)[item_of_entry]
    users.data = steps.astype(np.float32)
    places_in_row = np.arange(users.nnz) - users.indptr[item_of_entry]
    return keep_pairs(users, places_in_row % steps == 0)
