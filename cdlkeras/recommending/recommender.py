"""Opens and saves a model in use. `Questions`, `Insights` and `Updates` do the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

from cdlkeras.data.dataset import Dataset, with_text_model_at
from cdlkeras.errors import require_package, require_share
from cdlkeras.recommending.encoding import CODES, SavedEncoder, encoder_of
from cdlkeras.recommending.erasing import erasing_beside
from cdlkeras.recommending.from_factors import (
    checked_factors,
    factorization_of,
    learned_from_factorization,
)
from cdlkeras.recommending.insights import Insights
from cdlkeras.recommending.pipeline.index import Index
from cdlkeras.recommending.questions import Questions
from cdlkeras.recommending.updates import Updates
from cdlkeras.storage import archive
from cdlkeras.storage.files import locked
from cdlkeras.storage.journal import journal_of
from cdlkeras.storage.layout import Learned
from cdlkeras.system import PathLike


class Recommender(Questions, Insights, Updates):
    """Answers from a saved model with NumPy and SciPy. Open one with `Recommender.load`.

    Threads may share it: a change is all or nothing, and no answer sees a part of one.

    Example:
        >>> answers = Recommender.load(model_path)
        >>> answers.update_user("visitor", ["b1", "b2"])
        >>> len(answers.recommend("visitor", k=3))
        3
    """

    @classmethod
    def load(
        cls,
        path: PathLike,
        custom_objects: dict[str, Any] | None = None,
        *,
        text_model: PathLike | None = None,
        journal: PathLike | bool = False,
    ) -> Self:
        """Open a `.keras` file.

        Args:
            path: The file.
            custom_objects: An encoder class of your own, which only new text needs.
            text_model: A folder that holds the model's text model, in place of the hub.
            journal: A server's journal to take in too; True for any beside the file. It is only
                read: later changes to this object are kept by `save`.

        Returns:
            The model, ready to answer. Keras has not been started.

        Raises:
            CDLError: If the file is missing, damaged, or from a later release.

        Example:
            >>> len(Recommender.load(model_path).recommend("u1", k=3))
            3
        """
        learned, network = archive.read(path)
        learned = replace(learned, data=with_text_model_at(learned.data, text_model))
        answers = cls(learned, encoder_of(network, custom_objects), network)
        journal_file = journal_of(path, journal)
        if journal_file:
            answers.intake.follow(journal_file)
        return answers

    @classmethod
    def from_factors(
        cls,
        data: Dataset,
        users: Any,
        items: Any,
        *,
        codes: Any = None,
        encoder: Any = None,
        calibrate: bool = False,
        user_codes: Any = None,
    ) -> Self:
        """Make a recommender from the U and V of a model of your own: see docs/parts.md.

        It can be evaluated, changed, saved, served and exported. A new user is solved as the known
        ones were. New items need the `encoder` or the `codes`.

        Args:
            data: The likes that the model was trained on, and the items' content.
            users: U, `[users, factors]`, in the order of `data.user_ids`.
            items: V, `[items, factors]`, in the order of `data.item_ids`.
            codes: The encoder's output that V was solved around, in the same shape. Without the
                `encoder`, a new item is then given with its code, as `add_items(vectors=)`.
            encoder: The Keras layer or model that gives those codes, from the content as it was
                read. Its inputs' names say which content; by default it is the word counts.
            calibrate: Learn the ranker that `CDL` has. Otherwise a score is u·v.
            user_codes: What U was solved around, if the model has an encoder of users.

        Returns:
            A recommender with its own copy of all these.

        Raises:
            CDLError: If the shapes do not fit the data, a value is not finite, or Keras cannot
                save the encoder.

        Example:
            >>> live = Recommender.from_factors(data, model.user_factors, model.item_factors)
            >>> len(live.recommend("u1", k=3))
            3
        """
        users, items = checked_factors(data, users, items)
        if encoder is None:
            network = archive.Network.absent("bag" if codes is None else CODES)
            encode = encoder_of(network, None)
        else:
            from cdlkeras.model_parts import given_encoder  # brings Keras

            encode = copy = given_encoder.saved_copy(encoder, data.content, items.shape[1])
            network = copy.network
            codes = copy(data.content) if codes is None else codes
        factors = factorization_of(data, users, items, codes, user_codes)
        if encoder is not None:
            given_encoder.warn_if_other_codes(copy, data.content, factors.codes)

        weights = None
        if calibrate:
            from cdlkeras.training.tuning.given_factors import ranker_weights  # brings the solver

            weights = ranker_weights(data, factors)
        reads = network.config["config"]["reads"]
        return cls(learned_from_factorization(data, factors, 1.0, weights, reads), encode, network)

    @classmethod
    @contextmanager
    def editing(cls, path: PathLike, **how: Any) -> Iterator[Self]:
        """Load a model, and save it if the block succeeds. Other processes that edit it wait.

        Args:
            path: The model's file.
            **how: As for `load`.

        Yields:
            The model.

        Example:
            >>> Recommender.load(model_path).save(tmp_path / "copy.keras")
            >>> with Recommender.editing(tmp_path / "copy.keras") as answers:
            ...     answers.remove_items("b1")
        """
        with locked(path):
            answers = cls.load(path, **how)
            yield answers
            answers.save(path)

    def save(self, filepath: PathLike, overwrite: bool = True) -> None:
        """Write the whole model, changes included.

        Args:
            filepath: A name that ends in `.keras`.
            overwrite: Whether to replace an existing file, which is done in one step.

        Raises:
            CDLError: If the file cannot be written.
        """
        archive.require_model_path(filepath, overwrite)
        assert self._network is not None
        learned = self.snapshot()[1]
        with erasing_beside(filepath, learned.data.ledger):
            self._network.write(filepath, learned)

    def export(self, filepath: PathLike) -> None:
        """Write a SavedModel that serves without cdlkeras: see docs/saved-model.md.

        This starts TensorFlow, which for a model with an encoder has to be Keras's backend.
        Without an encoder, the export has no signature that encodes.

        Args:
            filepath: A folder that is new, or that holds an earlier export.

        Raises:
            CDLError: If the folder holds other files, or cannot be written.
        """
        encoder = None
        if isinstance(self._encoder, SavedEncoder):
            encoder = self._encoder.keras_model().exported_encoder()
        require_package("tensorflow", "A SavedModel")
        from cdlkeras.serving import saved_model

        with self.reading() as state:
            saved_model.export(state, encoder, filepath)

    def snapshot(self) -> tuple[int, Learned]:
        """Internal: return how many changes there have been, and a copy of their result."""
        with self.reading() as state:
            if self._copy is None or self._copy[0] != state.version:
                self._copy = state.version, state.learned()
            return self._copy

    @property
    def data(self) -> Dataset:
        """A copy of every user, item and like that the model knows."""
        return self.snapshot()[1].data

    def build_index(self, recall: float = 0.97) -> float:
        """Make `recommend` and its kin approximate, and fast on a large catalogue.

        The index follows changes, and is not saved.

        Args:
            recall: The index looks as far as it must to find this share of some users' exact
                top 10.

        Returns:
            The share that it found.

        Raises:
            CDLError: If faiss is not installed.
        """
        require_share("recall", recall)
        with self.reading() as state:
            index = Index(state, recall)
            self.find_best = index
        return index.recall
