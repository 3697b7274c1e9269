"""The mechanics of a gradient step on a batch of item rows, on one device or many."""

from collections.abc import Callable
from dataclasses import dataclass

import keras
import tensorflow as tf

from cdlkeras.training.workers import is_multi_worker

Terms = dict[str, tf.Tensor]
TERM_NAMES = ("encoder_loss", "reconstruction_loss", "weight_loss")


@dataclass
class Step:
    """What is done with a batch: training, a stage of pre-training, or sampling."""

    optimizer: keras.optimizers.Optimizer
    loss_terms: Callable[[tf.Tensor], Terms]
    before: Callable[[tf.Tensor], None] = lambda rows: None

    def scaled_share(self, terms: Terms) -> tf.Tensor:
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        return self.optimizer.scale_loss(sum(terms.values()) / replicas)

    def descend(self, gradients: list[tf.Tensor | None], weights: list[keras.Variable]) -> None:
        # Dense, since Keras's optimizers would square a word's repeated slices one by one.
        updates = [
            (tf.convert_to_tensor(gradient), weight)
            for gradient, weight in zip(gradients, weights, strict=True)
            if gradient is not None
        ]
        if updates:
            self.optimizer.apply_gradients(updates)


def logged(model: keras.Model, terms: Terms) -> Terms:
    """Add a batch's terms to the model's running means, and return those."""
    values = {"loss": sum(terms.values()), **terms}
    means = [metric for metric in model.metrics if metric.name in values]
    for mean in means:
        mean.update_state(values[mean.name])
    # Across workers, Keras reduces logs along axis 0, which a scalar does not have.
    shape = [1] if is_multi_worker(model.distribute_strategy) else []
    return {mean.name: tf.reshape(mean.result(), shape) for mean in means}
