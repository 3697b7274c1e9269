"""Keeps a model's weights and the `Recommender` that answers for it in step."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Protocol

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Posterior
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.layout import Learned
from cdlkeras.training.run import Run
from cdlkeras.training.trainable import Trainable


class _Model(Trainable, Protocol):
    posterior: Posterior
    run: Run | None


class Handover:
    """Each side is brought up to date only when it is used, so a change never copies a model."""

    def __init__(self, model: _Model) -> None:
        self._model = model
        self.data: Dataset | None = None
        self._recommender: Recommender | None = None
        self._revision = self._version = 0  # of the weights and the recommender, when they agreed
        self._lock, self._holding = threading.RLock(), False

    def _weights_revision(self) -> int:
        return int(self._model.latent.revision() + self._model.posterior.revision())

    def recommender(self) -> Recommender:
        with self._lock:
            if self._recommender is None or self._revision != self._weights_revision():
                self._recommender = Recommender(self.learned(), self._model.encoding)
                self._revision, self._version = self._weights_revision(), 0
            return self._recommender

    def learned(self) -> Learned:
        with self.whole():
            model, latent = self._model, self._model.latent
            stores = latent.factorization(), latent.scoring(), model.posterior.deviations()
            return Learned(self.trained(), *stores, model.settings.a, model.seed, model.reads)

    def trained(self) -> Dataset:
        if self.data is None:
            raise CDLError("The model has not been trained. Call fit first.")
        return self.data

    def settle(self) -> None:
        """Put the recommender's changes into the weights."""
        with self._lock:
            if self._holding or self._recommender is None:
                return
            with self._recommender.reading() as state:
                if state.version == self._version:
                    return
            self._version, learned = self._recommender.snapshot()
            self._model.latent.put_factorization(learned.factors)
            self._model.latent.put_scoring(learned.scoring)
            self._model.posterior.put(**vars(learned.draws))
            self.data, self._revision = learned.data, self._weights_revision()

    def replace(self, data: Dataset) -> None:
        with self._lock:
            self.data, self._recommender = data, None

    @contextmanager
    def whole(self) -> Iterator[None]:
        """Within the block the network, U, V and the data belong together, and stay as they are."""
        with self._lock:
            self.settle()
            run, was_holding, self._holding = self._model.run, self._holding, True
            try:
                with run.in_step() if run and not was_holding else nullcontext():
                    yield
            finally:
                self._holding = was_holding
