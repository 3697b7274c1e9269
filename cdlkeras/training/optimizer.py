"""The optimizer that `fit` uses when the model was not compiled."""

from typing import Any

import keras

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.layers.registry import saveable


@saveable
class FusedAdam(keras.optimizers.Adam):
    """Keras's Adam as one kernel: the word matrices are so large that its many passes dominate."""

    def update_step(self, gradient: Tensor, variable: Any, learning_rate: Tensor) -> None:
        index = self._get_variable_index(variable)
        moments = self._momentums[index], self._velocities[index]
        backend.fused_adam_step(self, gradient, variable, moments, learning_rate)
