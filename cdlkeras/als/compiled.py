"""Solves the `equations` on a CPU: `kernels`, on parts of the rows side by side."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als import kernels
from cdlkeras.als.equations import Shared
from cdlkeras.data.splits import pair_rows
from cdlkeras.system import usable_cores

_PARTS_A_THREAD = 4
_LIKES_AT_ONCE, _FLOATS_AT_ONCE = 1 << 19, 1 << 21  # so that no step copies a large model
_ALIGNMENT = 64  # bytes, which TensorFlow needs of memory that it is given
# Not by the number of threads, on which a sum's rounding would then depend.
_ROWS_A_SUM, _MOST_SUMS = 1024, 32
_MOST_TABLED = 2048  # a larger table would not stay in the cache
_LOOKUP_COST = 128  # as that of a product of two vectors of this length


class Rows(NamedTuple):
    """The non-empty rows of a sparse matrix, with its columns in order of use."""

    ids: np.ndarray
    order: np.ndarray  # the original number of each column that has a like
    starts: np.ndarray  # these three are a CSR matrix
    columns: np.ndarray
    weights: np.ndarray | None  # None when every pair weighs 1
    tabled: int  # so many columns meet in so many rows that their products are computed once

    def likes(self, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of some rows, as a CSR matrix."""
        starts = self.starts[part.start : part.stop + 1]
        columns = self.columns[own := slice(starts[0], starts[-1])]
        weights = np.ones(len(columns), np.float32) if self.weights is None else self.weights[own]
        return starts - starts[0], columns, weights


def group_rows(matrix: sp.csr_array, factors: int) -> Rows:
    """Lay out a matrix of pair weights for `update`. Done once for a data set."""
    lengths = np.diff(matrix.indptr)
    # In a short row, a column meets each of the others.
    ids, meetings = np.flatnonzero(lengths), np.where(lengths < factors, lengths, 1)
    blocks = [ids[part] for part in _even_parts(lengths[ids], matrix.nnz // _LIKES_AT_ONCE, 1)]
    uses, saved = np.zeros(matrix.shape[1]), np.zeros(_MOST_TABLED)
    for block in blocks:
        own = slice(matrix.indptr[block[0]], matrix.indptr[block[-1] + 1])
        np.add.at(
            uses, matrix.indices[own], np.repeat(meetings[block], lengths[block]).astype(float)
        )
    order = np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]
    places = np.zeros(matrix.shape[1], np.int32)
    places[order] = np.arange(len(order))

    columns = np.empty(matrix.nnz, np.uint32)
    weights = None if np.all(matrix.data == 1) else np.empty(matrix.nnz, np.float32)
    for block in blocks:
        some, own = matrix[block], slice(matrix.indptr[block[0]], matrix.indptr[block[-1] + 1])
        (
            some := sp.csr_array((some.data, places[some.indices], some.indptr), some.shape)
        ).sort_indices()
        columns[own] = some.indices
        if weights is not None:
            weights[own] = some.data
        # In the table, a column costs a product with each before it. It saves those in short rows.
        rows = pair_rows(some)
        earlier = (np.arange(some.nnz) - some.indptr[rows]) * (lengths[block] < factors)[rows]
        saved += np.bincount(some.indices, earlier, _MOST_TABLED)[:_MOST_TABLED]
    saved = saved[: len(order)] * (1 - _LOOKUP_COST / factors)
    tabled = int(np.argmax(np.cumsum([0, *saved - np.arange(len(saved))])))
    starts = np.append(matrix.indptr[ids], matrix.nnz).astype(np.int64)
    return Rows(ids, order, starts, columns, weights, tabled - tabled % kernels.TILE)


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """For `as_tensor`. The system gives no memory to rows that are never written."""
    room = np.zeros((count := int(np.prod(shape))) + _ALIGNMENT, np.float32)
    start = -room.ctypes.data % _ALIGNMENT // room.itemsize
    return room[start : start + count].reshape(shape)


def as_tensor(array: np.ndarray) -> tf.Tensor:
    """Without a copy, so the array must not be written to again."""
    if array.size < _FLOATS_AT_ONCE:
        return tf.constant(array)
    return tf.experimental.dlpack.from_dlpack(array.__dlpack__())


@kernels.healing
def gram(factors: tf.Tensor) -> tf.Tensor:
    array, (count, size) = _read_only(factors), factors.shape

    def of_some(rows: np.ndarray) -> np.ndarray:
        out, ones = kernels.square(size), np.ones(len(rows), np.float32)
        kernels.add_gram(out, array, rows, ones, kernels.padded(size, 3 * kernels.BLOCK))
        return out[:size, :size]

    sums = min(1 + count // _ROWS_A_SUM, _MOST_SUMS)
    parts = np.array_split(np.arange(count, dtype=np.uint32), sums)
    half = np.tril(sum(_side_by_side(of_some, parts)))
    return tf.constant(half + np.tril(half, -1).T)


@kernels.healing
def update(solved: np.ndarray, rows: Rows, shared: Shared, prior: tf.Tensor | None) -> None:
    """Write the rows that have a like into `solved`, each solved around its `prior` mean."""
    size, inverse = shared.fixed.shape[1], _whitening(shared)
    whiten, restore = _Triangle(inverse, lower=True), _Triangle(inverse.T, lower=False)
    whitened = kernels.padded(len(rows.order), size)
    _side_by_side(
        lambda part: whiten.gather(shared.fixed, rows.order[part], whitened[part]),
        _even_parts(np.ones(len(rows.order))),
    )
    b, regularization = np.float32(shared.b), np.float32(shared.regularization)
    excess, table = np.float32(shared.a) - b, _table(whitened, rows.tabled)
    lengths = np.diff(rows.starts)

    def solve(part: slice) -> None:
        ids = rows.ids[part]
        vectors = kernels.padded(len(ids), size)
        if prior is not None:
            whiten.gather(prior, ids, vectors)
            vectors *= regularization
        starts, columns, weights = rows.likes(part)
        likes = starts, columns, excess * weights
        room = kernels.square(size), kernels.padded(size, size), np.empty((2, size), np.float32)
        kernels.solve_rows(vectors, *likes, b, _read_only(whitened), table, room)
        restore.scatter(vectors, ids, solved)

    # A row's arithmetic, in units of K.
    costs = size + lengths * np.minimum(lengths, size)
    least = len(lengths) * size + len(rows.columns)
    _side_by_side(solve, _even_parts(costs, least // _FLOATS_AT_ONCE))


def likes_error(rows: Rows, solved: tf.Tensor, shared: Shared) -> float:
    """What the likes add to Σ C (R - x·y)², if every pair is first counted as a zero."""
    a, b, lengths = float(shared.a), float(shared.b), np.diff(rows.starts)

    def of_some(part: slice) -> float:
        owners, (_, columns, weights) = np.repeat(rows.ids[part], lengths[part]), rows.likes(part)
        scores = pair_products(solved, owners, shared.fixed, rows.order[columns])
        return np.sum((b + (a - b) * weights) * (1 - scores) ** 2 - b * scores**2, dtype=float)

    return float(
        sum(_side_by_side(of_some, _even_parts(lengths, len(rows.columns) // _LIKES_AT_ONCE)))
    )


@kernels.healing
def pair_products(left: Any, rows: np.ndarray, right: Any, columns: np.ndarray) -> np.ndarray:
    """`left[rows[n]] @ right[columns[n]]` for each n, with no copy of the vectors."""
    if len(rows) and (rows.max() >= len(left) or columns.max() >= len(right)):
        raise IndexError("A pair lies beyond the vectors.")
    scores = np.empty(len(rows), np.float32)
    kernels.score_pairs(scores, *map(_read_only, (left, rows, right, columns)))
    return scores


def _whitening(shared: Shared) -> np.ndarray:
    """As `Shared.whitening`, in a third of the time."""
    size = shared.fixed.shape[1]
    # Factoring the precision turns an identity below it into L⁻ᵀ.
    stacked = kernels.square(size, more_rows=size)
    stacked[:size, :size] = np.float32(shared.b) * np.asarray(shared.gram)
    np.fill_diagonal(below := stacked[size : 2 * size, :size], 1)
    kernels.factor(stacked, np.full(size, shared.regularization, np.float32), size, 2 * size)
    return below.T


class _Triangle:
    """Multiplies row vectors by a triangular matrix."""

    def __init__(self, matrix: np.ndarray, lower: bool) -> None:
        self._matrix, self._lower = kernels.padded(*matrix.shape), lower
        self._matrix[: len(matrix), : len(matrix)] = matrix

    def gather(self, source: Any, rows: np.ndarray, out: np.ndarray) -> None:
        self._multiply(out, np.arange(len(rows)), source, rows)

    def scatter(self, source: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        self._multiply(out, rows, source, np.arange(len(rows)))

    def _multiply(
        self, out: np.ndarray, places: np.ndarray, source: Any, chosen: np.ndarray
    ) -> None:
        room = tuple(np.zeros((kernels.BLOCK, width), np.float32) for width in self._matrix.shape)
        kernels.multiply(out, places, _read_only(source), chosen, self._matrix, self._lower, room)


def _table(whitened: np.ndarray, count: int) -> np.ndarray:
    """The lower half of the products of the first rows."""
    # A writable copy, so that Numba compiles for one kind of argument.
    table, rows = np.zeros((count, count), np.float32), whitened[:count].copy()
    _side_by_side(
        lambda first: kernels.add_pair_products(
            table, rows, first, min(first + kernels.BLOCK, count), rows.shape[1]
        ),
        reversed(range(0, count, kernels.BLOCK)),
    )
    return table


def _even_parts(costs: np.ndarray, least: int = 0, a_thread: int = _PARTS_A_THREAD) -> list[slice]:
    shares = np.linspace(0, costs.sum(), max(a_thread * _threads(), least), endpoint=False)
    edges = np.unique([*np.searchsorted(np.cumsum(costs), shares), len(costs)])
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _side_by_side(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(_threads()) as pool:
        return list(pool.map(work, parts))


def _threads() -> int:
    """As many as TensorFlow's own ops may use."""
    asked = tf.config.threading.get_intra_op_parallelism_threads()
    return max(asked or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0) or usable_cores(), 1)


def _read_only(values: Any) -> np.ndarray:
    """Without a copy. A tensor is read-only, and Numba would compile again for any other kind."""
    array = np.asarray(values).view()
    array.flags.writeable = False
    return array
