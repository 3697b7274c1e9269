"""Kept draws of U and V, from which scores get their spread."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.layers.factors import Resizable

_FLOATS_AT_ONCE = 1 << 23


class Posterior(Resizable):
    """Holds draws of U and V as their differences from the posterior mean, in half precision.

    Attributes:
        users: `[draws, users, factors]`.
        items: `[draws, items, factors]`.
        temperature: The one that they were drawn at.
    """

    users: keras.Variable
    items: keras.Variable
    temperature: keras.Variable

    def __init__(self, factors: int, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self._resize("temperature", ())
        self.discard()

    def draws(self) -> int:
        return int(self.users.shape[0])

    def resize(self, draws: int, users: int, items: int) -> None:
        self._resize("users", (draws, users if draws else 0, self.factors), "float16")
        self._resize("items", (draws, items if draws else 0, self.factors), "float16")

    def keep(self, users: np.ndarray, items: np.ndarray, temperature: float) -> None:
        self.resize(len(users), users.shape[1], items.shape[1])
        self.users.assign(users)
        self.items.assign(items)
        self.temperature.assign(temperature)

    def discard(self) -> None:
        self.resize(0, 0, 0)

    def deviations(self, side: str, rows: Any) -> tf.Tensor:
        """`[draws, *rows.shape, factors]` for some `"users"` or `"items"`."""
        return tf.cast(tf.gather(getattr(self, side).value, rows, axis=1), tf.float32)

    def score_std(
        self, users: tf.Tensor, user_deviations: tf.Tensor, items: tf.Tensor, rows: np.ndarray
    ) -> np.ndarray:
        """The spread over the draws of each user's scores for their item `rows`, `[users, k]`."""
        rows = np.maximum(rows, 0)
        size = max(_FLOATS_AT_ONCE // (self.draws() * rows.shape[1] * self.factors), 1)
        stds = []
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            drawn = tf.gather(items, rows[part]) + self.deviations("items", rows[part])
            scores = tf.linalg.matvec(drawn, users[part] + user_deviations[:, part])
            stds.append(scores.numpy().std(axis=0, ddof=1))
        return np.concatenate(stds)
