"""The one owner of what a `CDL` has learned beside its network."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Factors
from cdlkeras.recommending.encoding import Encoder
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage import layout
from cdlkeras.storage.layout import Draws, Learned
from cdlkeras.training.fitted import Fitted
from cdlkeras.training.undoing import if_it_fails
from cdlkeras.vectors.item_features import ItemStatistics

_UNTRAINED = "The model has not been trained. Call fit first."
_DIVERGED = (
    "Training has diverged, so the model can neither answer nor be saved. Load the last saved "
    "one, and lower the learning rate."
)


class FittedState:
    """Holds what the recipe returned or a file held, and answers from it through a `Recommender`.

    U and V have to be Keras weights too. Those weights show this object's rows: the recommender
    reads them without a copy, and after a live change they show its newer ones, from the moment
    that a value or a shape is asked for. So a like never costs a copy of the model.

    Args:
        factors: The model's layer.
        encode: Gives the codes of new content.
        follow_network: Solves U and V again, if the network has changed outside a fit.
        seed: The model's.
        reads: The form of content that its encoder reads.

    Attributes:
        is_training: Whether the recipe is at work.
        is_saved_apart: True while `CDL.save` has Keras write the network alone.
    """

    def __init__(
        self,
        factors: Factors,
        encode: Encoder,
        follow_network: Callable[[], None],
        seed: int,
        reads: str,
    ) -> None:
        self._factors = factors
        self._encode = encode
        self._follow_network = follow_network
        self._seed = seed
        self._reads = reads
        self._lock = threading.RLock()
        self._fitted: Fitted | None = None
        self.is_training = False
        self.is_saved_apart = False

        # All below is derived from `_fitted`, and from the weights as they were at `_stamp`.
        self._stamp: tuple[int, int] | None = None
        self._statistics: ItemStatistics | None = None
        self._learned: Learned | None = None
        self._recommender: Recommender | None = None
        self._changes_folded_in = 0
        self._is_folding_in = False

        for weight in (factors.users, factors.items, factors.codes):
            weight.follow_owner = self._fold_in_changes

    # Reading

    def fitted(self) -> Fitted | None:
        """Return the data, the score and the draws, live changes included. None before a fit."""
        self._fold_in_changes()
        return self._fitted

    def required(self) -> Fitted:
        """Do the same, and refuse a model that has not been trained."""
        fitted = self.fitted()
        if fitted is None:
            raise CDLError(_UNTRAINED)
        return fitted

    @property
    def can_answer(self) -> bool:
        """Whether a fit has come as far as choosing the score."""
        return self._fitted is not None and self._fitted.scoring is not None

    def learned(self) -> Learned:
        """Return all that answering needs. Its parts belong together, and to the network."""
        with self._lock:
            self._drop_what_is_stale()
            fitted = self.required()
            if self._learned is None:
                self._learned = self._assembled(fitted)
            return self._learned

    def recommender(self) -> Recommender:
        """Return what answers for the model, and takes its live changes."""
        with self._lock:
            self._drop_what_is_stale()
            if self._recommender is None:
                self._recommender = Recommender(self.learned(), self._encode)
                self._changes_folded_in = 0
            return self._recommender

    def _present_stamp(self) -> tuple[int, int]:
        """Name the state of the weights. Within a fit, U and V follow each step of the network."""
        network = self._factors.network.digest() if self._factors.solver else 0
        return self._factors.revision(), network

    def _drop_what_is_stale(self) -> None:
        self._follow_network()
        if self._stamp != self._present_stamp():
            self.release()

    def _assembled(self, fitted: Fitted) -> Learned:
        data, scoring, draws = fitted
        if scoring is None:
            raise CDLError(_UNTRAINED)
        factorization = self._factors.factorization()
        if not np.isfinite(factorization.items.sum(dtype=float)):
            raise CDLError(_DIVERGED)
        stamp = self._present_stamp()
        if stamp != self._stamp:
            if self._statistics is None:
                self._statistics = ItemStatistics(data, scoring.clock)
            scoring = scoring.calibrated(data.likes, factorization, self._statistics)
            scoring = layout.as_saved(scoring)
            self._fitted = fitted._replace(scoring=scoring)
            self._stamp = stamp
        a = self._factors.a
        return Learned(data, factorization, scoring, draws, a, self._seed, self._reads)

    def _fold_in_changes(self) -> None:
        """Catch up with the recommender's live changes, if there are new ones."""
        with self._lock:
            if self._recommender is None or self._is_folding_in:
                return
            with self._recommender.reading() as state:
                if state.version == self._changes_folded_in:
                    return
            self._changes_folded_in, learned = self._recommender.snapshot()
            # Writing a weight asks for its shape, which must not fetch another thread's change.
            self._is_folding_in = True
            try:
                self._factors.restore(learned.factors)
            finally:
                self._is_folding_in = False
            self._fitted = Fitted(learned.data, learned.scoring, learned.draws)
            self._statistics = None
            self._learned = learned
            self._stamp = self._present_stamp()

    # Writing

    @contextmanager
    def training(self) -> Iterator[Fitted | None]:
        """Hand all that was learned so far to the recipe, which then calls `put`.

        If the recipe fails, all is as it was before.
        """
        earlier = self.fitted()
        was_calibrated = self._stamp == self._present_stamp()
        put_back_factors = self._factors.as_it_is()

        def undo() -> None:
            self.put(None)
            put_back_factors()
            self.put(earlier, is_calibrated=was_calibrated)

        self.is_training = True
        try:
            with if_it_fails(undo):
                yield earlier
        finally:
            self.is_training = False

    def put(self, fitted: Fitted | None, *, is_calibrated: bool = False) -> None:
        """Replace it all. Unless the score `is_calibrated` for U and V, that is done when asked."""
        with self._lock:
            self._fitted = fitted
            self._stamp = self._present_stamp() if is_calibrated else None
            self._statistics = None
            self._learned = None
            self._recommender = None

    def amend(self, **parts: Any) -> None:
        """Replace the data or the draws, by ones that leave the score as it is."""
        with self._lock:
            fitted = self.fitted() or Fitted(parts["data"], None, Draws.none(self._factors.factors))
            self.put(fitted._replace(**parts), is_calibrated=self._stamp == self._present_stamp())

    def note_origin(self, **notes: Any) -> None:
        """Change what the model remembers of how it was trained."""
        data = self.required().data
        self.amend(data=replace(data, origin=replace(data.origin, **notes)))

    def release(self) -> None:
        """Let go of all views of U and V, which would outlive a sweep and double their memory."""
        with self._lock:
            self._fold_in_changes()
            self._learned = None
            self._recommender = None

    @contextmanager
    def saving(self, apart: bool = False) -> Iterator[None]:
        """Keep other threads' changes out of the weights while a file is written."""
        with self._lock:
            frozen = self.learned() if self.can_answer else None
            recommender = self._recommender
            self._recommender = None
            self.is_saved_apart = apart
            try:
                yield
            finally:
                self.is_saved_apart = False
                if self._learned is frozen:
                    self._recommender = recommender

    def to_save(self) -> Learned | None:
        """Return what Keras's hooks should write, if anything."""
        return self.learned() if self.can_answer and not self.is_saved_apart else None
