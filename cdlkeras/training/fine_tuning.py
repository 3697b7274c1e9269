"""Gives the weights that an encoder came with a learning rate that suits them.

The rate that trains a word table destroys a pre-trained transformer within a few steps, and
nothing in a weight's values tells which it is. So the first step is taken at a tiny rate, and how
far that moves the codes decides the rate of all later steps.
"""

from typing import Any

import keras
import numpy as np

from cdlkeras.backends import backend
from cdlkeras.data.blocks import evenly
from cdlkeras.layers.contract import is_built_in
from cdlkeras.training.network.base import Network

_USUAL_RATE = 2e-3  # stands in for a rate of 0, from which a callback may warm up
_PROBING_RATE = 1e-5
_LONGEST_MOVE = 0.25  # of the codes in one step, as a share of their length
_ITEMS = 32
_STEPS_OF_A_SCHEDULE = 10 ** np.arange(6)


def is_fine_tuned(network: Network) -> bool:
    """Tell whether the encoder may hold weights that were trained elsewhere."""
    encoder = network.encoder
    came_with_weights = network.sizes is not None and network.sizes.keeps_given
    return bool(came_with_weights and encoder.trainable_weights and not is_built_in(encoder))


def rate_choosers(network: Network) -> list[keras.callbacks.Callback]:
    """Make the callback that sets the optimizer's shares, if it has any."""
    optimizer = getattr(network.optimizer, "inner_optimizer", network.optimizer)
    return [_RateChooser(network, optimizer)] if getattr(optimizer, "has_shares", False) else []


class _RateChooser(keras.callbacks.Callback):
    """Acts only around an optimizer's very first step. No share is above 1."""

    def __init__(self, network: Network, optimizer: Any) -> None:
        super().__init__()
        self._network = network
        self._optimizer = optimizer
        self._codes_before: np.ndarray | None = None

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if batch == 0 and self._steps_taken() == 0:
            self._set_rates(_PROBING_RATE)
            self._codes_before = self._sample_codes()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        before = self._codes_before
        # Under mixed precision, a step whose gradients overflow is left out.
        if before is None or not (steps := self._steps_taken()):
            return
        self._codes_before = None
        move = float(np.linalg.norm(self._sample_codes() - before)) / steps
        length = float(np.linalg.norm(before))
        self._set_rates(_PROBING_RATE * _LONGEST_MOVE * length / move if move * length else np.inf)

    def _steps_taken(self) -> int:
        _ = self.model  # which under JAX brings the variables back from the trainer
        return int(self._optimizer.iterations.numpy())

    def _sample_codes(self) -> np.ndarray:
        content = self._network.feed().content
        return self._network.encoding(content.take(evenly(np.arange(len(content)), _ITEMS)))

    def _set_rates(self, of_given_weights: float) -> None:
        optimizer = self._optimizer
        encoder = self._network.encoder
        rates = dict.fromkeys(map(id, encoder.weights), of_given_weights) | _compiled_rates(encoder)
        usual = highest_rate(optimizer) or _USUAL_RATE
        weights = optimizer._trainable_variables
        optimizer.shares.assign([min(rates.get(id(one), usual) / usual, 1.0) for one in weights])
        backend.replicas(self._network).agree([optimizer.shares])


def _compiled_rates(encoder: keras.Layer) -> dict[int, float]:
    """By a weight's id, the rate of any model around it that came compiled."""
    rates: dict[int, float] = {}
    for layer in encoder._flatten_layers():
        if getattr(layer, "compiled", False) and layer.optimizer is not None:
            rates |= dict.fromkeys(map(id, layer.weights), highest_rate(layer.optimizer))
    return rates


def highest_rate(optimizer: Any) -> float:
    """Read an optimizer's rate; of a schedule, about the highest that it reaches."""
    optimizer = getattr(optimizer, "inner_optimizer", optimizer)
    if hasattr(optimizer, "optimizers"):  # a MultiOptimizer
        return max(map(highest_rate, optimizer.optimizers))
    rate = optimizer._learning_rate
    if isinstance(rate, keras.optimizers.schedules.LearningRateSchedule):
        return max(float(rate(step)) for step in [0, *_STEPS_OF_A_SCHEDULE.tolist()])
    return float(keras.ops.convert_to_numpy(optimizer.learning_rate))
