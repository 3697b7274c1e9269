"""The collaborative half of the model, kept as Keras weights so that callbacks restore it."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths
from cdlkeras.storage.layout import Arrays, completed


class _Watched(keras.Variable):
    """Counts its assignments, so that a copy can tell when it is out of date."""

    assignments = 0

    def assign(self, value: Any) -> Any:
        self.assignments += 1
        return super().assign(value)


class Store(keras.layers.Layer):
    """A layer that is never called, and whose weights take the shape of what is put in them."""

    def __init__(self, factors: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.factors = factors
        # The model's summary shows a shape only for layers that have both.
        self._build_shapes_dict = {"input_shape": self.output_shape}
        # Keras locks a layer's weights when it builds it. This one is never built, so never locked.
        self.built = True
        self._strategy = tf.distribute.get_strategy()
        self._replaced = 0

    @property
    def output_shape(self) -> tuple[None, int]:
        return None, self.factors

    def put(self, **values: Any) -> None:
        """Assign to weights by name, or replace those of another shape."""
        for name, value in values.items():
            old = getattr(self, name, None)
            if old is not None and tuple(old.shape) == np.shape(value):
                old.assign(value)
                continue
            dtype = value.dtype.name if old is None else old.dtype
            with self._strategy.scope():
                weight = _Watched("zeros", np.shape(value), dtype, trainable=False, name=name)
            weight.assign(value)
            if old is not None:
                self._untrack_variable(old)  # `del` would run the garbage collector
                self._replaced += old.assignments
            setattr(self, name, weight)
            self._non_trainable_variables.sort(key=lambda variable: variable.name)

    def arrays(self) -> Arrays:
        return {weight.name: np.asarray(weight.numpy()) for weight in self.weights}

    def revision(self) -> int:
        """A number that grows with every change of a weight."""
        return self._replaced + sum(weight.assignments for weight in self.weights)

    # By name, so that a format can add weights.
    def save_own_variables(self, store: Any) -> None:
        for weight in self.weights:
            store[weight.name] = weight

    def load_own_variables(self, store: Any) -> None:
        self.put(**{name: np.asarray(store[name]) for name in store.keys()})  # noqa: SIM118


class Factors(Store):
    """U and V, with the settings and progress that belong to them.

    Attributes:
        users: U, `[users, factors]`.
        items: V, `[items, factors]`.
        codes: The encoder's output that V was solved around, `[items, factors]`.
        fingerprint: Of the encoder's weights at that time.
        precision: b VᵀV + λ_u I over the solved items, which every user's equation shares.
        popularity: The weight of ln(1 + likes) in an item's prior mean.
        log_counts: ln(1 + likes) of each item, as of the last `fit`.
        chosen: b, λ_u and λ_v, whether given or self-tuned.
        progress: The epochs done, and how many items the last sweep covered.
        clock: See `data.clock`. Empty without useful times.
        blend: The calibration's learned weights. Empty without one, as are the next four.
        covariance, spare, scales: See `recommending.calibration`.
        newcomer: The standing of an item that is added later.
        standing: Each item's, `[items, 4]`.
    """

    def __init__(self, factors: int, a: float, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self.a = a
        shapes = dict.fromkeys(("users", "items", "codes"), (0, factors))
        shapes |= dict.fromkeys(("precision", "covariance"), (0, 0)) | {"standing": (0, 4)}
        self.put(**{name: np.zeros(shape, np.float32) for name, shape in shapes.items()})
        vectors = ("log_counts", "blend", "spare", "scales", "newcomer")
        self.put(**dict.fromkeys(vectors, np.zeros(0, np.float32)), clock=np.zeros(0))
        self.put(chosen=np.zeros(3, np.float32), popularity=np.float32(0))
        self.put(progress=np.zeros(2, np.int64), fingerprint=np.int64(0))

    def resize(self, users: int, items: int) -> None:
        """Keep what fits, and fill up with zeros."""
        sizes = {"users": users} | dict.fromkeys(
            ("items", "codes", "log_counts", "standing"), items
        )
        for name, count in sizes.items():
            if (old := getattr(self, name)).shape[0] != count:
                row = (self.factors,) if name in ("users", "items", "codes") else old.shape[1:]
                grown = np.zeros((count, *row), np.float32)
                grown[: old.shape[0]] = old.numpy()[:count].reshape(-1, *row)
                self.put(**{name: grown})

    def load_own_variables(self, store: Any) -> None:
        if arrays := {name: np.asarray(store[name]) for name in store.keys()}:  # noqa: SIM118
            if arrays["items"].shape[1:] != (self.factors,):
                raise ValueError(
                    f"The file has {arrays['items'].shape[1]} factors, not {self.factors}."
                )
            self.put(**completed(arrays))

    def strengths(self) -> Strengths:
        return Strengths(tf.constant(self.a, tf.float32), *tf.unstack(self.chosen.value))

    def lift(self, rows: tf.Tensor | None = None) -> tf.Tensor:
        """What popularity adds to items' prior means, `[rows, factors]`: only the last factor."""
        counts = self.log_counts.value if rows is None else tf.gather(self.log_counts.value, rows)
        last = self.popularity.value * tf.expand_dims(counts, 1)
        return tf.pad(last, [[0, 0], [self.factors - 1, 0]])

    def epochs_done(self) -> int:
        return int(self.progress.numpy()[0])

    def solved_items(self) -> int:
        return int(self.progress.numpy()[1])

    def sides(self) -> tuple[Side, Side]:
        """U and V as they are now."""
        return Side(self.users.value), Side(self.items.value)

    def store(self, users: Side, items: Side, epochs: int = 0) -> None:
        """Keep the result of a sweep that followed `epochs` more epochs."""
        precision = tf.cast(self.strengths().for_users(items).precision(), tf.float32)
        progress = [self.epochs_done() + epochs, items.factors.shape[0]]
        self.put(users=users.factors, items=items.factors, precision=precision, progress=progress)


class Posterior(Store):
    """Holds draws of U and V as their differences from the posterior mean, in half precision.

    Attributes:
        users: `[draws, users, factors]`.
        items: `[draws, items, factors]`.
        temperature: The one that they were drawn at.
    """

    def __init__(self, factors: int, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self.discard()

    def draws(self) -> int:
        return int(self.users.shape[0])

    def discard(self) -> None:
        none = np.zeros((0, 0, self.factors), np.float16)
        self.put(users=none, items=none, temperature=np.float32(0))
