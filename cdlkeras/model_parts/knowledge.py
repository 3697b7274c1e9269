"""The one owner of what a `CDL` has learned beside its network."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Factors
from cdlkeras.recommending.encoding import Encoder
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.scoring.calibration import Scoring, calibrated
from cdlkeras.scoring.term import ItemStatistics
from cdlkeras.scoring.terms import ItemFeatures
from cdlkeras.storage import layout
from cdlkeras.storage.layout import Draws, Learned


class Knowledge:
    """Holds the data, the score and any posterior, each once, and lends them to a `Recommender`.

    U and V have to be Keras weights, so they lie in the `Factors` layer, and the recommender reads
    them there without a copy. A live change makes the recommender's rows the newer ones. They are
    taken back only when someone looks at the weights, so a like never costs a copy of the model.

    Args:
        factors: The model's layer.
        encode: Gives the codes of new content.
        follow_network: Solves U and V again, if the network has changed outside a fit.
        seed: The model's.
        reads: The form of content that its encoder reads.

    Attributes:
        draws: The posterior's, or none.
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
        self.is_saved_apart = False

        self._data: Dataset | None = None
        self._scoring: Scoring | None = None
        self.draws = Draws.none(factors.factors)

        # All below is derived from the above, and from the weights as they were at `_stamp`.
        self._stamp: tuple[int, int] | None = None
        self._features: ItemFeatures | None = None
        self._learned: Learned | None = None
        self._recommender: Recommender | None = None
        self._changes_taken_back = 0

    # Reading

    @property
    def has_data(self) -> bool:
        return self._data is not None

    def data(self) -> Dataset:
        """Return every user, item and like, live changes included."""
        self.take_back_changes()
        if self._data is None:
            raise CDLError("The model has not been trained. Call fit first.")
        return self._data

    def scoring(self) -> Scoring | None:
        """Return the score as it was last worked out. None before the first fit has chosen it."""
        self.take_back_changes()
        return self._scoring

    def learned(self) -> Learned:
        """Return all that answering needs. Its parts belong together, and to the network."""
        with self._lock:
            self._drop_what_is_stale()
            data = self.data()
            if self._learned is None:
                self._learned = self._assembled(data)
            return self._learned

    def recommender(self) -> Recommender:
        """Return what answers for the model, and takes its live changes."""
        with self._lock:
            self._drop_what_is_stale()
            if self._recommender is None:
                self._recommender = Recommender(self.learned(), self._encode)
                self._changes_taken_back = 0
            return self._recommender

    def _present_stamp(self) -> tuple[int, int]:
        """Name the state of the weights. Within a fit, U and V follow each step of the network."""
        network = self._factors.network.digest() if self._factors.solver else 0
        return self._factors.revision(), network

    def _drop_what_is_stale(self) -> None:
        self._follow_network()
        if self._stamp != self._present_stamp():
            self.take_back_changes()
            self._learned = None
            self._recommender = None

    def _assembled(self, data: Dataset) -> Learned:
        if self._scoring is None:
            raise CDLError("The model has not been trained. Call fit first.")
        factorization = self._factors.factorization()
        stamp = self._present_stamp()
        if stamp != self._stamp:
            if self._features is None:
                self._features = ItemFeatures(ItemStatistics(data, self._scoring.clock))
            chosen = self._scoring
            scoring = calibrated(chosen.weights, data, factorization, self._features, chosen.saved)
            self._scoring = layout.as_saved(scoring)
            self._stamp = stamp
        a = self._factors.a
        return Learned(data, factorization, self._scoring, self.draws, a, self._seed, self._reads)

    # Writing

    def take_back_changes(self) -> None:
        """Take over the result of the recommender's live changes, if there are new ones."""
        with self._lock:
            if self._recommender is None:
                return
            with self._recommender.reading() as state:
                if state.version == self._changes_taken_back:
                    return
            self._changes_taken_back, learned = self._recommender.snapshot()
            self._factors.restore(learned.factors)
            self._data = learned.data
            self._scoring = learned.scoring
            self.draws = learned.draws
            self._features = None
            self._learned = learned
            self._stamp = self._present_stamp()

    def put_data(self, data: Dataset) -> None:
        """Replace the data. If its likes are other ones, `put_scoring` has to follow."""
        with self._lock:
            self._data = data
            self._features = None
            self._learned = None
            self._recommender = None

    def note_origin(self, **notes: object) -> None:
        """Change what the model remembers of how it was trained."""
        data = self.data()
        self.put_data(replace(data, origin=replace(data.origin, **notes)))  # type: ignore[arg-type]

    def put_scoring(self, scoring: Scoring, *, is_calibrated: bool) -> None:
        """Replace the score. Unless it `is_calibrated` for the weights, that is done when asked."""
        with self._lock:
            self._scoring = scoring
            self._stamp = self._present_stamp() if is_calibrated else None
            self._features = None
            self._learned = None
            self._recommender = None

    def put_draws(self, draws: Draws) -> None:
        with self._lock:
            self.draws = draws
            self._learned = None
            self._recommender = None

    def release(self) -> None:
        """Let go of all views of U and V, which would outlive a sweep and double their memory."""
        with self._lock:
            self.take_back_changes()
            self._learned = None
            self._recommender = None

    @contextmanager
    def saving(self, apart: bool = False) -> Iterator[None]:
        """Keep other threads' changes out of the weights while a file is written."""
        with self._lock:
            frozen = self.learned() if self._scoring is not None else None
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
        return None if self.is_saved_apart or self._scoring is None else self.learned()
