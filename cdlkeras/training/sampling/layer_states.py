"""The generalised Bayesian SDAE with finite λ_s, in which each layer's output X_l is random."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.als import bridge
from cdlkeras.als.equations import Array
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.layers.contract import Batch
from cdlkeras.training.network.base import Network
from cdlkeras.training.stepping import Terms

_TARGET_ACCEPTANCE = 0.574  # the best for a Langevin proposal in many dimensions
_ITEMS_AT_ONCE = 4096
States = list[Tensor]


class LayerStates:
    """X_1 to X_(L-1) of every item. X_L is Gaussian on both sides, so it is integrated out."""

    def __init__(self, network: Network, lambda_s: float, temperature: float) -> None:
        self.network = network
        self.lambda_s = lambda_s
        self.temperature = temperature
        self.middle = len(network.encoder.hidden)
        feed = network.feed()
        forward = backend.for_inference(self._forward, lambda: network.variables)
        batches = np.array_split(np.arange(feed.items), 1 + feed.items // _ITEMS_AT_ONCE)
        passes = [forward(feed.take(rows)) for rows in batches]
        self.states = [_variable(ops.concatenate(layer)) for layer in zip(*passes, strict=True)]
        self.step_size = _variable(0.1)
        self.acceptance = _variable(_TARGET_ACCEPTANCE)
        self.adapting = _variable(1.0)
        self._random = keras.random.SeedGenerator(network.seed)

    @property
    def variables(self) -> list[keras.Variable]:
        """All that a move reads and changes, beside the network's weights."""
        return [*self.states, self.step_size, self.acceptance, self.adapting, self._random.state]

    def codes(self) -> Array:
        """Return X_(L/2), the prior mean of V."""
        return bridge.array_of(ops.copy(self.states[self.middle].value))

    def _clean(self, batch: Batch) -> Tensor:
        return self.network.cleaner("bag")(batch["bag"])

    def _mean(self, index: int, below: Any) -> Tensor:
        """Compute the mean of one layer's state, given the state below it."""
        if index <= self.middle:
            return ops.cast(self.network.encoder.stage(index, below), "float32")
        return ops.cast(self.network.decoder.dense[index - self.middle - 1](below), "float32")

    def _forward(self, batch: Batch) -> States:
        states = [self._clean(batch)]
        for index in range(2 * self.middle + 1):
            states.append(self._mean(index, states[-1]))
        return states[1:]

    def energies(self, states: States, clean: Tensor, items: Tensor, exact: bool) -> Terms:
        """Compute each item's share of the negative log joint, `[items]` for each term."""
        decoder = self.network.decoder
        lambda_n = self.network.lambda_n()
        if exact:
            error = _squares(decoder.output_of(states[-1]) - backend.dense(clean))
        else:
            error = decoder.output_error(states[-1], clean)
        layers = enumerate(zip([clean, *states], states, strict=False))
        noise = sum(_squares(state - self._mean(index, below)) for index, (below, state) in layers)
        through_last_layer = lambda_n * self.lambda_s / (lambda_n + self.lambda_s)
        lambda_v = self.network.latent.strengths().lambda_v
        return {
            "encoder_loss": lambda_v / 2 * _squares(items - states[self.middle]),
            "reconstruction_loss": (through_last_layer * error + self.lambda_s * noise) / 2,
        }

    def loss_terms(self, batch: Batch, items: Tensor, states: States) -> Terms:
        """Compute the weights' conditional given the states, scaled as `CDL.loss_terms` is."""
        energies = self.energies(states, self._clean(batch), items, exact=False)
        terms = {name: ops.mean(energy) for name, energy in energies.items()}
        return terms | {"weight_loss": self.network.weight_loss(self.states[0].shape[0])}

    def move(self, batch: Batch, items: Tensor) -> States:
        """Take one Metropolis-adjusted Langevin step for each item's states, and return them."""
        rows = batch["row"]
        clean = self._clean(batch)

        def energy(states: States) -> Tensor:
            return sum(self.energies(states, clean, items, True).values()) / self.temperature

        precisions = [self.lambda_s] * len(self.states)
        precisions[self.middle] += self.network.latent.strengths().lambda_v
        sizes = [self.step_size * self.temperature / precision for precision in precisions]
        current = [backend.rows_of(state, rows) for state in self.states]
        moved, accepted = metropolis_langevin(energy, current, sizes, self._random)
        moved = [ops.stop_gradient(values) for values in moved]
        for state, values in zip(self.states, moved, strict=True):
            state.assign(ops.scatter_update(state.value, rows[:, None], values))
        share = ops.mean(ops.cast(accepted, "float32"))
        self.acceptance.assign_add(0.1 * (share - self.acceptance.value))
        self.step_size.assign(
            self.step_size * ops.exp(self.adapting * (share - _TARGET_ACCEPTANCE))
        )
        return moved


def metropolis_langevin(
    energy: Callable[[States], Tensor],
    current: States,
    sizes: list[Tensor],
    random: keras.random.SeedGenerator,
) -> tuple[States, Tensor]:
    """Take a MALA step for each row alone. Returns the new states, and which rows moved."""

    def drifted(states: States) -> tuple[Tensor, States]:
        value, gradients = backend.with_gradients(energy, states)
        parts = zip(states, gradients, sizes, strict=True)
        return value, [state - size / 2 * gradient for state, gradient, size in parts]

    def surprise(states: States, means: States) -> Tensor:
        layers = zip(states, means, sizes, strict=True)
        return sum(_squares(state - mean) / (2 * size) for state, mean, size in layers)

    before, forward = drifted(current)
    proposed = [
        mean + ops.sqrt(size) * keras.random.normal(ops.shape(mean), seed=random)
        for mean, size in zip(forward, sizes, strict=True)
    ]
    after, backward = drifted(proposed)
    log_ratio = before - after + surprise(proposed, forward) - surprise(current, backward)
    accepted = ops.log(keras.random.uniform(ops.shape(before), seed=random)) < log_ratio
    pairs = zip(proposed, current, strict=True)
    return [ops.where(accepted[:, None], new, old) for new, old in pairs], accepted


def _variable(value: Any) -> keras.Variable:
    return keras.Variable(value, dtype="float32", trainable=False, autocast=False)


def _squares(rows: Tensor) -> Tensor:
    return ops.sum(ops.square(rows), axis=1)
