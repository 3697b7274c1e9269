"""Measures the lists of one task in one window, user by user."""

from typing import NamedTuple

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.splits import keep_pairs
from cdlkeras.evaluation import metrics
from cdlkeras.evaluation.tasks import Task
from cdlkeras.evaluation.top_k import NOTHING

USER_GROUPS = ("new users", "light users", "heavy users")
ITEM_GROUPS = ("popular items", "rare items", "new items")
_POPULAR, _RARE, _NEW = range(3)
_SHARE_OF_BEST_SELLERS = 1 / 3  # of the likes


class Figures(NamedTuple):
    """One system's.

    Attributes:
        by_metric: A figure for each user.
        by_item_group: The NDCG against each group's likes alone, `[groups, users]`. It is NaN for a
            user who liked none of them.
        coverage: The share of the candidates that some list has.
        best_sellers_share: The share of the places that went to the popular items.
        places: How many each item got.
    """

    by_metric: dict[str, np.ndarray]
    by_item_group: np.ndarray
    coverage: float
    best_sellers_share: float
    places: np.ndarray


class Measured:
    """The users of one task, and every system's figures for them.

    Attributes:
        window: Its number, from 1.
        user_ids, past_likes, user_groups: For each user. A group is a place in `USER_GROUPS`.
        shares_of_likes: How the likes to find divide among the `ITEM_GROUPS`.
        figures: By the system's name.
    """

    def __init__(
        self, window: int, past: Dataset, task: Task, lists: dict[str, np.ndarray], k: int
    ) -> None:
        self.window = window
        self.user_ids = past.user_ids.take(task.users)
        self.past_likes = np.diff(past.likes.indptr)[task.users]
        is_known = self.past_likes > 0
        median = np.median(self.past_likes[is_known]) if is_known.any() else 0
        self.user_groups = is_known.astype(int) + (self.past_likes > median)

        item_groups = groups_of_items(past.like_counts())
        counts = np.bincount(item_groups[task.wanted.indices], minlength=len(ITEM_GROUPS))
        self.shares_of_likes = counts / task.wanted.nnz
        self.figures = {name: _figures(task, own, item_groups, k) for name, own in lists.items()}


def groups_of_items(like_counts: np.ndarray) -> np.ndarray:
    """Find each item's place in `ITEM_GROUPS`. The popular ones have a third of the likes."""
    order = np.argsort(-like_counts, kind="stable")
    likes_before = np.cumsum(like_counts[order]) - like_counts[order]
    groups = np.where(like_counts > 0, _RARE, _NEW)
    groups[order[likes_before < _SHARE_OF_BEST_SELLERS * like_counts.sum()]] = _POPULAR
    return groups


def _figures(task: Task, lists: np.ndarray, item_groups: np.ndarray, k: int) -> Figures:
    by_item_group = np.full((len(ITEM_GROUPS), len(task)), np.nan)
    for group, ndcgs in enumerate(by_item_group):
        wanted = keep_pairs(task.wanted, item_groups[task.wanted.indices] == group)
        counts = np.diff(wanted.indptr)
        hits = metrics.hits_in(lists, wanted)[counts > 0]
        ndcgs[counts > 0] = metrics.per_user(hits, counts[counts > 0], [k])[f"ndcg@{k}"]

    places = np.bincount(lists[lists != NOTHING], minlength=len(item_groups))
    candidates = len(places) if task.allowed is None else task.allowed.sum()
    return Figures(
        task.per_user(lists, k),
        by_item_group,
        coverage=float(np.count_nonzero(places) / max(candidates, 1)),
        best_sellers_share=float(places[item_groups == _POPULAR].sum() / max(places.sum(), 1)),
        places=places,
    )
