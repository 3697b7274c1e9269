"""A weight that a solver writes, and whose number of rows follows the data."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor


class _NoRowsYet(tuple[int, ...]):
    """The shape of an empty weight. `set_weights` asks whether it differs from its value's."""

    def __ne__(self, other: Any) -> bool:
        return self[1:] != tuple(other)[1:]


class SolvedWeight(keras.Variable):
    """It stays the same object when it grows, so a list of weights is never out of date.

    Attributes:
        revision: Counts its assignments, so that what was derived from it can tell it is stale.
        follow_owner: Is called before any use. It may `replace` the value by a newer one.
        when_filled: Is called after it was empty, and was assigned some rows.
    """

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.revision = 0
        self.follow_owner: Callable[[], None] | None = None
        self.when_filled: Callable[[], None] | None = None
        self._replicas = backend.replicas()
        super().__init__("zeros", shape, "float32", trainable=False, name=name)

    @property
    def value(self) -> Tensor:
        if self.follow_owner:
            self.follow_owner()
        return super().value

    @property
    def shape(self) -> Any:
        if self.follow_owner:
            self.follow_owner()
        shape = super().shape
        return shape if shape[0] else _NoRowsYet(shape)

    def assign(self, value: Any) -> Any:
        """Assign as Keras does. An empty weight takes any number of rows, as a clone's must."""
        shape = tuple(np.shape(value))
        if self.shape[0] or shape[1:] != self.shape[1:] or not shape[0]:
            return super().assign(value)
        value = keras.ops.convert_to_tensor(value, "float32")
        self.replace(value)
        if self.when_filled:
            self.when_filled()
        return value

    def replace(self, value: Tensor) -> None:
        """Assign a value of any shape."""
        if tuple(value.shape) != tuple(self.shape):
            self._shape = tuple(value.shape)
            with self._replicas.scope():
                # Workers would be sent the chief's first value, and an empty one crashes that.
                if self._replicas.workers:
                    self._initialize_with_initializer(keras.initializers.Zeros())
                else:
                    self._initialize(value)
        self.assign(value)

    def _direct_assign(self, value: Tensor) -> None:
        self.revision += 1
        backend.spare_views(self)
        super()._direct_assign(value)
