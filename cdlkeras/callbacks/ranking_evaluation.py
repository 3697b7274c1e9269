"""Ranking metrics on held-out likes, in the logs."""

from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id
from cdlkeras.errors import require_count
from cdlkeras.evaluation import Examination


class RankingEvaluation(keras.callbacks.Callback):
    """Logs `val_recall@k`, `val_precision@k`, `val_ndcg@k` and `val_map@500` after each epoch.

    `CDL.fit` runs it after the ALS update and before callbacks that monitor the logs.

    Args:
        data: The held-out likes.
        k: One list length, or several.
        only: Rank only these items, such as the cold ones.
        max_users: Use a fixed random sample of this many users.
        every: Evaluate after every this many epochs.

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
        every: int = 1,
    ) -> None:
        super().__init__()
        require_count("every", every)
        self.examination = Examination(data, k, only, max_users)
        self.every = every

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if logs is not None and (epoch + 1) % self.every == 0:
            metrics = self.examination.score(self.model.data, self.model.latent)
            logs.update({f"val_{name}": value for name, value in metrics.items()})
