"""What `CDL.fit` does around Keras's own loop: starting weights, self-tuning, callback order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import keras
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras import popularity, tuning
from cdlkeras.callbacks.als_update import ALSUpdate
from cdlkeras.callbacks.posterior_sampling import PosteriorSampling
from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.distribute import agree_with_chief, is_chief
from cdlkeras.errors import CDLError
from cdlkeras.feed import Feed, shuffled_batches
from cdlkeras.interrupts import remembering_interrupts
from cdlkeras.pretraining import stages_of
from cdlkeras.sweeps import Sweeper

if TYPE_CHECKING:
    from cdlkeras.model import CDL

_MIN_STEPS = 13  # in an epoch, however small the catalogue
_MAX_BATCH_WORDS = 150_000
_PILOT_EPOCHS = 3
_FIRST_SWEEPS = 2
_FILE_WRITERS = (
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.BackupAndRestore,
    keras.callbacks.TensorBoard,
    keras.callbacks.CSVLogger,
)


@dataclass
class Training:
    """One call of `fit`."""

    model: CDL
    batch_size: int
    steps: int
    verbose: Any

    @classmethod
    def plan(
        cls, model: CDL, batch_size: int | None, largest: int, steps: int | None, verbose: Any
    ) -> Training:
        content = model.data.content
        items, replicas = len(content), model.distribute_strategy.num_replicas_in_sync
        if batch_size is None:
            by_words = _MAX_BATCH_WORDS * items // max(content.bag.nnz, 1)
            batch_size = max(min(math.ceil(items / _MIN_STEPS), largest, by_words), 1)
        batches = math.ceil(items / batch_size)
        per_replica = math.ceil(items / batches / replicas)
        chief = is_chief(model.distribute_strategy)
        return cls(model, per_replica * replicas, steps or batches, verbose if chief else 0)

    def run(self, epochs: int, initial_epoch: int, callbacks: Sequence[Any]) -> Any:
        model = self.model
        model._feed = Feed(model.data.content, model._forms())
        # The step's graph holds the last call's content and factors.
        model.train_function = None
        try:
            if model.latent.epochs_done():
                self._use(model.data.likes)
                model._place_newcomers()
            else:
                self._start()
            if isinstance(callbacks[0], PosteriorSampling):
                model._step = callbacks[0].step_for(model, self.steps)
            return self._loop(model, epochs, callbacks, self.verbose, initial_epoch)
        finally:
            # BackupAndRestore leaves its epoch behind, and a second fit would start from it.
            model._sweeper = model._step = model._initial_epoch = None

    def _loop(
        self, model: Any, epochs: int, callbacks: Sequence[Any], verbose: Any = 0, first: int = 0
    ) -> Any:
        order = (self.model.seed, self.model.latent.epochs_done())
        batches = shuffled_batches(self.model._feed.items, self.batch_size, self.steps, *order)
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

    def _use(self, likes: sp.csr_array) -> None:
        model, content, weight = self.model, self.model.data.content, self.model.settings.popularity
        if weight is None:
            words = content.bag.nnz / len(content)
            weight = popularity.weight_for(likes, dict(model._widths).get("vectors", words))
        model.latent.count(likes, weight)
        model._sweeper = Sweeper(likes, model.settings.factors, model.distribute_strategy)

    def _start(self) -> None:
        model, settings, likes = self.model, self.model.settings, self.model.data.likes
        model._initialize(model.data.content)
        agree_with_chief(model.distribute_strategy, model.weights)
        for number, stage in enumerate(stages_of(model) if settings.pretrain_epochs else (), 1):
            self._say(f"Pre-training layer {number}")
            self._loop(stage, settings.pretrain_epochs, [])

        free = tuning.free_names(settings)
        part = tuning.take_slice(likes, model.seed) if free else None
        choice = tuning.starting_choice(settings, likes, will_tune=part is not None)
        how = "Too few users have a second like to tune on. By rule,"
        if part:
            self._say(f"Choosing {', '.join(free)} on {part.held_out.nnz:,} held-out likes")
            choice, how = self._tune(part, choice, free), "Chose"
        if free:
            self._say(f"{how} " + ", ".join(f"{x}={getattr(choice, x):.3g}" for x in free))
        model.latent.choose(*choice)
        agree_with_chief(model.distribute_strategy, [model.latent.chosen])
        self._first_factors(likes)

    def _first_factors(self, likes: sp.csr_array) -> None:
        self._use(likes)
        self.model._solve_factors(_FIRST_SWEEPS, afresh=True)

    def _tune(self, part: tuning.Slice, start: tuning.Choice, free: list[str]) -> tuning.Choice:
        """Train briefly without the held-out likes, since untrained codes would earn no trust."""
        model, a = self.model, self.model.settings.a
        model.latent.choose(*start)
        self._first_factors(part.fitted)
        model._maybe_symbolic_build()
        # The network keeps its head start. The optimizer and its schedule start again.
        untouched = [*model.optimizer.variables, model.latent.progress]
        before = [variable.numpy() for variable in untouched]
        try:
            self._loop(model, _PILOT_EPOCHS, [ALSUpdate()])
        finally:
            for variable, value in zip(untouched, before, strict=True):
                variable.assign(value)
        alone, items = Sweeper(part.fitted, model.settings.factors), model.item_factors.numpy()
        score = tuning.judge(part, alone, tf.constant(items), model._priors(), a)
        return tuning.climb(score, start, free, a)

    def _say(self, message: str) -> None:
        if self.verbose:
            print(message, flush=True)


def ordered_callbacks(given: Sequence[Any], chief: bool) -> list[Any]:
    """ALS first, then the ranking metrics, then whatever reads them. Only the chief writes."""
    updates = [callback for callback in given if isinstance(callback, ALSUpdate)]
    if len(updates) > 1:
        # A sampler takes the place of a plain update.
        updates = [update for update in updates if type(update) is not ALSUpdate]
        if len(updates) != 1:
            raise CDLError("Give one ALSUpdate at most. For more sweeps, use ALSUpdate(sweeps=2).")
    evaluations = [callback for callback in given if isinstance(callback, RankingEvaluation)]
    rest = [c for c in given if not isinstance(c, ALSUpdate | RankingEvaluation)]
    if not chief:
        rest = [c for c in rest if not (isinstance(c, _FILE_WRITERS) or hasattr(c, "log_dir"))]
    return [*(updates or [ALSUpdate()]), *evaluations, *rest]
