"""A Keras model that trains on batches of item rows, on one device or many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.distribute import is_multi_worker
from cdlkeras.feed import Feed


@dataclass
class Step:
    """What is done with a batch of rows."""

    optimizer: keras.optimizers.Optimizer
    loss_terms: Callable[[tf.Tensor], dict[str, tf.Tensor]]
    before: Callable[[tf.Tensor], None] = lambda rows: None


class BatchTrainer(keras.Model):
    """Minimises the sum of `_loss_terms`, and logs each. A batch is rows of `_feed`."""

    _feed: Feed
    _step: Step | None = None  # replaces the compiled optimizer and `_loss_terms`, for sampling

    def __init__(self, term_names: Sequence[str], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"autocast": False})
        # XLA cannot compile sparse ops, and jit_compile="auto" would choose it on a GPU.
        self.supports_jit = False
        self._means = [keras.metrics.Mean(name=name) for name in term_names]

    def _loss_terms(self, rows: tf.Tensor) -> dict[str, tf.Tensor]:
        raise NotImplementedError

    def train_step(self, rows: tf.Tensor) -> dict[str, tf.Tensor]:
        step = self._step or Step(self.optimizer, self._loss_terms)
        step.before(rows)
        weights = self.trainable_weights
        with tf.GradientTape() as tape:
            terms = step.loss_terms(rows)
            share = sum(terms.values()) / self.distribute_strategy.num_replicas_in_sync
            scaled = step.optimizer.scale_loss(share)
        gradients = tape.gradient(scaled, weights)
        # Dense, since Keras's optimizers would square a word's repeated slices one by one.
        updates = [
            (tf.convert_to_tensor(gradient), weight)
            for gradient, weight in zip(gradients, weights, strict=True)
            if gradient is not None
        ]
        if updates:
            step.optimizer.apply_gradients(updates)
        return self._log_terms(terms)

    def _log_terms(self, terms: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
        values = {"loss": sum(terms.values()), **terms}
        means = [metric for metric in self.metrics if metric.name in values]
        for mean in means:
            mean.update_state(values[mean.name])
        # Across workers, Keras reduces logs along axis 0, which a scalar does not have.
        shape = [1] if is_multi_worker(self.distribute_strategy) else []
        return {mean.name: tf.reshape(mean.result(), shape) for mean in means}

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        # Under a strategy Keras would call the model on a batch, which fails across workers.
        # The layers are built by now, so only the optimizer is left.
        if self.optimizer is not None and not self.optimizer.built:
            with self.distribute_strategy.scope():
                self.optimizer.build(self.trainable_weights)
