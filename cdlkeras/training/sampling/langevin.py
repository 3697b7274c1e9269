"""Preconditioned stochastic gradient Langevin dynamics, as a Keras optimizer."""

from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends.base import Tensor

_MEMORY = 0.99
# With no weight decay, no step's noise exceeds this share of a weight's typical size.
_MAX_RELATIVE_NOISE = 0.01


class Langevin(keras.optimizers.Optimizer):
    """Draws weights from exp(-scale * loss / T) by w <- w - h g / 2 + sqrt(h T) noise.

    Each weight's h is `step_size / (E[g²] / T + prior precision)`. At equilibrium E[g²] / T is the
    curvature, so steps suit each weight; and the noise of the batches stays under `step_size / 4`
    of the noise that is added. E[g²] is frozen after burn-in, which leaves a plain Markov chain.

    Args:
        step_size: See above. The bias of the draws' variance is about a quarter of it.
        temperature: T.
        scale: Turns the loss of a batch into the whole negative log posterior.
        prior_precision: λ_w.
        watch_steps: Steps in which E[g²] is measured before any weight moves.
        adapt_steps: The step at which E[g²] is frozen.
        seed: Decides the noise, which is the same on every replica.
    """

    def __init__(
        self,
        step_size: float,
        temperature: float,
        scale: float,
        prior_precision: float,
        watch_steps: int,
        adapt_steps: int,
        seed: int,
    ) -> None:
        super().__init__(step_size, name="langevin")
        self.step_size = step_size
        self.temperature = temperature
        self.scale = scale
        self.prior_precision = prior_precision
        self.watch_steps = watch_steps
        self.adapt_steps = adapt_steps
        self.seed = seed
        self._seed_type = keras.random.SeedGenerator(0).state.dtype

    def build(self, variables: list[Any]) -> None:
        super().build(variables)
        self._squares = self.add_optimizer_variables(variables, "square")
        self._floors = [self.prior_precision or self._floor(weight) for weight in variables]

    def _floor(self, weight: Any) -> float:
        typical = max(float((weight.numpy() ** 2).mean()) ** 0.5, 1e-3)
        return self.step_size * self.temperature / (_MAX_RELATIVE_NOISE * typical) ** 2

    def update_step(self, gradient: Tensor, variable: Any, learning_rate: Tensor) -> None:
        index = self._get_variable_index(variable)
        step = self.iterations.value
        gradient = gradient * self.scale
        rate = ops.maximum(1 / ops.cast(step + 1, "float32"), 1 - _MEMORY)
        rate = rate * ops.cast(step < self.adapt_steps, "float32")
        square = self._squares[index].value
        square = square + rate * (ops.square(gradient) - square)
        self.assign(self._squares[index], square)

        size = learning_rate * ops.cast(step >= self.watch_steps, "float32")
        size = size / (square / self.temperature + self._floors[index])
        noise = keras.random.normal(tuple(variable.shape), seed=self._seed_for(index, step))
        self.assign_add(variable, ops.sqrt(size * self.temperature) * noise - size / 2 * gradient)

    def _seed_for(self, index: int, step: Tensor) -> keras.random.SeedGenerator:
        """Give each weight its own stretch of seeds, one a step."""
        start = int(np.random.default_rng([self.seed, index]).integers(1 << 30))
        seed = ops.pad(ops.reshape(step + start, (1,)), [[0, 1]])
        return _GivenSeed(ops.cast(seed, self._seed_type))


class _GivenSeed(keras.random.SeedGenerator):
    """Keras's random ops take a tensor as their seed only from a generator."""

    def __init__(self, seed: Tensor) -> None:
        self._seed = seed

    def next(self, ordered: bool = True) -> Tensor:
        return self._seed
