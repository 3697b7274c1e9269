"""One call of `fit`: its batches, its solver, and what happens around Keras's own loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Sweeper, jittered
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.training import tuning
from cdlkeras.training.feed import Feed, shuffled_batches
from cdlkeras.training.interrupts import remembering_interrupts
from cdlkeras.training.pretraining import is_sigmoid_stack, stages_of
from cdlkeras.training.sigmoid_start import fed_by_sigmoids
from cdlkeras.training.standing import Traits, calibration_weights
from cdlkeras.training.stepping import Step
from cdlkeras.training.workers import agree_with_chief, is_chief, is_multi_worker

_MIN_STEPS = 13  # in an epoch, however small the catalogue
_MAX_BATCH_WORDS = 150_000
_FIRST_SWEEPS = 2


class Run:
    """While it lasts it is `model.run`, which is how callbacks and `train_step` reach it.

    Attributes:
        data: What U and V are being solved for. During self-tuning, a part of the model's data.
        step: What a batch does.
        sampling: Whether U and V are posterior means, which follow no one network.
        verdict: Tells how self-tuning's pilot did.
    """

    def __init__(
        self,
        model: keras.Model,
        data: Dataset,
        batch_size: int | None,
        largest_batch: int,
        steps: int | None,
        verbose: Any,
    ) -> None:
        self.model, self.data, self.sampling = model, data, False
        self.feed = Feed(data.content, model.builder.forms)
        self.step = Step(model.optimizer, self.loss_terms)
        if is_sigmoid_stack(model.encoder, model.decoder):
            self.step.centred = fed_by_sigmoids(model)
        self.verbose = verbose if is_chief(model.distribute_strategy) else 0
        items, replicas = self.feed.items, model.distribute_strategy.num_replicas_in_sync
        if batch_size is None:
            by_words = _MAX_BATCH_WORDS * items // max(data.content.bag.nnz, 1)
            batch_size = max(min(math.ceil(items / _MIN_STEPS), largest_batch, by_words), 1)
        batches = math.ceil(items / batch_size)
        self.batch_size = math.ceil(items / batches / replicas) * replicas
        self.steps = steps or batches
        self._traced: Step | None = None
        self._calibrated = -1
        self.clock = clock_for(data)
        self._traits = Traits.of(data, self.clock)
        self.verdict: Callable[[], None] = lambda: None

    def loss_terms(self, rows: tf.Tensor) -> dict[str, tf.Tensor]:
        latent = self.model.latent
        targets = tf.gather(latent.items.value, rows) - latent.lift(rows)
        return dict(self.model.loss_terms(self.feed.take(rows), targets, self.feed.items))

    def begin(self) -> None:
        """Bring the network, U and V to where the first epoch starts."""
        model = self.model
        model.latent.put(clock=self.clock)
        if model.latent.epochs_done():
            self.use(self.data)
            self._place_newcomers()
        else:
            self._start()
        self.calibrate()

    def _start(self) -> None:
        model = self.model
        model.builder.initialize(self.data.content)
        agree_with_chief(model.distribute_strategy, model.weights)
        if epochs := model.settings.pretrain_epochs:
            own = self.step
            for number, self.step in enumerate(stages_of(model, self.feed), 1):  # noqa: B020
                self.say(f"Pre-training layer {number}")
                self.loop(epochs, [])
            self.step = own
        data = self.data
        tuning.choose_settings(self)
        piloted = self.data is not data
        self.use(data)
        # The pilot's V is a better start than any other.
        self._solve_users(
            model.latent.sides()[1] if piloted else jittered(self.priors(), model.seed)
        )
        if not piloted:
            self.solve(_FIRST_SWEEPS)

    def use(self, data: Dataset) -> None:
        model = self.model
        model.latent.put(log_counts=np.log1p(data.like_counts()))
        if model.settings.popularity is not None:
            model.latent.put(popularity=model.settings.popularity)
        self.data = data
        self.sweeper = Sweeper(data.likes, model.settings.factors, model.distribute_strategy)

    def loop(self, epochs: int, callbacks: Sequence[Any], verbose: Any = 0, first: int = 0) -> Any:
        """Keras's own `fit`, on batches of item rows."""
        model = self.model
        if self._traced is not self.step:
            model.train_function, self._traced = None, self.step
        order = (model.seed, model.latent.epochs_done())
        batches = shuffled_batches(self.feed.items, self.batch_size, self.steps, *order)
        # The batches never end, so a group of steps that overran an epoch would not be cut short.
        asked = model.steps_per_execution
        model.steps_per_execution = max(n for n in range(1, asked + 1) if not self.steps % n)
        try:
            with remembering_interrupts() as reminder:
                return keras.Model.fit(
                    model,
                    batches,
                    epochs=epochs,
                    initial_epoch=first,
                    steps_per_epoch=self.steps,
                    callbacks=[*callbacks, reminder],
                    verbose=verbose,
                    shuffle=False,
                )
        finally:
            model.steps_per_execution = asked

    def reseed(self) -> None:
        """Make the noise depend on the seed and the epoch alone, so a resumed run is the same."""
        rng = np.random.default_rng([self.model.seed, self.model.latent.epochs_done()])
        for variable in self.model.variables:
            if variable.name == "seed_generator_state":
                variable.assign(rng.integers(1 << 30, size=2))

    def solve(
        self, sweeps: int = 1, *, epochs: int = 0, alone: bool = False
    ) -> Callable[[], dict[str, float]]:
        """Update U and V from the network as it is. Returns a way to get their loss terms.

        Every worker must call it, unless it is to work `alone`.
        """
        model, sweeper = self.model, self.sweeper.alone() if alone else self.sweeper
        strengths, priors = model.latent.strengths(), self.priors(divide=not alone)
        users = model.latent.sides()[0]
        for _ in range(sweeps):
            users, items = sweeper.sweep(users, priors, strengths)
        model.latent.store(users, items, epochs)
        return lambda: sweeper.losses(users, items, priors, strengths)

    def _solve_users(self, items: Side) -> None:
        """Take `items` as V, and update U alone."""
        latent = self.model.latent
        latent.store(self.sweeper.users(items, latent.strengths()), items)

    def priors(self, divide: bool = True) -> tf.Tensor:
        """The prior means of V, from the network as it is."""
        model = self.model
        codes = model.encoding.of_feed(self.feed, divide)
        model.latent.put(codes=codes, fingerprint=model.encoding.fingerprint())
        return codes + model.latent.lift()

    def _place_newcomers(self) -> None:
        """Give new items their prior means, and solve U. With nothing new, nothing changes."""
        latent = self.model.latent
        solved = latent.solved_items()
        self._solve_users(Side(tf.concat([latent.items[:solved], self.priors()[solved:]], axis=0)))

    def _network_moved(self) -> bool:
        known = int(self.model.latent.fingerprint.numpy())
        return not self.sampling and self.model.encoding.fingerprint() != known

    def calibrate(self) -> None:
        latent = self.model.latent
        if self._calibrated != latent.revision():
            latent.put(**calibration_weights(self.data, latent.arrays(), self._traits))
            self._calibrated = latent.revision()

    def finish(self) -> None:
        """An optimizer or a callback may have put other weights in the network at the end."""
        if self._network_moved():
            self.solve(alone=is_multi_worker(self.model.distribute_strategy))
        self.calibrate()
        self.verdict()

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Within the block, U and V belong to the network as it is. Training goes on unchanged."""
        kept = self.model.latent.arrays() if self._network_moved() else {}
        try:
            if kept:
                self.solve(alone=True)
            self.calibrate()
            yield
        finally:
            self.model.latent.put(**kept)

    def say(self, message: str) -> None:
        if self.verbose:
            print(message, flush=True)
