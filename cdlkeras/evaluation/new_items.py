"""The items that self-tuning holds out, to judge how well content alone places an item."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.evaluation.metrics import hits_in
from cdlkeras.evaluation.top_k import best

_SHARE = 0.1
_MOST_ITEMS = 600
_MOST_USERS = 1500
# Below these two, a choice would be noise.
_LEAST_ITEMS = 30
_LEAST_LIKES = 100
_LONGEST_LIST = 20
_STANDARD_ERRORS = 1.5


@dataclass(frozen=True)
class NewItems:
    """Items whose likes a trial fit does not see, and some users who liked them.

    Attributes:
        items: Their rows.
        given: Those users' likes that it does see, `[users, all items]`.
        held_out: Their likes of these items, `[users, len(items)]`.
    """

    items: np.ndarray
    given: sp.csr_array
    held_out: sp.csr_array

    @property
    def length(self) -> int:
        """The length of the lists that are judged."""
        return min(_LONGEST_LIST, max(len(self.items) // 5, 1))

    def lists(self, scores: np.ndarray) -> np.ndarray:
        """Rank these items for each user, from `[users, len(items)]`."""
        return best(np.array(scores, np.float32, order="C"), self.length)[0]

    def credits(self, scores: np.ndarray) -> np.ndarray:
        """Split the mean NDCG among the items that earned it, `[len(items)]`."""
        lists = self.lists(scores)
        discounts = 1 / np.log2(np.arange(self.length) + 2)
        ideal_lengths = np.minimum(np.diff(self.held_out.indptr), self.length)
        ideal = np.cumsum(discounts)[ideal_lengths - 1]
        gains = hits_in(lists, self.held_out) * discounts / ideal[:, None]
        return np.bincount(lists.ravel(), gains.ravel(), len(self.items)) / len(lists)

    def ndcg(self, scores: np.ndarray) -> float:
        """Measure the mean NDCG among these items."""
        return float(self.credits(scores).sum())


def is_clear_gain(credits: np.ndarray, before: np.ndarray) -> bool:
    """Tell whether new `credits` beat the earlier ones by more than luck could explain.

    A few popular items decide much of a gain, so its luck is measured over the items.
    """
    gains = credits - before
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / len(gains) ** 0.5)


def items_to_hold_out(data: Dataset, is_late: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose a tenth of the liked items: first those that `is_late` marks, and then at random."""
    liked = rng.permutation(np.flatnonzero(data.like_counts()))
    count = min(round(_SHARE * len(liked)), _MOST_ITEMS)
    late_first = liked[np.argsort(~is_late[liked], kind="stable")]
    return np.sort(late_first[: count if count >= _LEAST_ITEMS else 0])


def new_items_among(
    likes: sp.csr_array, seen: sp.csr_array, items: np.ndarray, rng: np.random.Generator
) -> NewItems | None:
    """Pick the users to judge by, from all `likes` and those `seen`. None if there are too few."""
    held_out = likes[:, items]
    can_judge = (np.diff(held_out.indptr) > 0) & (np.diff(seen.indptr) > 0)
    users = np.sort(rng.permutation(np.flatnonzero(can_judge))[:_MOST_USERS])
    held_out = held_out[users]
    return NewItems(items, seen[users], held_out) if held_out.nnz >= _LEAST_LIKES else None
