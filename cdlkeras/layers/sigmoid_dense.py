"""A layer of the paper's network whose inputs are other sigmoids, and so lie around a half."""

from typing import Any

import keras

from cdlkeras.backends.base import Tensor

HALF = 0.5


class CentredDense(keras.layers.Dense):
    """Subtracts a half from its inputs first.

    That is the same function with another bias. But on inputs that are all positive, a unit's
    weights would move together like a second, far larger bias, and drown what the inputs say.
    """

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        return super().call(inputs - HALF)


def sigmoid_dense(units: int, centred: bool, dtype: Any) -> keras.layers.Dense:
    kind = CentredDense if centred else keras.layers.Dense
    return kind(units, "sigmoid", dtype=dtype)
