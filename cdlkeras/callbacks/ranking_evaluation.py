"""Ranking metrics on held-out likes, in the logs."""

from collections.abc import Collection, Sequence
from typing import Any

import keras

from cdlkeras.callbacks.trained_model import TrainedModel
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id
from cdlkeras.errors import require_count
from cdlkeras.evaluation.held_out import checked_cutoffs
from cdlkeras.evaluation.metrics import names_at


class RankingEvaluation(keras.callbacks.Callback):
    """Logs `evaluate`'s metrics after each epoch, as `val_recall@k`, `val_ndcg@k` and so on.

    Unless Keras's own validation has, it also logs `val_loss`, which is 1 less the NDCG of the
    shortest list. It works in any model that is trained with `ALSUpdate`. List it after that, and
    before the callbacks that monitor its logs, as `CDL.fit` does by itself.

    Args:
        data: The held-out likes.
        k: One list length, or several.
        only: Rank only these items, such as the cold ones.
        max_users: Use a fixed random sample of this many users.
        every: Evaluate after every this many epochs, or after the listed ones.

    Example:
        >>> callback = RankingEvaluation(valid, k=[5, 20])
        >>> "val_recall@20" in model.fit(data, epochs=1, verbose=0, callbacks=[callback]).history
        True
    """

    def __init__(
        self,
        data: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
        every: int | Collection[int] = 1,
    ) -> None:
        super().__init__()
        for epoch in every if isinstance(every, Collection) else [every]:
            require_count("every", epoch)
        self.cutoffs = checked_cutoffs(data, k, max_users)
        self.data = data
        self.only = only
        self.max_users = max_users
        self.every = every
        self._trained: TrainedModel | None = None

    def log_names(self) -> list[str]:
        """Return the names of the logs that it adds."""
        return ["val_loss", *(f"val_{name}" for name in names_at(self.cutoffs))]

    def on_train_begin(self, logs: Any = None) -> None:
        self._trained = TrainedModel(self.model, "RankingEvaluation")

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if logs is None or not self._is_due(epoch + 1):
            return
        trained = self._trained or TrainedModel(self.model, "RankingEvaluation")
        # A subclass of CDL may have an `evaluate` of its own.
        judge = self.model if trained.is_cdl else trained.recommender()
        metrics = judge.evaluate(self.data, self.cutoffs, only=self.only, max_users=self.max_users)
        logs.update({f"val_{name}": value for name, value in metrics.items()})
        logs.setdefault("val_loss", 1 - metrics[f"ndcg@{min(self.cutoffs)}"])

    def on_train_end(self, logs: Any = None) -> None:
        self._trained = None

    def _is_due(self, epoch_number: int) -> bool:
        if isinstance(self.every, Collection):
            return epoch_number in self.every
        return epoch_number % self.every == 0
