"""The optimizer that `fit` uses when the model was not compiled."""

from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.layers.registry import saveable


@saveable
class FusedAdam(keras.optimizers.Adam):
    """Keras's Adam as one kernel: the word matrices are so large that its many passes dominate.

    Args:
        *args: As for Keras's `Adam`.
        has_shares: Give each weight its own share of the learning rate, as fine-tuning needs.
        **kwargs: As for Keras's `Adam`.

    Attributes:
        shares: If it has them, `[weights]`, in the order in which it was built for those.
    """

    def __init__(self, *args: Any, has_shares: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.has_shares = has_shares

    def build(self, var_list: Sequence[keras.Variable]) -> None:
        if self.has_shares and not self.built:
            self.shares = self.add_variable((len(var_list),), "ones", "float32", name="shares")
        super().build(var_list)

    def update_step(self, gradient: Tensor, variable: Any, learning_rate: Tensor) -> None:
        index = self._get_variable_index(variable)
        if self.has_shares:
            learning_rate = self.shares.value[index] * learning_rate
        moments = self._momentums[index], self._velocities[index]
        backend.fused_adam_step(self, gradient, variable, moments, learning_rate)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | ({"has_shares": True} if self.has_shares else {})
