"""Gradient steps on the network: Keras's own loop, over batches of item rows."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.training.feed import Feed, shuffled_batches
from cdlkeras.training.interrupts import remembering_interrupts
from cdlkeras.training.network.pretraining import is_sigmoid_stack
from cdlkeras.training.network.sigmoid_start import fed_by_sigmoids
from cdlkeras.training.presets import preset_named
from cdlkeras.training.stepping import Step, Terms
from cdlkeras.training.trainable import Trainable

_MIN_STEPS = 13  # in an epoch, however small the catalogue
_MAX_BATCH_WORDS = 150_000


class Loop:
    """`step` is what a batch does, and `steps` how many batches an epoch has."""

    def __init__(
        self, model: Trainable, content: Content, batch_size: int | None, steps: int | None
    ) -> None:
        self._model, self.feed = model, Feed(content, model.builder.forms)
        self.step = Step(model.optimizer, self._loss_terms)
        if is_sigmoid_stack(model.encoder, model.decoder):
            self.step.centred = fed_by_sigmoids(model)
        items, replicas = self.feed.items, model.distribute_strategy.num_replicas_in_sync
        if batch_size is None:
            by_words = _MAX_BATCH_WORDS * items // max(content.bag.nnz, 1)
            largest = min(preset_named(model.preset).batch_size, by_words)
            batch_size = max(min(math.ceil(items / _MIN_STEPS), largest), 1)
        batches = math.ceil(items / batch_size)
        self._batch_size = math.ceil(items / batches / replicas) * replicas
        self.steps = steps or batches
        self._traced: Step | None = None

    def _loss_terms(self, rows: tf.Tensor) -> Terms:
        latent = self._model.latent
        targets = tf.gather(latent.items.value, rows) - latent.lift(rows)
        return self._model.loss_terms(self.feed.take(rows), targets, self.feed.items)

    def __call__(
        self, epochs: int, callbacks: Sequence[Any], verbose: int | str = 0, first: int = 0
    ) -> keras.callbacks.History:
        model = self._model
        if self._traced is not self.step:
            model.train_function, self._traced = None, self.step
        order = (model.seed, model.latent.epochs_done())
        batches = shuffled_batches(self.feed.items, self._batch_size, self.steps, *order)
        # The batches never end, so a group of steps that overran an epoch would not be cut short.
        asked = model.steps_per_execution
        model.steps_per_execution = max(n for n in range(1, asked + 1) if not self.steps % n)
        how: dict[str, Any] = {"steps_per_epoch": self.steps, "verbose": verbose, "shuffle": False}
        try:
            with remembering_interrupts() as reminder:
                how["callbacks"] = [*callbacks, reminder]
                return keras.Model.fit(model, batches, epochs=epochs, initial_epoch=first, **how)
        finally:
            model.steps_per_execution = asked

    def reseed(self) -> None:
        """Make the noise depend on the seed and the epoch alone, so a resumed run is the same."""
        rng = np.random.default_rng([self._model.seed, self._model.latent.epochs_done()])
        for variable in self._model.variables:
            if variable.name == "seed_generator_state":
                variable.assign(rng.integers(1 << 30, size=2))
