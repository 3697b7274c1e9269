"""The collaborative half of the model, kept as Keras weights so that callbacks restore it."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths
from cdlkeras.scoring.calibration import Calibration, Scoring
from cdlkeras.scoring.factorization import Factorization
from cdlkeras.scoring.term import Weights, plain_item_weights
from cdlkeras.scoring.terms import NO_WEIGHTS
from cdlkeras.storage import layout
from cdlkeras.storage.layout import Arrays, Draws


class _Watched(keras.Variable):
    """Counts its assignments, so that a copy can tell when it is out of date."""

    assignments = 0

    def assign(self, value: Any) -> Any:
        self.assignments += 1
        return super().assign(value)


def _as_tensor(value: Any, _: Any = None, dtype: Any = None) -> tf.Tensor:
    return tf.cast(value if tf.is_tensor(value) else tf.constant(value), dtype)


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
        self.saved_apart = False  # while `CDL.save` writes the weights itself, without a copy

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
                # Workers would be sent the chief's start, and an empty constant crashes that.
                alone = self._strategy.num_replicas_in_sync == 1
                start = partial(_as_tensor, value) if alone else "zeros"
                weight = _Watched(start, np.shape(value), dtype, trainable=False, name=name)
            weight.assign(value)
            if old is not None:
                self._untrack_variable(old)  # `del` would run the garbage collector
                self._replaced += old.assignments
            setattr(self, name, weight)
            self._non_trainable_variables.sort(key=lambda variable: variable.name)

    def arrays(self, but: Collection[str] = ()) -> Arrays:
        """Views, which an assignment leaves as they are. They cannot be written to."""
        weights = (own for own in self.weights if own.name not in but)
        return {own.name: np.asarray(tf.convert_to_tensor(own.value)) for own in weights}

    def revision(self) -> int:
        """A number that grows with every change of a weight."""
        return self._replaced + sum(weight.assignments for weight in self.weights)

    # By name, so that a format can add weights.
    def save_own_variables(self, store: Any) -> None:
        for name, array in {} if self.saved_apart else self.arrays().items():
            store[name] = array

    def load_own_variables(self, store: Any) -> None:
        self.put(**{name: np.asarray(store[name]) for name in store.keys()})  # noqa: SIM118


class Factors(Store):
    """A `Factorization` and a `Scoring` as weights, under the names that `layout` gives them."""

    users: _Watched
    items: _Watched
    codes: _Watched
    chosen: _Watched  # b, λ_u and λ_v
    blend: _Watched  # the score's weights

    def __init__(self, factors: int, a: float, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self.a = a
        self._gram: Any = None
        self._gram_revision = -1
        none, numbers = np.zeros((0, factors), np.float32), (0, 0, 0, 0, 0, 0, 0)
        self.put_factorization(Factorization(none, none, none, none[:, :0], none[:, 0], *numbers))
        self.put_scoring(Scoring(np.zeros(0), plain_item_weights(none[:, 0]), None))

    def factorization(self) -> Factorization:
        return layout.factors_from(self.arrays())

    def put_factorization(self, factors: Factorization) -> None:
        self.put(**layout.factor_arrays(factors))

    def scoring(self) -> Scoring:
        return layout.scoring_from(self.arrays(but=("users", "items", "codes")))

    def put_scoring(self, scoring: Scoring) -> None:
        self.put(**layout.scoring_arrays(scoring))

    def score_weights(self) -> Weights:
        return own.weights if (own := self.scoring().calibration) else {}

    def put_score_weights(self, weights: Weights) -> None:
        """All that follows from them gets its shape too, since callbacks restore weights by it."""
        calibration = Calibration.neutral(NO_WEIGHTS | weights, self.factors) if weights else None
        self.put_scoring(replace(self.scoring(), calibration=calibration))

    def resize(self, users: int, items: int) -> None:
        """Keep what fits, and fill up with zeros."""
        from cdlkeras.als import compiled  # so that only training imports Numba

        sizes = {"users": users} | dict.fromkeys(
            ("items", "codes", "log_counts", "standing"), items
        )
        for name, count in sizes.items():
            if (old := getattr(self, name)).shape[0] != count:
                row = (self.factors,) if name in ("users", "items", "codes") else old.shape[1:]
                grown = compiled.zeros((count, *row))
                grown[: old.shape[0]] = self.arrays()[name][:count].reshape(-1, *row)
                self.put(**{name: compiled.as_tensor(grown)})

    def load_own_variables(self, store: Any) -> None:
        if arrays := {name: np.asarray(store[name]) for name in store.keys()}:  # noqa: SIM118
            if arrays["items"].shape[1:] != (self.factors,):
                raise ValueError(
                    f"The file has {arrays['items'].shape[1]} factors, not {self.factors}."
                )
            self.put_factorization(layout.factors_from(arrays))
            self.put_scoring(layout.scoring_from(arrays))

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

    def user_side(self) -> Side:
        """U as it is now, with its Gram matrix if nothing has changed since that was computed."""
        known = self._gram_revision == self._replaced + self.users.assignments
        return Side(self.users.value, self._gram if known else None)

    def store(self, users: Side, items: Side, epochs: int = 0) -> None:
        """Keep the result of a sweep that followed `epochs` more epochs."""
        precision = tf.cast(self.strengths().for_users(items).precision(), tf.float32)
        progress = [self.epochs_done() + epochs, items.factors.shape[0]]
        self.put(users=users.factors, items=items.factors, precision=precision, progress=progress)
        self._gram, self._gram_revision = users.known_gram, self._replaced + self.users.assignments


class Posterior(Store):
    """`Draws` as weights, in half precision."""

    users: _Watched

    def __init__(self, factors: int, **kwargs: Any) -> None:
        super().__init__(factors, **kwargs)
        self.discard()

    def draws(self) -> int:
        return int(self.users.shape[0])

    def deviations(self) -> Draws:
        return Draws(**self.arrays())

    def discard(self) -> None:
        none = np.zeros((0, 0, self.factors), np.float16)
        self.put(users=none, items=none, temperature=np.float32(0))
