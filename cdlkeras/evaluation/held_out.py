"""Held-out likes in a model's rows and columns, and the metrics of lists against them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import blocks
from cdlkeras.data.content import compact
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.merging import with_threshold
from cdlkeras.data.ids import Ids, is_single
from cdlkeras.data.splits import pair_rows
from cdlkeras.errors import CDLError, examples, require_count
from cdlkeras.evaluation import metrics

_USERS_AT_ONCE = 2048


def checked_cutoffs(data: Dataset, k: int | Sequence[int], max_users: int | None) -> list[int]:
    """Check the arguments of an evaluation, and return `k` as a list."""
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
    """The likes to find. Those of unknown items, and of unknown users, count as misses.

    Attributes:
        users: The rows of the scored users who get a list.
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
        serves_anyone: bool = False,
    ) -> "HeldOut":
        """Renumber held-out likes for a model's ids, and sample `max_users` of their users.

        If the model `serves_anyone`, an unknown user stays, with the row -1.
        """
        cutoffs = checked_cutoffs(data, k, max_users)
        likes = with_threshold(data, min_rating).likes
        model_rows = user_ids.find(data.user_ids)
        model_columns = item_ids.find(data.item_ids)
        is_served = (model_rows >= 0) | serves_anyone
        is_known = is_served[pair_rows(likes)] & (model_columns[likes.indices] >= 0)
        if not is_known.any():
            raise CDLError(
                "No held-out like has a user and an item that the model knows. Held-out users "
                f"look like {examples(data.user_ids)} and items like {examples(data.item_ids)}; "
                f"the model's look like {examples(user_ids)} and {examples(item_ids)}."
            )
        if not is_known.all():
            warnings.warn(
                f"{np.count_nonzero(~is_known):,} of {likes.nnz:,} held-out likes have a user or "
                "an item that the model does not know. They count as misses.",
                stacklevel=4,
            )

        # The sample is drawn in the model's order, so that the file's order does not matter.
        like_counts = np.diff(likes.indptr)
        in_order = np.argsort(np.where(model_rows < 0, len(user_ids), model_rows), kind="stable")
        with_likes = in_order[like_counts[in_order] > 0]
        scored = np.random.default_rng(0).permutation(with_likes)[:max_users]
        known_users = scored[is_served[scored]]

        pairs = likes[known_users].tocoo()
        columns = model_columns[pairs.col]
        has_item = columns >= 0
        entries = (pairs.data[has_item], (pairs.row[has_item], columns[has_item]))
        return cls(
            users=model_rows[known_users],
            likes=compact(sp.coo_array(entries, shape=(len(known_users), len(item_ids)))),
            relevant=like_counts[known_users],
            scored=len(scored),
            total=int(like_counts[scored].sum()),
            cutoffs=cutoffs,
        )

    @property
    def depth(self) -> int:
        """How long the lists must be."""
        return max(*self.cutoffs, metrics.MAP_CUTOFF)

    def warn_of_repeats(self, seen: sp.csr_array) -> int:
        """Count the held-out likes that no list can hold, as these users have seen the item."""
        marks = sp.csr_array((np.ones(seen.nnz), seen.indices, seen.indptr), seen.shape)
        repeats = int((self.likes * marks).count_nonzero())
        if repeats:
            warnings.warn(
                f"{repeats:,} of {self.total:,} held-out likes are also training pairs. Seen items "
                "are not listed, so they count as misses. Remove them, or include seen items.",
                stacklevel=4,
            )
        return repeats

    def warn_of_likes_outside(self, only: np.ndarray) -> None:
        """Warn of the held-out likes whose items are not among those that are ranked."""
        outside = np.count_nonzero(~np.isin(self.likes.indices, only))
        if outside:
            warnings.warn(
                f"{outside:,} of {self.total:,} held-out likes are of items outside `only`. "
                "They count as misses. To judge those items alone, hold out only their likes.",
                stacklevel=4,
            )

    def per_user(self, rank: Callable[[slice], np.ndarray]) -> dict[str, np.ndarray]:
        """Measure each user's metrics. `rank` gives the lists of a slice of `users`."""
        by_block = []
        for block in blocks(max(len(self.users), 1), _USERS_AT_ONCE):
            hits = metrics.hits_in(rank(block), self.likes[block])
            by_block.append(metrics.per_user(hits, self.relevant[block], self.cutoffs))
        return {name: np.concatenate([part[name] for part in by_block]) for name in by_block[0]}

    def means(self, per_user: dict[str, np.ndarray]) -> dict[str, float]:
        """Average each metric over all scored users, among whom an unknown one counts as 0."""
        return {name: float(values.sum() / self.scored) for name, values in per_user.items()}
