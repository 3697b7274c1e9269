"""Solves the `equations` on an accelerator, in `keras.ops`.

Rows are grouped on the host, once, into batches of a few fixed shapes. The batches stay on the
device, and half a sweep only queues work for it: nothing is read back until all rows are solved.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from keras import ops
from scipy.linalg import solve_triangular

from cdlkeras.als.equations import Shared
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor

_BATCH_FLOATS = 1 << 26  # gathered at once: enough to fill a GPU
_LEAST_WIDTH = 4


class Batch(NamedTuple):
    """Rows with about the same number of likes, padded to one width."""

    ids: Tensor  # [rows]
    columns: Tensor  # [rows, width]; padding points one past the last column
    weights: Tensor  # [rows, width]; 0 for padding


class Rows(NamedTuple):
    """A sparse matrix's rows, laid out on the devices."""

    batches: dict[str | None, list[Batch]]  # by device
    places: Tensor  # of each row among all batches' rows; one past them if it has no like
    has_likes: Tensor  # [rows, 1]


def array(values: Any) -> Tensor:
    """Give values the form that this solver takes and returns."""
    if isinstance(values, np.ndarray):
        return backend.to_tensor(values.astype(np.float32, copy=False))
    return ops.convert_to_tensor(values, "float32")


def on_host(values: Tensor) -> np.ndarray:
    """Wait for a result, and return it as NumPy's array."""
    return backend.to_array(values)


def group_rows(matrix: sp.csr_array, factors: int, *devices: str) -> Rows:
    """Lay out a matrix of pair weights for `update`. Its batches are dealt out to any devices."""
    groups = list(_groups(np.diff(matrix.indptr), _slots(factors)))
    batches: dict[str | None, list[Batch]] = {device: [] for device in devices or [None]}
    places = np.full(matrix.shape[0], -1)
    rows_so_far = 0
    for number, device in enumerate(batches):
        for ids, count, width in groups[number :: len(batches)]:
            with backend.on_device(device):
                batches[device].append(_batch(matrix, ids, count, width))
            places[ids] = rows_so_far + np.arange(len(ids))
            rows_so_far += count
    has_likes = places >= 0
    places[~has_likes] = rows_so_far
    return Rows(batches, _indices(places), backend.to_tensor(has_likes[:, None]))


def _slots(factors: int) -> int:
    """Return how many likes' vectors are gathered at once, a power of two."""
    return 1 << max((_BATCH_FLOATS // factors).bit_length() - 1, 0)


def _groups(lengths: np.ndarray, slots: int) -> Iterator[tuple[np.ndarray, int, int]]:
    """Yield each batch's rows, and its shape. Each new shape is compiled, so they are coarse."""
    widths = 1 << np.ceil(np.log2(np.maximum(lengths, _LEAST_WIDTH))).astype(int)
    for width in np.unique(widths[lengths > 0]).tolist():
        ids = np.flatnonzero((widths == width) & (lengths > 0))
        count = max(slots // width, 1)
        while count >= 4 * len(ids):
            count //= 4
        for start in range(0, len(ids), count):
            yield ids[start : start + count], count, width


def _batch(matrix: sp.csr_array, ids: np.ndarray, count: int, width: int) -> Batch:
    rows = matrix[ids]
    lengths = np.pad(np.diff(rows.indptr), (0, count - len(ids)))
    is_like = np.arange(width) < lengths[:, None]
    columns = np.full((count, width), matrix.shape[1], backend.index_type)
    columns[is_like] = rows.indices
    weights = np.zeros((count, width), np.float32)
    weights[is_like] = rows.data
    return Batch(_indices(np.resize(ids, count)), _indices(columns), backend.to_tensor(weights))


def _indices(values: np.ndarray) -> Tensor:
    return backend.to_tensor(values.astype(backend.index_type, copy=False))


def gram(factors: Tensor) -> np.ndarray:
    """Compute YᵀY. The host factors it, in double precision, before half a sweep begins."""
    with backend.exact_products():
        return on_host(_gram(factors))


@backend.jit
def _gram(factors: Tensor) -> Tensor:
    return ops.matmul(ops.transpose(factors), factors)


def update(rows: Rows, shared: Shared, prior: Tensor | None, empty: Tensor | None) -> Tensor:
    """Solve each row that has a like around its `prior` mean, and take the rest from `empty`.

    None stands for zeros.
    """
    identity = np.eye(len(shared.gram))
    inverse = array(solve_triangular(shared.lower(), identity, lower=True, check_finite=False))
    strengths = _strengths(shared)
    solved = []
    with backend.exact_products():
        whitened, pulls = _whitened(shared.fixed, prior, inverse, strengths)
        for device, batches in rows.batches.items():
            with backend.on_device(device):
                tables = _sent_to(device, whitened, pulls, strengths)
                solved += [_solve_batch(batch, *tables) for batch in batches]
        return _in_order(solved, rows.places, rows.has_likes, inverse, empty)


def _strengths(shared: Shared) -> Tensor:
    """Return a, b and λ as a tensor, so that new values need no new compilation."""
    return array(np.array([shared.a, shared.b, shared.regularization]))


def _sent_to(device: str | None, *tensors: Tensor | None) -> Sequence[Tensor | None]:
    """Copy tensors to one of several devices once, and not for each of its batches."""
    if device is None:
        return tensors
    return [None if tensor is None else ops.copy(tensor) for tensor in tensors]


@backend.jit
def _whitened(
    fixed: Tensor, prior: Tensor | None, inverse: Tensor, strengths: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Compute Z = Y L⁻ᵀ, with a row of zeros for the padding, and each row's p = λ m L⁻ᵀ."""
    whitening = ops.transpose(inverse)
    pulls = None if prior is None else ops.matmul(prior, strengths[2] * whitening)
    return ops.matmul(_with_zero_row(fixed), whitening), pulls


def _with_zero_row(table: Tensor) -> Tensor:
    return ops.pad(table, [[0, 1], [0, 0]])


@backend.jit
def _solve_batch(batch: Batch, whitened: Tensor, pulls: Tensor | None, strengths: Tensor) -> Tensor:
    """Solve (I + GᵀDG) x = Gᵀc + p for each row. Returns `[rows, K]`."""
    ids, columns, weights = batch
    a, b = strengths[0], strengths[1]
    factors = whitened.shape[1]
    # The padding's vectors are zero, so its weights need only be above zero.
    excess = (a - b) * ops.where(weights > 0, weights, 1.0)[..., None]
    pull = ops.zeros((ids.shape[0], factors)) if pulls is None else ops.take(pulls, ids, axis=0)
    solve = _solve_short if columns.shape[1] < factors else _solve_long
    return solve(whitened, columns, excess, b, pull[..., None])[..., 0]


def _solve_short(
    whitened: Tensor, columns: Tensor, excess: Tensor, b: Tensor, pull: Tensor
) -> Tensor:
    """Solve the n x n system (GGᵀ + D⁻¹) y = D⁻¹c - Gp, and then x = p + Gᵀy."""
    liked = ops.take(whitened, columns, axis=0)  # G, [rows, n, K]
    across = ops.swapaxes(liked, 1, 2)
    systems = ops.matmul(liked, across) + ops.eye(columns.shape[1]) / excess
    residuals = (b + excess) / excess - ops.matmul(liked, pull)
    return pull + ops.matmul(across, backend.solve_positive(systems, residuals))


def _solve_long(
    whitened: Tensor, columns: Tensor, excess: Tensor, b: Tensor, pull: Tensor
) -> Tensor:
    """Solve the K x K system itself. A row that is longer than a whole batch goes in parts."""
    factors = whitened.shape[1]
    slots = _slots(factors)
    systems = ops.eye(factors)
    right = pull
    for start in range(0, columns.shape[1], slots):
        part = slice(start, start + slots)
        liked = ops.take(whitened, columns[:, part], axis=0)
        across = ops.swapaxes(liked, 1, 2)
        systems = systems + ops.matmul(across, liked * excess[:, part])
        right = right + ops.matmul(across, b + excess[:, part])
    return backend.solve_positive(systems, right)


@backend.jit
def _in_order(
    solved: list[Tensor], places: Tensor, has_likes: Tensor, inverse: Tensor, empty: Tensor | None
) -> Tensor:
    """Put the batches' rows back in their places with one gather, and undo the whitening."""
    zero_row = ops.zeros((1, inverse.shape[0]))
    factors = ops.matmul(ops.take(ops.concatenate([*solved, zero_row]), places, axis=0), inverse)
    return factors if empty is None else ops.where(has_likes, factors, empty)


def likes_error(rows: Rows, solved: Tensor, shared: Shared) -> float:
    """Sum what the likes add to Σ C (R - x·y)², if every pair is first counted as a zero."""
    errors = []
    for device, batches in rows.batches.items():
        with backend.on_device(device):
            tables = _sent_to(device, solved, _with_zero_row(shared.fixed), _strengths(shared))
            errors += [_batch_error(batch, *tables) for batch in batches]
    return sum(float(on_host(error)) for error in errors)


@backend.jit
def _batch_error(batch: Batch, solved: Tensor, fixed: Tensor, strengths: Tensor) -> Tensor:
    ids, columns, weights = batch
    a, b = strengths[0], strengths[1]
    vectors = ops.take(solved, ids, axis=0)[:, None]
    scores = ops.sum(ops.take(fixed, columns, axis=0) * vectors, axis=2)
    change = (b + (a - b) * weights) * ops.square(1 - scores) - b * ops.square(scores)
    return ops.sum(ops.where(weights > 0, change, 0.0))


def squared_distance(first: Tensor, second: Tensor) -> float:
    """Sum the squares of the differences."""
    return float(on_host(ops.sum(ops.square(first - second))))
