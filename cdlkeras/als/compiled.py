"""Solves the `equations` on a CPU: `kernels`, on parts of the rows side by side."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.als import kernels
from cdlkeras.als.equations import Shared
from cdlkeras.data.splits import pair_rows
from cdlkeras.system import usable_threads

_PARTS_A_THREAD = 4
# So that no step copies a large model.
_LIKES_AT_ONCE = 1 << 19
_FLOATS_AT_ONCE = 1 << 21
_ALIGNMENT = 64  # bytes, which a backend needs of memory that it is to share
# Not by the number of threads, on which a sum's rounding would then depend.
_ROWS_A_SUM = 1024
_MOST_SUMS = 32
_MOST_TABLED = 2048  # a larger table would not stay in the cache
_LOOKUP_COST = 128  # as that of a product of two vectors of this length


class Rows(NamedTuple):
    """The non-empty rows of a sparse matrix, with its columns in order of use."""

    total: int  # of all rows, the empty ones too
    ids: np.ndarray
    order: np.ndarray  # the original number of each column that has a like
    starts: np.ndarray  # these three are a CSR matrix
    columns: np.ndarray
    weights: np.ndarray | None  # None when every pair weighs 1
    tabled: int  # so many columns meet in so many rows that their products are computed once

    def likes(self, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the likes of some rows, as the three arrays of a CSR matrix."""
        starts = self.starts[part.start : part.stop + 1]
        entries = slice(starts[0], starts[-1])
        columns = self.columns[entries]
        weights = (
            np.ones(len(columns), np.float32) if self.weights is None else self.weights[entries]
        )
        return starts - starts[0], columns, weights


def group_rows(matrix: sp.csr_array, factors: int) -> Rows:
    """Lay out a matrix of pair weights for `update`. Done once for a data set."""
    lengths = np.diff(matrix.indptr)
    ids = np.flatnonzero(lengths)
    is_short = lengths < factors
    blocks = [ids[part] for part in _even_parts(lengths[ids], matrix.nnz // _LIKES_AT_ONCE, 1)]

    def entries_of(block: np.ndarray) -> slice:
        return slice(matrix.indptr[block[0]], matrix.indptr[block[-1] + 1])

    # Number the columns by their use. In a short row, a column meets each of the others.
    meetings = np.where(is_short, lengths, 1)
    uses = np.zeros(matrix.shape[1])
    for block in blocks:
        uses_by_entry = np.repeat(meetings[block], lengths[block]).astype(float)
        np.add.at(uses, matrix.indices[entries_of(block)], uses_by_entry)
    order = np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]
    new_number = np.zeros(matrix.shape[1], np.int32)
    new_number[order] = np.arange(len(order))

    columns = np.empty(matrix.nnz, np.uint32)
    weights = None if np.all(matrix.data == 1) else np.empty(matrix.nnz, np.float32)
    products_needed = np.zeros(_MOST_TABLED)  # by short rows, of each column with earlier ones
    for block in blocks:
        rows = matrix[block]
        rows = sp.csr_array((rows.data, new_number[rows.indices], rows.indptr), rows.shape)
        rows.sort_indices()
        columns[entries_of(block)] = rows.indices
        if weights is not None:
            weights[entries_of(block)] = rows.data
        owners = pair_rows(rows)
        earlier_in_row = (np.arange(rows.nnz) - rows.indptr[owners]) * is_short[block][owners]
        products_needed += np.bincount(rows.indices, earlier_in_row, _MOST_TABLED)[:_MOST_TABLED]

    starts = np.append(matrix.indptr[ids], matrix.nnz).astype(np.int64)
    tabled = _columns_worth_a_table(products_needed[: len(order)], factors)
    return Rows(matrix.shape[0], ids, order, starts, columns, weights, tabled)


def _columns_worth_a_table(products_needed: np.ndarray, factors: int) -> int:
    """Choose the table's size. In it, a column costs one product with each column before it."""
    saved = products_needed * (1 - _LOOKUP_COST / factors)
    cost = np.arange(len(saved))
    best_size = int(np.argmax(np.cumsum([0, *(saved - cost)])))
    return best_size - best_size % kernels.TILE


def array(values: Any) -> np.ndarray:
    """Give values the form that this solver takes and returns."""
    return np.asarray(values, np.float32)


def on_host(values: np.ndarray) -> np.ndarray:
    """Return NumPy's array, which this solver's already is."""
    return values


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Make zeros that a backend can share. The system gives no memory to rows never written."""
    count = int(np.prod(shape))
    room = np.zeros(count + _ALIGNMENT, np.float32)
    start = -room.ctypes.data % _ALIGNMENT // room.itemsize
    return room[start : start + count].reshape(shape)


def squared_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Sum the squares of the differences."""
    difference = first - second
    return float(np.einsum("ij,ij->i", difference, difference).sum(dtype=float))


@kernels.healing
def gram(factors: np.ndarray) -> np.ndarray:
    """Compute YᵀY."""
    factors = _read_only(factors)
    count, size = factors.shape

    def gram_of(rows: np.ndarray) -> np.ndarray:
        out = kernels.square(size)
        room = kernels.padded(size, 3 * kernels.BLOCK)
        kernels.add_gram(out, factors, rows, np.ones(len(rows), np.float32), room)
        return out[:size, :size]

    part_count = min(1 + count // _ROWS_A_SUM, _MOST_SUMS)
    parts = np.array_split(np.arange(count, dtype=np.uint32), part_count)
    lower_half = np.tril(sum(_side_by_side(gram_of, parts)))
    return lower_half + np.tril(lower_half, -1).T


@kernels.healing
def update(
    rows: Rows, shared: Shared, prior: np.ndarray | None, empty: np.ndarray | None
) -> np.ndarray:
    """Solve each row that has a like around its `prior` mean, and take the rest from `empty`.

    None stands for zeros.
    """
    size = shared.fixed.shape[1]
    solved = zeros((rows.total, size))
    if empty is not None:
        solved[:] = empty
    b = np.float32(shared.b)
    excess = np.float32(shared.a) - b
    regularization = np.float32(shared.regularization)
    inverse = _whitening(shared)  # L⁻¹
    whiten = _Triangle(inverse, lower=True)
    restore = _Triangle(inverse.T, lower=False)

    whitened = kernels.padded(len(rows.order), size)  # Z, for the columns that have a like
    _side_by_side(
        lambda part: whiten.gather(shared.fixed, rows.order[part], whitened[part]),
        _even_parts(np.ones(len(rows.order))),
    )
    table = _table(whitened, rows.tabled)

    def solve(part: slice) -> None:
        ids = rows.ids[part]
        vectors = kernels.padded(len(ids), size)  # the pulls, and then the solutions
        if prior is not None:
            whiten.gather(prior, ids, vectors)
            vectors *= regularization
        starts, columns, weights = rows.likes(part)
        room = (kernels.square(size), kernels.padded(size, size), np.empty((2, size), np.float32))
        kernels.solve_rows(
            vectors, starts, columns, excess * weights, b, _read_only(whitened), table, room
        )
        restore.scatter(vectors, ids, solved)

    lengths = np.diff(rows.starts)
    costs = size + lengths * np.minimum(lengths, size)  # a row's arithmetic, in units of K
    floats = len(lengths) * size + len(rows.columns)
    _side_by_side(solve, _even_parts(costs, least=floats // _FLOATS_AT_ONCE))
    return solved


def likes_error(rows: Rows, solved: np.ndarray, shared: Shared) -> float:
    """Sum what the likes add to Σ C (R - x·y)², if every pair is first counted as a zero."""
    _, _, a, b, _ = shared
    lengths = np.diff(rows.starts)

    def error_of(part: slice) -> float:
        owners = np.repeat(rows.ids[part], lengths[part])
        _, columns, weights = rows.likes(part)
        scores = pair_products(solved, owners, shared.fixed, rows.order[columns])
        return np.sum((b + (a - b) * weights) * (1 - scores) ** 2 - b * scores**2, dtype=float)

    parts = _even_parts(lengths, least=len(rows.columns) // _LIKES_AT_ONCE)
    return float(sum(_side_by_side(error_of, parts)))


@kernels.healing
def pair_products(left: Any, rows: np.ndarray, right: Any, columns: np.ndarray) -> np.ndarray:
    """Compute `left[rows[n]] @ right[columns[n]]` for each n, with no copy of the vectors."""
    if len(rows) and (rows.max() >= len(left) or columns.max() >= len(right)):
        raise IndexError("A pair lies beyond the vectors.")
    scores = np.empty(len(rows), np.float32)
    kernels.score_pairs(scores, *map(_read_only, (left, rows, right, columns)))
    return scores


def _whitening(shared: Shared) -> np.ndarray:
    """Compute L⁻¹, in a third of LAPACK's time."""
    size = shared.fixed.shape[1]
    # Factoring the precision turns an identity below it into L⁻ᵀ.
    stacked = kernels.square(size, more_rows=size)
    stacked[:size, :size] = np.float32(shared.b) * shared.gram
    below = stacked[size : 2 * size, :size]
    np.fill_diagonal(below, 1)
    kernels.factor(stacked, np.full(size, shared.regularization, np.float32), size, 2 * size)
    return below.T


class _Triangle:
    """Multiplies row vectors by a triangular matrix."""

    def __init__(self, matrix: np.ndarray, lower: bool) -> None:
        self._lower = lower
        self._matrix = kernels.padded(*matrix.shape)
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
    """Compute the lower half of the products of the first `count` rows with each other."""
    table = np.zeros((count, count), np.float32)
    rows = whitened[:count].copy()  # writable, so that Numba compiles for one kind of argument

    def fill_from(first: int) -> None:
        last = min(first + kernels.BLOCK, count)
        kernels.add_pair_products(table, rows, first, last, rows.shape[1])

    _side_by_side(fill_from, reversed(range(0, count, kernels.BLOCK)))
    return table


def _even_parts(costs: np.ndarray, least: int = 0, a_thread: int = _PARTS_A_THREAD) -> list[slice]:
    """Cut rows into slices of about equal cost: so many for each thread, and at `least`."""
    shares = np.linspace(0, costs.sum(), max(a_thread * usable_threads(), least), endpoint=False)
    edges = np.unique([*np.searchsorted(np.cumsum(costs), shares), len(costs)])
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _side_by_side(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(usable_threads()) as pool:
        return list(pool.map(work, parts))


def _read_only(values: Any) -> np.ndarray:
    """View values as read-only, since Numba would compile again for a writable array."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
