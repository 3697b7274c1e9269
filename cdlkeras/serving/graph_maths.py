"""The twins of `recommending`'s top k, fold-in and calibration, in TensorFlow ops."""

import numpy as np
import tensorflow as tf

from cdlkeras.evaluation.ranking import NOTHING
from cdlkeras.scoring.calibration import Calibration


def top_k(scores: tf.Tensor, k: tf.Tensor, excluded: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`excluded` is `[pairs, 2]`. A short list ends in `NOTHING` and -inf."""
    scores = tf.tensor_scatter_nd_update(scores, excluded, tf.fill(tf.shape(excluded)[:1], -np.inf))
    found = tf.minimum(k, tf.shape(scores)[1])
    scores, rows = tf.math.top_k(scores, found)
    padding = [[0, 0], [0, k - found]]
    rows = tf.pad(tf.where(scores > -np.inf, rows, NOTHING), padding, constant_values=NOTHING)
    return rows, tf.pad(scores, padding, constant_values=-np.inf)


def fold_in(
    precision: tf.Tensor, liked: tf.Tensor, confidence: tf.Tensor, counted: tf.Tensor
) -> tf.Tensor:
    """U for some users, `[users, K]`.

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


def calibrated(calibration: Calibration, users: tf.Tensor, recent: tf.Tensor | None) -> tf.Tensor:
    weights, direction = calibration.weights, calibration.bias_direction

    def spreads(vectors: tf.Tensor) -> tf.Tensor:
        variances = tf.reduce_sum(vectors @ calibration.covariance * vectors, 1, keepdims=True)
        return tf.sqrt(tf.maximum(variances, 1e-20))

    own = spreads(users)
    tastes = users / own
    if recent is not None:
        tastes += weights["recency"] * recent / spreads(recent)
    tastes *= calibration.spread * (own / calibration.spread) ** weights["contrast"]
    along = tf.linalg.matvec(tastes, direction)
    return tastes + (calibration.level - along)[:, None] * direction
