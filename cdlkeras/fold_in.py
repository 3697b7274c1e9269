"""One user's exact ALS solve against fixed V: for new users, queries and explanations."""

import tensorflow as tf


def user_equation(
    precision: tf.Tensor, liked: tf.Tensor, confidence: tf.Tensor, counted: tf.Tensor
) -> tf.Tensor:
    """The Cholesky factor of each user's matrix, `[users, K, K]`.

    Args:
        precision: b VᵀV + λ_u I, `[K, K]`.
        liked: The vectors of the liked items, `[users, likes, K]`. Padding is zero.
        confidence: C of each like, `[users, likes]`.
        counted: How much of that `precision` already holds: b, or 0 for an item added since.
    """
    excess = (confidence - counted)[..., None]
    return tf.linalg.cholesky(precision + tf.matmul(liked, excess * liked, transpose_a=True))


def contributions(lower: tf.Tensor, liked: tf.Tensor, confidence: tf.Tensor) -> tf.Tensor:
    """Each like's part of its user's vector, `[users, likes, K]`. They sum to the vector."""
    right = tf.linalg.matrix_transpose(confidence[..., None] * liked)
    return tf.linalg.matrix_transpose(tf.linalg.cholesky_solve(lower, right))


def deviations(lower: tf.Tensor, draws: int, temperature: tf.Tensor, seed: int) -> tf.Tensor:
    """Draws from one user's Gaussian conditional, less its mean, `[draws, K]`."""
    normal = tf.random.stateless_normal([lower.shape[-1], draws], [seed, 0])
    return tf.sqrt(temperature) * tf.transpose(
        tf.linalg.triangular_solve(lower, normal, adjoint=True)
    )
