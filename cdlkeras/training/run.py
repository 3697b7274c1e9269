"""One call of `fit`: what happens before and after its epochs."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from cdlkeras.als.sweeps import MANY_LIKES, Side, jittered
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.scoring import live
from cdlkeras.scoring.calibration import calibrated
from cdlkeras.scoring.term import ItemStatistics
from cdlkeras.scoring.terms import ItemFeatures
from cdlkeras.system import return_memory
from cdlkeras.training.loop import Loop
from cdlkeras.training.network.pretraining import stages_of
from cdlkeras.training.solver import Solver
from cdlkeras.training.trainable import Trainable
from cdlkeras.training.tuning.report import Result
from cdlkeras.training.tuning.trial_fit import tune
from cdlkeras.training.workers import agree_with_chief, is_chief, is_multi_worker

_FIRST_SWEEPS = 2


class Run:
    """While it lasts it is `model.run`, which is how callbacks and `train_step` reach it.

    Attributes:
        loop: Trains the network.
        solver: Solves U and V, once the run has begun.
        sampling: Whether U and V are posterior means, which follow no one network.
    """

    solver: Solver

    def __init__(self, model: Trainable, data: Dataset, loop: Loop, verbose: int | str) -> None:
        self._model, self._data, self.loop, self.sampling = model, data, loop, False
        self.verbose = verbose if is_chief(model.distribute_strategy) else 0
        self._clock = clock_for(data)
        self._features = ItemFeatures(ItemStatistics(data, self._clock))
        self._calibrated = -1
        self.results: list[Result] = []

    def begin(self) -> None:
        """Bring the network, U and V to where the first epoch starts."""
        model = self._model
        model.latent.put(clock=self._clock)
        if model.latent.epochs_done():
            self._prepare()
            self.solver.place_newcomers()
        else:
            self._start()
        model.latent.put_scoring(
            replace(
                model.latent.scoring(),
                saved=self._saved,
                popularity=self._features.items.popularity,
            )
        )

    def _prepare(self) -> None:
        """What needs room for a while comes before U does."""
        if large := self._data.likes.nnz > MANY_LIKES:
            gc.collect()  # the trial fit's copy of the likes
        self._saved = live.fitted(live.in_use(self._model.latent.score_weights()), self._data)
        self.solver = Solver(self._model, self.loop.feed, self._data)
        if large:
            _ = self.solver.sweeper.by_item.rows
            return_memory()

    def _start(self) -> None:
        model = self._model
        self._start_network()
        self.results = tune(model, self.loop, self._data, self._clock, bool(self.verbose))
        self._prepare()
        if self.results:
            # The trial fit's V is a better start than any other.
            self.solver.solve_users(Side(model.latent.items.value))
        else:
            self.solver.solve_users(jittered(priors := self.solver.priors(), model.seed))
            self.solver.solve(_FIRST_SWEEPS, priors=priors)

    def _start_network(self) -> None:
        model, loop, own = self._model, self.loop, self.loop.step
        model.builder.initialize(self._data.content)
        agree_with_chief(model.distribute_strategy, model.weights)
        if epochs := model.settings.pretrain_epochs:
            for number, loop.step in enumerate(stages_of(model, loop.feed), 1):  # noqa: B020
                if self.verbose:
                    print(f"Pre-training layer {number}", flush=True)
                loop(epochs, [])
            loop.step = own

    def _network_moved(self) -> bool:
        known = int(self._model.latent.fingerprint.numpy())
        return not self.sampling and self._model.encoding.fingerprint() != known

    def _calibrate(self) -> None:
        latent = self._model.latent
        if self._calibrated != latent.revision():
            latent.put_scoring(
                calibrated(
                    latent.score_weights(),
                    self._data,
                    latent.factorization(),
                    self._features,
                    self._saved,
                )
            )
            self._calibrated = latent.revision()

    @contextmanager
    def epochs(self) -> Iterator[None]:
        """However the block ends, the model can answer afterwards."""
        try:
            yield
        except BaseException:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # if it diverged
                self._calibrate()
            raise
        # An optimizer or a callback may have put other weights in the network at the end.
        if self._network_moved():
            self.solver.solve(alone=is_multi_worker(self._model.distribute_strategy))
        self._calibrate()
        for result in self.results if self.verbose else ():
            result.show()

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Within the block, U and V belong to the network as it is. Training goes on unchanged."""
        kept = self._model.latent.arrays() if self._network_moved() else {}
        try:
            if kept:
                self.solver.solve(alone=True)
            self._calibrate()
            yield
        finally:
            self._model.latent.put(**kept)
