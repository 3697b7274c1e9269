"""The generalised Bayesian SDAE with finite λ_s, in which each layer's output X_l is random."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import tensorflow as tf

from cdlkeras.training.feed import Feed, row_batches

if TYPE_CHECKING:
    from cdlkeras.model import CDL

_TARGET_ACCEPTANCE = 0.574  # the best for a Langevin proposal in many dimensions
_ITEMS_AT_ONCE = 4096
States = list[tf.Tensor]


class LayerStates:
    """X_1 to X_(L-1) of every item. X_L is Gaussian on both sides, so it is integrated out."""

    def __init__(self, network: "CDL", feed: Feed, lambda_s: float, temperature: float) -> None:
        self.network = network
        self.lambda_s = lambda_s
        self.temperature = temperature
        self.feed = feed
        self.middle = len(network.encoder.hidden)
        batches = row_batches(feed.items, _ITEMS_AT_ONCE)
        passes = [self._forward(self._clean(rows)) for rows in batches]
        self.states = [tf.Variable(tf.concat(layer, 0)) for layer in zip(*passes, strict=True)]
        self.step_size = tf.Variable(0.1)
        self.acceptance = tf.Variable(_TARGET_ACCEPTANCE)
        self.adapting = tf.Variable(1.0)
        self._random = tf.random.Generator.from_seed(network.seed)

    def codes(self) -> tf.Tensor:
        """Return X_(L/2), the prior mean of V."""
        return tf.convert_to_tensor(self.states[self.middle])

    def _clean(self, rows: tf.Tensor) -> tf.SparseTensor:
        return self.network.cleaner("bag")(self.feed.take(rows)["bag"])

    def _mean(self, index: int, below: Any) -> tf.Tensor:
        """Compute the mean of one layer's state, given the state below it."""
        if index <= self.middle:
            return tf.cast(self.network.encoder.stage(index, below), tf.float32)
        return tf.cast(self.network.decoder.dense[index - self.middle - 1](below), tf.float32)

    def _forward(self, clean: tf.SparseTensor) -> States:
        states = [clean]
        for index in range(2 * self.middle + 1):
            states.append(self._mean(index, states[-1]))
        return states[1:]

    def energies(
        self, states: States, clean: tf.SparseTensor, items: tf.Tensor, exact: bool
    ) -> dict[str, tf.Tensor]:
        """Compute each item's share of the negative log joint, `[items]` for each term."""
        decoder = self.network.decoder
        lambda_n = self.network.lambda_n()
        if exact:
            error = _squares(decoder.output_of(states[-1]) - tf.sparse.to_dense(clean))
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

    def loss_terms(self, rows: tf.Tensor, items: tf.Tensor) -> dict[str, tf.Tensor]:
        """Compute the weights' conditional given the states, scaled as `CDL.loss_terms` is."""
        states = [tf.gather(state, rows) for state in self.states]
        energies = self.energies(states, self._clean(rows), tf.gather(items, rows), exact=False)
        terms = {name: tf.reduce_mean(energy) for name, energy in energies.items()}
        return terms | {"weight_loss": self.network.weight_loss(self.feed.items)}

    def move(self, rows: tf.Tensor, items: tf.Tensor) -> None:
        """Take one Metropolis-adjusted Langevin step for each of these items' states."""
        clean = self._clean(rows)
        targets = tf.gather(items, rows)

        def energy(states: States) -> tf.Tensor:
            return sum(self.energies(states, clean, targets, True).values()) / self.temperature

        precisions = [self.lambda_s] * len(self.states)
        precisions[self.middle] += self.network.latent.strengths().lambda_v
        sizes = [self.step_size * self.temperature / precision for precision in precisions]
        current = [tf.gather(state, rows) for state in self.states]
        moved, accepted = metropolis_langevin(energy, current, sizes, self._random)
        for state, values in zip(self.states, moved, strict=True):
            state.scatter_nd_update(rows[:, None], values)
        share = tf.reduce_mean(tf.cast(accepted, tf.float32))
        self.acceptance.assign_add(0.1 * (share - self.acceptance))
        self.step_size.assign(self.step_size * tf.exp(self.adapting * (share - _TARGET_ACCEPTANCE)))


def metropolis_langevin(
    energy: Callable[[States], tf.Tensor],
    current: States,
    sizes: list[tf.Tensor],
    random: tf.random.Generator,
) -> tuple[States, tf.Tensor]:
    """Take a MALA step for each row alone. Returns the new states, and which rows moved."""

    def drifted(states: States) -> tuple[tf.Tensor, States]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(states)
            value = energy(states)
        parts = zip(states, tape.gradient(value, states), sizes, strict=True)
        return value, [state - size / 2 * gradient for state, gradient, size in parts]

    def surprise(states: States, means: States) -> tf.Tensor:
        layers = zip(states, means, sizes, strict=True)
        return sum(_squares(state - mean) / (2 * size) for state, mean, size in layers)

    before, forward = drifted(current)
    proposed = [
        mean + tf.sqrt(size) * random.normal(tf.shape(mean))
        for mean, size in zip(forward, sizes, strict=True)
    ]
    after, backward = drifted(proposed)
    log_ratio = before - after + surprise(proposed, forward) - surprise(current, backward)
    accepted = tf.math.log(random.uniform(tf.shape(before))) < log_ratio
    pairs = zip(proposed, current, strict=True)
    return [tf.where(accepted[:, None], new, old) for new, old in pairs], accepted


def _squares(rows: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.square(rows), axis=1)
