"""Scores U and V against held-out likes, in bounded memory."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.data.dataset import Dataset, renumbered
from cdlkeras.data.ids import Id, is_single
from cdlkeras.data.splits import keep_pairs
from cdlkeras.errors import CDLError, examples, require_count
from cdlkeras.layers.factors import Factors
from cdlkeras.metrics import MAP_CUTOFF, hits_in, mean_metrics
from cdlkeras.ranking import rank_in_batches


class Examination:
    """Held-out likes, and how to rank for them. See `RankingEvaluation` for the arguments."""

    def __init__(
        self,
        data: Dataset,
        k: int | Sequence[int],
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
    ) -> None:
        if not isinstance(data, Dataset):
            raise CDLError(f"Held-out likes must be a cdlkeras.Dataset, not {type(data).__name__}.")
        cutoffs: Any = [k] if is_single(k) else k
        for cutoff in cutoffs if len(cutoffs) else [None]:
            require_count("k", cutoff)
        if max_users is not None:
            require_count("max_users", max_users)
        if not data.likes.nnz:
            raise CDLError("The held-out data has no likes. Hold out a larger share.")
        self.data, self.only, self.max_users = data, only, max_users
        self.cutoffs = [int(cutoff) for cutoff in cutoffs]
        self._aligned: tuple[Dataset, sp.csr_array] | None = None

    def held_out(self, trained: Dataset) -> sp.csr_array:
        """The likes in the rows and columns of `trained`, with unknown ids after its own."""
        if self._aligned is None or self._aligned[0] is not trained:
            likes = renumbered(
                self.data,
                self.data.likes,
                trained.user_ids.extended(self.data.user_ids),
                trained.item_ids.extended(self.data.item_ids),
            )
            known = likes[: len(trained.user_ids), : len(trained.item_ids)].nnz
            if 0 < known < likes.nnz:
                warnings.warn(
                    f"{likes.nnz - known:,} of {likes.nnz:,} held-out likes have a user or an item "
                    "that the model does not know. They count as misses.",
                    stacklevel=4,
                )
            if not known:
                raise CDLError(
                    "No held-out like has a user and an item that the model knows. Held-out users "
                    f"look like {examples(self.data.user_ids)} and items like "
                    f"{examples(self.data.item_ids)}; the model's look like "
                    f"{examples(trained.user_ids)} and {examples(trained.item_ids)}."
                )
            self._aligned = (trained, _sample_of_users(likes, self.max_users))
        return self._aligned[1]

    def score(self, trained: Dataset, factors: Factors) -> dict[str, float]:
        allowed = None if self.only is None else trained.item_ids.mask(self.only)
        users, items = map(tf.convert_to_tensor, (factors.users.value, factors.items.value))
        held_out = self.held_out(trained)
        return ranking_metrics(users, items, trained.seen, held_out, self.cutoffs, allowed)


def _sample_of_users(likes: sp.csr_array, count: int | None) -> sp.csr_array:
    lengths = np.diff(likes.indptr)
    chosen = np.zeros(len(lengths), bool)
    chosen[np.random.default_rng(0).permutation(np.flatnonzero(lengths))[:count]] = True
    return keep_pairs(likes, np.repeat(chosen, lengths))


def popularity_metrics(train: Dataset, test: Dataset, cutoffs: Sequence[int]) -> dict[str, float]:
    """The baseline that gives everyone the most liked items."""
    users = tf.ones((len(train.user_ids), 1))
    items = tf.constant(train.like_counts()[:, None], tf.float32)
    held_out = Examination(test, cutoffs).held_out(train)
    return ranking_metrics(users, items, train.seen, held_out, cutoffs)


def ranking_metrics(
    users: tf.Tensor,
    items: tf.Tensor,
    seen: sp.csr_array,
    held_out: sp.csr_array,
    cutoffs: Sequence[int],
    allowed: np.ndarray | None = None,
    with_map: bool = True,
) -> dict[str, float]:
    """Average over the users who have a held-out like.

    `held_out` may have rows and columns beyond the model's users and items. Those are misses.
    """
    relevant = np.diff(held_out.indptr)
    judged = np.flatnonzero(relevant)
    known = judged[judged < users.shape[0]]
    depth = max(*cutoffs, MAP_CUTOFF if with_map else 0)
    ranked = rank_in_batches(tf.gather(users, known), items, depth, seen[known], allowed)
    batches = (
        (hits_in(rows, held_out[known[batch]]), relevant[known[batch]]) for batch, rows, _ in ranked
    )
    metrics = mean_metrics(batches, cutoffs, len(judged))
    return {name: value for name, value in metrics.items() if with_map or "map" not in name}
