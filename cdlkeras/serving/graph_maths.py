"""The twins of `recommending`'s top k, fold-in and score, in TensorFlow ops."""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.features.visits import FAINT
from cdlkeras.vectors.calibration import Calibration
from cdlkeras.vectors.item_features import ItemWeight
from cdlkeras.vectors.lookalikes import SHARPNESS, Lookalikes


def top_k(scores: tf.Tensor, k: tf.Tensor, excluded: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Find each row's best, less `excluded` `[pairs, 2]`. A short list ends in `NOTHING`."""
    lowest = tf.fill(tf.shape(excluded)[:1], -np.inf)
    scores = tf.tensor_scatter_nd_update(scores, excluded, lowest)
    length = tf.minimum(k, tf.shape(scores)[1])
    scores, rows = tf.math.top_k(scores, length)
    rows = tf.where(scores > -np.inf, rows, NOTHING)
    padding = [[0, 0], [0, k - length]]
    return (
        tf.pad(rows, padding, constant_values=NOTHING),
        tf.pad(scores, padding, constant_values=-np.inf),
    )


def fold_in(
    precision: tf.Tensor, liked: tf.Tensor, confidence: tf.Tensor, counted: tf.Tensor
) -> tf.Tensor:
    """Solve U for some users, `[users, K]`.

    Args:
        precision: b VᵀV + λ_u I, `[K, K]`.
        liked: The vectors of the liked items, `[users, likes, K]`.
        confidence: C of each like, `[users, likes]`; 0 for padding.
        counted: How much of that `precision` already holds: b, or 0 for an item added since.
    """
    excess = (confidence - counted)[..., None]
    lower = tf.linalg.cholesky(precision + tf.matmul(liked, excess * liked, transpose_a=True))
    right = tf.reduce_sum(confidence[..., None] * liked, axis=1)
    return tf.linalg.cholesky_solve(lower, right[..., None])[..., 0]


def first_places(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Mark which of `[users, likes]` are neither -1 nor repeats, and count those after each."""
    order = tf.argsort(rows, axis=1, stable=True)
    ascending = tf.gather(rows, order, batch_dims=1)
    previous = tf.pad(ascending, [[0, 0], [1, 0]], constant_values=-1)[:, :-1]
    is_first = tf.gather(ascending != previous, tf.argsort(order, axis=1), batch_dims=1)
    ages = tf.cumsum(tf.cast(is_first, tf.float32), axis=1, exclusive=True, reverse=True)
    return is_first, ages


def faded(counts: tf.Tensor, ages: tf.Tensor, fade: float) -> tf.Tensor:
    """Weigh likes by their ages as `Visits.faded` does, with each like as a visit."""
    weights = tf.cast(counts, tf.float32) * tf.pow(np.float32(fade), ages)
    weights = tf.where(weights < FAINT, 0.0, weights)
    return tf.math.divide_no_nan(weights, tf.sqrt(tf.reduce_sum(weights, 1, keepdims=True)))


def spreads(calibration: Calibration, vectors: tf.Tensor) -> tf.Tensor:
    """Measure how widely each user vector's scores spread, `[users, 1]`."""
    variances = tf.reduce_sum(vectors @ calibration.covariance * vectors, 1, keepdims=True)
    return tf.sqrt(tf.maximum(variances, 1e-20))


def foreseen_offsets(lookalikes: Lookalikes, codes: tf.Tensor) -> tf.Tensor:
    """Do as `Lookalikes.offsets` does, for codes of shape `[..., K]`."""
    if not len(lookalikes.anchors):
        return tf.zeros_like(codes)
    directions = tf.math.l2_normalize(codes - lookalikes.centre, axis=-1)
    cosines = tf.matmul(directions, lookalikes.anchors, transpose_b=True)
    offsets = tf.exp(SHARPNESS * (cosines - 1)) @ lookalikes.coefficients
    return tf.where(tf.reduce_any(codes != 0, axis=-1, keepdims=True), offsets, 0.0)


def as_newcomers(calibration: Calibration, codes: tf.Tensor) -> tf.Tensor:
    """Make the vectors that rank of items that are added later, as `Calibration.items` does."""
    weights = calibration.newcomer
    placed = codes + foreseen_offsets(calibration.lookalikes, codes)
    mixed = weights[ItemWeight.FACTORS] * placed + weights[ItemWeight.CODE] * codes
    along = tf.reduce_sum(mixed * calibration.bias_direction, axis=-1, keepdims=True)
    bias = calibration.spread * float(weights[ItemWeight.BIAS]) + calibration.mean * along
    return mixed + (bias / calibration.level - along) * calibration.bias_direction


class SparseRows(tf.Module):
    """A sparse matrix in variables."""

    def __init__(self, matrix: sp.csr_array, with_values: bool = True) -> None:
        self.starts = tf.Variable(matrix.indptr.astype(np.int64), trainable=False)
        self.columns = tf.Variable(matrix.indices.astype(np.int32), trainable=False)
        values = matrix.data[: matrix.nnz if with_values else 0]
        self.values = tf.Variable(values.astype(np.float32), trainable=False)

    def entries(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Find each entry of some rows: which of them it is in, its column, and its place."""
        spans = tf.ragged.range(tf.gather(self.starts, rows), tf.gather(self.starts, rows + 1))
        columns = tf.cast(tf.gather(self.columns, spans.values), tf.int64)
        return spans.value_rowids(), columns, spans.values

    def weighted(
        self, users: tf.Tensor, rows: tf.Tensor, weights: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """List the entries of `rows`, weighted: pairs of a user and a column, and their values."""
        sources, columns, places = self.entries(rows)
        values = tf.gather(weights, sources) * tf.gather(self.values, places)
        return tf.stack([tf.gather(users, sources), columns], axis=1), values
