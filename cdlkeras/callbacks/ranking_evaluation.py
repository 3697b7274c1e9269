"""Ranking metrics on held-out likes, in the logs."""

from collections.abc import Collection, Sequence
from typing import Any

import keras

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id
from cdlkeras.errors import require_count
from cdlkeras.evaluation.held_out import checked_cutoffs
from cdlkeras.evaluation.metrics import names_at


class RankingEvaluation(keras.callbacks.Callback):
    """Logs `val_recall@k`, `val_precision@k`, `val_ndcg@k` and `val_map@500` after each epoch.

    It also logs `val_loss`, which is 1 less the NDCG of the shortest list.
    `CDL.fit` runs it after the ALS update and before callbacks that monitor the logs.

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
        self.data, self.only, self.max_users, self.every = data, only, max_users, every

    def log_names(self) -> list[str]:
        return ["val_loss", *(f"val_{name}" for name in names_at(self.cutoffs))]

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        every, number = self.every, epoch + 1
        if logs is not None and (
            number in every if isinstance(every, Collection) else not number % every
        ):
            how = {"only": self.only, "max_users": self.max_users}
            metrics = self.model.evaluate(self.data, self.cutoffs, **how)
            logs.update({f"val_{name}": value for name, value in metrics.items()})
            logs["val_loss"] = 1 - metrics[f"ndcg@{min(self.cutoffs)}"]
