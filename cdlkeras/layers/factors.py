"""The collaborative half of the model, kept as Keras weights so that callbacks restore it."""

from typing import Any

import keras
import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.sweeps import Strengths


class Resizable(keras.layers.Layer):
    """A layer that is never called, and whose weights grow with the data."""

    def __init__(self, factors: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.factors = factors
        # The model's summary shows a shape only for layers that have both.
        self.output_shape = (None, factors)
        self._build_shapes_dict = {"input_shape": self.output_shape}
        # Keras locks a layer's weights when it builds it. This one is never built, so never locked.
        self.built = True

    def _resize(self, name: str, shape: tuple[int, ...], dtype: str = "float32") -> None:
        """Replace a weight by one of another shape. What fits is kept, and the rest is zero."""
        old = getattr(self, name, None)
        value = np.zeros(shape, dtype)
        if old is not None:
            if tuple(old.shape) == shape:
                return
            common = tuple(slice(min(sizes)) for sizes in zip(old.shape, shape, strict=True))
            value[common] = old.numpy()[common]
            delattr(self, name)
        weight = self.add_weight(
            name=name, shape=shape, dtype=dtype, initializer="zeros", trainable=False
        )
        weight.assign(value)
        setattr(self, name, weight)

    # By name, since resizing changes the order in which Keras would number the weights.
    def save_own_variables(self, store: Any) -> None:
        for weight in self.weights:
            store[weight.name] = weight

    def load_own_variables(self, store: Any) -> None:
        for weight in self.weights:
            weight.assign(store[weight.name])


class Factors(Resizable):
    """U and V, with the settings and progress that belong to them.

    Attributes:
        users: U, `[users, factors]`.
        items: V, `[items, factors]`.
        precision: b VᵀV + λ_u I over the solved items, which every user's equation shares.
        popularity: The weight of ln(1 + likes) in an item's prior mean.
        log_counts: ln(1 + likes) of each item, as of the last `fit`.
        chosen: b, λ_u and λ_v, whether given or self-tuned.
        progress: The epochs done, and how many items the last sweep covered.
    """

    users: keras.Variable
    items: keras.Variable
    precision: keras.Variable
    popularity: keras.Variable
    log_counts: keras.Variable
    chosen: keras.Variable
    progress: keras.Variable

    def __init__(self, factors: int, a: float, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self.a = a
        self._resize("chosen", (3,))
        self._resize("popularity", ())
        self._resize("progress", (2,), "int64")
        self.resize(0, 0)

    def resize(self, users: int, items: int) -> None:
        self._resize("users", (users, self.factors))
        self._resize("items", (items, self.factors))
        self._resize("log_counts", (items,))
        self._resize("precision", (self.factors if items else 0,) * 2)

    def strengths(self) -> Strengths:
        return Strengths(tf.constant(self.a, tf.float32), *tf.unstack(self.chosen.value))

    def choose(self, b: float, lambda_u: float, lambda_v: float) -> None:
        self.chosen.assign([b, lambda_u, lambda_v])

    def count(self, likes: sp.csr_array, popularity: float) -> None:
        self.popularity.assign(popularity)
        self.log_counts.assign(np.log1p(np.bincount(likes.indices, minlength=likes.shape[1])))

    def lift(self, rows: tf.Tensor | None = None) -> tf.Tensor:
        """What popularity adds to items' prior means, `[rows, factors]`: only the last factor."""
        counts = self.log_counts.value if rows is None else tf.gather(self.log_counts.value, rows)
        last = self.popularity.value * tf.expand_dims(counts, 1)
        return tf.pad(last, [[0, 0], [self.factors - 1, 0]])

    def epochs_done(self) -> int:
        return int(self.progress.numpy()[0])

    def solved_items(self) -> int:
        return int(self.progress.numpy()[1])

    def store(self, users: tf.Tensor, items: tf.Tensor, epochs: int = 0) -> None:
        """Keep the result of a sweep that followed `epochs` more epochs."""
        _, b, lambda_u, _ = self.strengths()
        self.users.assign(users)
        self.items.assign(items)
        gram = tf.matmul(items, items, transpose_a=True)
        self.precision.assign(b * gram + lambda_u * tf.eye(self.factors))
        self.progress.assign([self.epochs_done() + epochs, items.shape[0]])
