"""Held-out likes in a model's rows and columns, and the metrics of lists against them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import compact
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.merging import with_threshold
from cdlkeras.data.ids import Ids, is_single
from cdlkeras.data.splits import pair_rows
from cdlkeras.errors import CDLError, examples, require_count
from cdlkeras.evaluation import metrics

_USERS_AT_ONCE = 2048


def checked_cutoffs(data: Dataset, k: int | Sequence[int], max_users: int | None) -> list[int]:
    if not isinstance(data, Dataset):
        raise CDLError(f"Held-out likes must be a cdlkeras.Dataset, not {type(data).__name__}.")
    cutoffs: Any = [k] if is_single(k) else k
    for cutoff in cutoffs if len(cutoffs) else [None]:
        require_count("k", cutoff)
    if max_users is not None:
        require_count("max_users", max_users)
    if not data.likes.nnz:
        raise CDLError("The held-out data has no likes. Hold out a larger share.")
    return [int(cutoff) for cutoff in cutoffs]


@dataclass(frozen=True)
class HeldOut:
    """Likes of unknown items, and all those of unknown users, count as misses.

    Attributes:
        users: The rows of the scored users whom the model knows.
        likes: Their held-out likes of known items, `[users, items]`.
        relevant: How many held-out likes each has in all.
        scored: The number of scored users, known or not.
        total: The number of their held-out likes.
        cutoffs: The lengths of list to score.
    """

    users: np.ndarray
    likes: sp.csr_array
    relevant: np.ndarray
    scored: int
    total: int
    cutoffs: list[int]

    @classmethod
    def of(
        cls,
        data: Dataset,
        user_ids: Ids,
        item_ids: Ids,
        min_rating: float | None = None,
        k: int | Sequence[int] = (50, 300),
        max_users: int | None = None,
    ) -> "HeldOut":
        cutoffs, likes = checked_cutoffs(data, k, max_users), with_threshold(data, min_rating).likes
        rows, columns = user_ids.find(data.user_ids), item_ids.find(data.item_ids)
        known = np.count_nonzero((rows[pair_rows(likes)] >= 0) & (columns[likes.indices] >= 0))
        if not known:
            raise CDLError(
                "No held-out like has a user and an item that the model knows. Held-out users "
                f"look like {examples(data.user_ids)} and items like {examples(data.item_ids)}; "
                f"the model's look like {examples(user_ids)} and {examples(item_ids)}."
            )
        if known < likes.nnz:
            warnings.warn(
                f"{likes.nnz - known:,} of {likes.nnz:,} held-out likes have a user or an item "
                "that the model does not know. They count as misses.",
                stacklevel=4,
            )
        lengths = np.diff(likes.indptr)
        order = np.argsort(np.where(rows < 0, len(user_ids), rows), kind="stable")
        scored = np.random.default_rng(0).permutation(order[lengths[order] > 0])[:max_users]
        mine = scored[rows[scored] >= 0]
        own = likes[mine].tocoo()
        real = columns[own.col] >= 0
        entries = (own.data[real], (own.row[real], columns[own.col[real]]))
        matrix = compact(sp.coo_array(entries, shape=(len(mine), len(item_ids))))
        return cls(
            rows[mine], matrix, lengths[mine], len(scored), int(lengths[scored].sum()), cutoffs
        )

    @property
    def depth(self) -> int:
        return max(*self.cutoffs, metrics.MAP_CUTOFF)

    def warn_of_repeats(self, seen: sp.csr_array) -> int:
        """Count the held-out likes that no list can hold, as these users have seen the item."""
        marks = sp.csr_array((np.ones(seen.nnz), seen.indices, seen.indptr), seen.shape)
        if repeats := int((self.likes * marks).count_nonzero()):
            warnings.warn(
                f"{repeats:,} of {self.total:,} held-out likes are also training pairs. Seen items "
                "are not listed, so they count as misses. Remove them, or include seen items.",
                stacklevel=4,
            )
        return repeats

    def per_user(self, rank: Callable[[slice], np.ndarray]) -> dict[str, np.ndarray]:
        """Each user's metrics. `rank` gives the lists of a slice of `users`."""
        starts = range(0, max(len(self.users), 1), _USERS_AT_ONCE)
        found = [
            metrics.per_user(
                metrics.hits_in(rank(part), self.likes[part]), self.relevant[part], self.cutoffs
            )
            for part in (slice(start, start + _USERS_AT_ONCE) for start in starts)
        ]
        return {name: np.concatenate([own[name] for own in found]) for name in found[0]}

    def means(self, per_user: dict[str, np.ndarray]) -> dict[str, float]:
        return {name: float(values.sum() / self.scored) for name, values in per_user.items()}
