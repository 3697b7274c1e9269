"""The mechanics of a gradient step, on one device or many."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.layers.sigmoid_start import FedBySigmoids, fed_by_sigmoids, is_sigmoid_stack
from cdlkeras.training.workers import is_multi_worker

Terms = dict[str, tf.Tensor]  # of the objective, by their names in the logs


def centred_layers(encoder: Any, decoder: Any) -> list[FedBySigmoids]:
    """List the layers that are to step as a `CentredDense` would, yet keep the paper's biases."""
    if not is_sigmoid_stack(encoder, decoder):
        return []
    plain_halves = [half for half in (encoder, decoder) if not half.centred]
    return [layer for half in plain_halves for layer in fed_by_sigmoids(half)]


def replica_share(loss: tf.Tensor) -> tf.Tensor:
    """Scale a replica's mean loss, since the replicas' gradients are summed."""
    return loss / tf.distribute.get_strategy().num_replicas_in_sync


def descend(
    optimizer: keras.optimizers.Optimizer,
    gradients: Sequence[tf.Tensor | None],
    weights: Sequence[keras.Variable],
    centred: Sequence[FedBySigmoids] = (),
) -> None:
    """Apply gradients. A weight without one is left alone."""
    # Dense, since Keras's optimizers would square a word's repeated slices one by one.
    gradient_of = {
        id(weight): tf.convert_to_tensor(gradient)
        for gradient, weight in zip(gradients, weights, strict=True)
        if gradient is not None
    }
    weights = [weight for weight in weights if id(weight) in gradient_of]
    if not weights:
        return
    centred = [layer for layer in centred if {id(layer.kernel), id(layer.bias)} <= {*gradient_of}]

    for kernel, bias, axis in centred:
        gradient_of[id(kernel)] -= tf.expand_dims(gradient_of[id(bias)], axis) / 2
    sums_before = [tf.reduce_sum(kernel.value, axis) for kernel, _, axis in centred]
    optimizer.apply_gradients([(gradient_of[id(weight)], weight) for weight in weights])
    # The bias takes back what the kernel's step added for the half.
    for (kernel, bias, axis), sum_before in zip(centred, sums_before, strict=True):
        change = (tf.reduce_sum(kernel.value, axis) - sum_before) / 2
        tf.distribute.get_replica_context().merge_call(_subtract, args=(bias.value, change))


def _subtract(strategy: tf.distribute.Strategy, variable: tf.Variable, change: Any) -> None:
    """Subtract a change that every replica has alike."""
    variable.assign_sub(strategy.experimental_local_results(change)[0])


def track(terms: Terms, metrics: Iterable[keras.Metric]) -> None:
    """Add each term to the running mean of its name."""
    metric_named = {metric.name: metric for metric in metrics}
    for name, value in terms.items():
        if name in metric_named:
            metric_named[name].update_state(value)


def as_logs(results: Terms, strategy: tf.distribute.Strategy) -> Terms:
    """Across workers, Keras reduces logs along axis 0, which a scalar does not have."""
    if not is_multi_worker(strategy):
        return results
    return {name: tf.expand_dims(value, 0) for name, value in results.items()}


@dataclass
class Step:
    """A gradient step other than the model's own: a stage of pre-training, or of sampling.

    Attributes:
        optimizer: Takes the step.
        loss_terms: From a batch of item rows and any targets, to the terms of its loss.
        before: Is called with the rows first.
        centred: The layers that step as if their inputs were centred.
    """

    optimizer: keras.optimizers.Optimizer
    loss_terms: Callable[[tf.Tensor, Any], Terms]
    before: Callable[[tf.Tensor], None] = lambda rows: None
    centred: Sequence[FedBySigmoids] = ()

    def take(self, model: keras.Model, batch: Any) -> Terms:
        """Do what `train_step` does, and return the logs."""
        rows, targets, _ = keras.utils.unpack_x_y_sample_weight(batch)
        self.before(rows)
        with tf.GradientTape() as tape:
            terms = self.loss_terms(rows, targets)
            loss = tf.add_n(list(terms.values()))
            scaled_loss = self.optimizer.scale_loss(replica_share(loss))
        weights = model.trainable_weights
        descend(self.optimizer, tape.gradient(scaled_loss, weights), weights, self.centred)
        track(terms | {"loss": loss}, model.metrics)
        return as_logs(model.get_metrics_result(), model.distribute_strategy)
