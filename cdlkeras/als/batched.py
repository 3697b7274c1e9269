"""Solves the `equations` in batched TensorFlow ops: on a GPU, or divided among devices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als.equations import Shared
from cdlkeras.als.graphs import Share, Traced, concat_map, divided, exact_products, has_gpu

# Floats gathered at once: small enough to stay in a CPU's cache, large enough to fill a GPU.
_CPU_BATCH_FLOATS = 1 << 20
_GPU_BATCH_FLOATS = 1 << 25
_LEAST_BATCH_SLOTS = 8192  # every batch reads a K x K matrix, which few rows would not repay
# Rows are padded to widths with few leading binary digits, because oneDNN compiles a kernel for
# each shape. The coarsest width is taken whose rows fit one batch; the finest pads by 12% at most.
_WIDTH_DIGITS = (2, 3, 4)


class Rows(NamedTuple):
    """The non-empty rows of a sparse matrix, grouped by length into padded batches."""

    # Indices are int64, since TensorFlow keeps int32 tensors, and so their slicing, on the host.
    ids: tf.Tensor  # [rows] in batch order
    columns: tf.Tensor  # [slots]; padding points one past the last column
    weights: tf.Tensor | None  # [slots]; None when every pair weighs 1
    batches: tf.Tensor  # [batches, 4]: first row, rows, width, first slot
    chunk: tf.Tensor  # the most slots of one row that are gathered at once

    def batch(self, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return a batch's ids, `[rows]`, and its columns and weights, `[rows, width]`."""
        first_row, count, width, first_slot = tf.unstack(self.batches[index])

        def block(slots: tf.Tensor) -> tf.Tensor:
            return tf.reshape(slots[first_slot : first_slot + count * width], [count, width])

        weights = tf.ones([count, width]) if self.weights is None else block(self.weights)
        return self.ids[first_row : first_row + count], block(self.columns), weights


def group_rows(matrix: sp.csr_array, factors: int, batch_slots: int | None = None) -> Rows:
    """Lay out a matrix of pair weights for `update`. Done once for a data set."""
    floats = _GPU_BATCH_FLOATS if has_gpu() else _CPU_BATCH_FLOATS
    budget = batch_slots or max(floats // factors, _LEAST_BATCH_SLOTS)
    lengths = np.diff(matrix.indptr)
    ids = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]

    batches = []
    first_slots = np.empty(len(ids), np.int64)
    slots = 0
    for start, count, width in _batches_of(lengths[ids], budget):
        batches.append((start, count, width, slots))
        first_slots[start : start + count] = slots + width * np.arange(count)
        slots += width * count

    # Each entry moves from its place in the matrix to its slot.
    shifts = np.zeros(matrix.shape[0], np.int64)
    shifts[ids] = first_slots - matrix.indptr[ids]
    positions = np.repeat(shifts, np.diff(matrix.indptr))
    positions += np.arange(matrix.nnz)

    def padded(values: np.ndarray, padding: int, dtype: type) -> tf.Tensor:
        result: np.ndarray = np.full(slots, padding, dtype)
        result[positions] = values
        return tf.constant(result)

    return Rows(
        ids=tf.constant(ids, tf.int64),
        columns=padded(matrix.indices, matrix.shape[1], np.int64),
        weights=None if np.all(matrix.data == 1) else padded(matrix.data, 1, np.float32),
        batches=tf.constant(np.reshape(batches, (-1, 4)), tf.int64),
        chunk=tf.constant(budget, tf.int64),
    )


def _batches_of(lengths: np.ndarray, budget: int) -> Iterator[tuple[int, int, int]]:
    """Cut rows of ascending `lengths` into batches: the first row, the count and the width."""
    start = 0
    while start < len(lengths):
        for digits in _WIDTH_DIGITS:
            width = _padded_width(int(lengths[start]), digits)
            fitting = int(np.searchsorted(lengths, width, side="right")) - start
            if fitting * width <= budget:
                break
        count = min(fitting, max(budget // width, 1))
        yield start, count, width
        start += count


def _padded_width(length: int, digits: int) -> int:
    """Round a length up to a number with so many leading binary digits."""
    step = 1 << max(length.bit_length() - digits, 0)
    return length + -length % step


def gram(factors: tf.Tensor) -> tf.Tensor:
    """Compute YᵀY."""
    with exact_products():
        return tf.matmul(factors, factors, transpose_a=True)


@Traced
def update(
    empty: tf.Tensor,
    rows: Rows,
    shared: Shared,
    prior: tf.Tensor | None,
    strategy: tf.distribute.Strategy | None,
) -> tf.Tensor:
    """Solve every row that has a like around its `prior` mean, and take the rest from `empty`."""
    ids, solved = divided(strategy, lambda share: _solve(rows, shared, prior, share))
    # As a scatter, but several times faster on a CPU.
    stitched = tf.dynamic_stitch(
        [tf.range(tf.shape(empty)[0]), tf.cast(ids, tf.int32)], [empty, solved]
    )
    return tf.ensure_shape(stitched, empty.shape)


def _solve(
    rows: Rows, shared: Shared, prior: tf.Tensor | None, share: Share
) -> tuple[tf.Tensor, tf.Tensor]:
    """Solve the rows in a `share` of the batches. Returns their ids and their factors."""
    fixed, _, a, b, regularization = shared
    factors = fixed.shape[1]
    inverse = shared.whitening()
    pulling = regularization * tf.transpose(inverse)
    whitened = tf.matmul(tf.pad(fixed, [[0, 1], [0, 0]]), inverse, transpose_b=True)

    def solve_batch(index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        ids, columns, weights = rows.batch(index)
        excess = (a - b) * weights
        pull = None if prior is None else tf.matmul(tf.gather(prior, ids), pulling)
        uniform_excess = a - b if rows.weights is None else None
        solution = tf.cond(
            tf.shape(columns)[1] < factors,
            lambda: _solve_short(tf.gather(whitened, columns), excess, b, pull),
            lambda: _solve_long(whitened, columns, excess, uniform_excess, b, pull, rows.chunk),
        )
        return ids, tf.matmul(solution, inverse)

    return concat_map(solve_batch, tf.shape(rows.batches)[0], share, factors)


@Traced
def likes_error(rows: Rows, solved: tf.Tensor, shared: Shared) -> tf.Tensor:
    """Sum what the likes add to Σ C (R - x·y)², if every pair is first counted as a zero."""
    fixed, _, a, b, _ = shared
    padded = tf.pad(fixed, [[0, 1], [0, 0]])

    def add_batch(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        ids, columns, weights = rows.batch(index)
        scores = tf.linalg.matvec(tf.gather(padded, columns), tf.gather(solved, ids))
        change = (b + (a - b) * weights) * tf.square(1 - scores) - b * tf.square(scores)
        real = tf.where(columns < tf.shape(fixed, tf.int64)[0], change, 0.0)
        return index + 1, total + tf.cast(tf.reduce_sum(real), tf.float64)

    batches = tf.shape(rows.batches)[0]
    start = (0, tf.zeros([], tf.float64))
    return tf.while_loop(lambda i, _: i < batches, add_batch, start, parallel_iterations=4)[1]


def _solve_short(
    liked: tf.Tensor, excess: tf.Tensor, b: tf.Tensor, pull: tf.Tensor | None = None
) -> tf.Tensor:
    """Solve (I + GᵀDG) x = Gᵀc + p through n x n systems. `liked` is G, `[rows, n, K]`."""
    system = tf.matmul(liked, liked, transpose_b=True)
    system = tf.linalg.set_diag(system, tf.linalg.diag_part(system) + 1 / excess)
    residual = (b + excess) / excess
    if pull is not None:
        residual -= tf.linalg.matvec(liked, pull)
    step = tf.matmul(_solve_positive(system, residual)[:, None], liked)[:, 0]
    return step if pull is None else pull + step


def _solve_long(
    whitened: tf.Tensor,
    columns: tf.Tensor,
    excess: tf.Tensor,
    uniform_excess: tf.Tensor | None,
    b: tf.Tensor,
    pull: tf.Tensor | None,
    chunk: tf.Tensor,
) -> tf.Tensor:
    """Solve (I + GᵀDG) x = Gᵀc + p through K x K systems, summing G in chunks."""

    def sums(start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        part = slice(start, start + chunk)
        liked = tf.gather(whitened, columns[:, part])
        scaled = liked if uniform_excess is not None else liked * excess[:, part, None]
        gram = tf.matmul(liked, scaled, transpose_a=True)
        return gram, tf.matmul(b + excess[:, None, part], liked)[:, 0]

    def add_chunk(start: tf.Tensor, gram: tf.Tensor, right: tf.Tensor) -> tuple[tf.Tensor, ...]:
        more_gram, more_right = sums(start)
        return start + chunk, gram + more_gram, right + more_right

    width = tf.shape(columns, tf.int64)[1]
    _, gram, right = tf.while_loop(
        lambda start, *_: start < width, add_chunk, (chunk, *sums(0 * chunk))
    )
    # Dividing the equation by a shared D saves a pass over every matrix.
    scale = 1.0 if uniform_excess is None else 1 / uniform_excess
    system = tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + scale)
    return _solve_positive(system, scale * (right if pull is None else right + pull))


def _solve_positive(system: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(system), right[..., None])[..., 0]
