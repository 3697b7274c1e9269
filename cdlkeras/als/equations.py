"""The equations of half a sweep, which `compiled` solves on a CPU and `batched` on a GPU.

Against fixed factors Y, every row x with prior mean m has

    (b YᵀY + λI + GᵀDG) x = Gᵀc + λm

where G holds the factors of the row's n likes, c their confidences and D = diag(c - b). A like of
weight w has c = b + (a - b) w. The first two terms are shared: with b YᵀY + λI = LLᵀ and Z = Y L⁻ᵀ,
each row's matrix becomes I + GᵀDG. A row with no like then needs no solve, one with few likes an
n x n solve (Woodbury), and only the rest a K x K one.
"""

from typing import NamedTuple

import tensorflow as tf


class Shared(NamedTuple):
    """What all rows' equations have in common."""

    fixed: tf.Tensor  # Y, the other side's factors, [columns, K]
    gram: tf.Tensor  # YᵀY
    a: tf.Tensor  # confidence in a like
    b: tf.Tensor  # confidence in every other pair
    regularization: tf.Tensor  # λ, the precision of the prior

    def precision(self) -> tf.Tensor:
        """Compute b YᵀY + λI, in double precision."""
        identity = tf.eye(self.fixed.shape[1], dtype=tf.float64)
        b = tf.cast(self.b, tf.float64)
        regularization = tf.cast(self.regularization, tf.float64)
        return b * tf.cast(self.gram, tf.float64) + regularization * identity

    def whitening(self) -> tf.Tensor:
        """Compute L⁻¹, where LLᵀ is the precision."""
        lower = tf.linalg.cholesky(self.precision())
        identity = tf.eye(self.fixed.shape[1], dtype=tf.float64)
        return tf.cast(tf.linalg.triangular_solve(lower, identity), tf.float32)


class Noise(NamedTuple):
    """Turns a solve into a draw from the row's Gaussian conditional."""

    temperature: tf.Tensor
    seed: tf.Tensor  # [2], for stateless random ops


def shaken(
    prior: tf.Tensor, likes: tf.SparseTensor, shared: Shared, noise: Noise
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return prior means with which a solve is a draw, and the draws of rows with no like.

    It takes noise in the right-hand side whose covariance is the matrix on the left.
    """
    first, second = tf.unstack(tf.random.split(noise.seed))
    lower = tf.cast(tf.linalg.cholesky(shared.precision()), tf.float32)
    by_factor = tf.random.stateless_normal(tf.shape(prior), first)
    by_like = tf.random.stateless_normal(tf.shape(likes.values), second)
    by_like *= tf.sqrt((shared.a - shared.b) * likes.values)
    shift = tf.matmul(by_factor, lower, transpose_b=True)
    shift += tf.sparse.sparse_dense_matmul(likes.with_values(by_like), shared.fixed)
    pull = shared.regularization * prior + tf.sqrt(noise.temperature) * shift
    without_likes = tf.transpose(tf.linalg.cholesky_solve(lower, tf.transpose(pull)))
    return pull / shared.regularization, without_likes
