"""A layer that adds one term of the objective to a model's loss, and logs it."""

from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor


class LossLayer(keras.layers.Layer):
    """Under JAX, Keras lets no layer update a metric in `call`.

    There the running mean travels with the layer's own state, and `ALSUpdate` logs it.

    Attributes:
        mean_loss: The term's mean in this epoch, under its name in the logs.
    """

    _carries_mean = backend.is_stateless

    def __init__(self, log_name: str, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32", "autocast": False})
        self.mean_loss = keras.metrics.Mean(name=log_name)

    def _add_term(self, loss: Tensor, training: bool, is_further: bool = False) -> None:
        """Add to the loss. The log has a step's sum, if all but one of its terms are further."""
        self.add_loss(loss)
        if self._carries_mean and not training:
            return
        if is_further:
            self.mean_loss.total.assign_add(ops.stop_gradient(loss))
        else:
            self.mean_loss.update_state(ops.stop_gradient(loss))

    @property
    def metrics(self) -> list[keras.Metric]:
        """Keras's list, without a mean that the layer carries."""
        carried = self.mean_loss if self._carries_mean else None
        return [metric for metric in super().metrics if metric is not carried]

    @property
    def variables(self) -> list[keras.Variable]:
        """Keras's list, with a mean that the layer carries."""
        return [*super().variables, *(self.mean_loss.variables if self._carries_mean else ())]


def carried_means(model: keras.Model) -> list[keras.Metric]:
    """List the means of a model's terms that Keras neither logs nor resets."""
    means = [layer.mean_loss for layer in model._flatten_layers() if isinstance(layer, LossLayer)]
    return [mean for mean in means if mean not in model.metrics]
