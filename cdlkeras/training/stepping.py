"""The mechanics of a gradient step on a batch of item rows, on one device or many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.training.workers import is_multi_worker

Terms = dict[str, tf.Tensor]
TERM_NAMES = ("encoder_loss", "reconstruction_loss", "weight_loss")


@dataclass
class Step:
    """What is done with a batch: training, a stage of pre-training, or sampling.

    Attributes:
        centred: The kernel, bias and input axis of layers whose inputs lie around a half. They
            step as if that half were subtracted. Otherwise all of a unit's weights would move
            together like a second, far larger bias, and drown what the inputs say.
    """

    optimizer: keras.optimizers.Optimizer
    loss_terms: Callable[[tf.Tensor], Terms]
    before: Callable[[tf.Tensor], None] = lambda rows: None
    centred: Sequence[tuple[Any, Any, int]] = ()

    def scaled_share(self, terms: Terms) -> tf.Tensor:
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        return self.optimizer.scale_loss(sum(terms.values()) / replicas)

    def descend(self, gradients: list[tf.Tensor | None], weights: list[keras.Variable]) -> None:
        # Dense, since Keras's optimizers would square a word's repeated slices one by one.
        updates = {
            id(weight): [tf.convert_to_tensor(gradient), weight]
            for gradient, weight in zip(gradients, weights, strict=True)
            if gradient is not None
        }
        centred = [own for own in self.centred if {id(own[0]), id(own[1])} <= updates.keys()]
        for kernel, bias, axis in centred:
            updates[id(kernel)][0] -= tf.expand_dims(updates[id(bias)][0], axis) / 2
        before = [tf.reduce_sum(kernel.value, axis) for kernel, _, axis in centred]
        if updates:
            self.optimizer.apply_gradients(list(map(tuple, updates.values())))
        for (kernel, bias, axis), total in zip(centred, before, strict=True):
            change = (tf.reduce_sum(kernel.value, axis) - total) / 2
            tf.distribute.get_replica_context().merge_call(_subtract, args=(bias.value, change))


def _subtract(strategy: tf.distribute.Strategy, variable: tf.Variable, change: Any) -> None:
    """Every replica has the same change."""
    variable.assign_sub(strategy.experimental_local_results(change)[0])


def logged(terms: Terms, metrics: list[keras.Metric], strategy: tf.distribute.Strategy) -> Terms:
    """Add a batch's terms to the model's running means, and return those."""
    values = {"loss": sum(terms.values()), **terms}
    means = [metric for metric in metrics if metric.name in values]
    for mean in means:
        mean.update_state(values[mean.name])
    # Across workers, Keras reduces logs along axis 0, which a scalar does not have.
    shape = [1] if is_multi_worker(strategy) else []
    return {mean.name: tf.reshape(mean.result(), shape) for mean in means}
