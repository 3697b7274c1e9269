"""Two ways to reorder ranked items: for diversity, and to give new items their share."""

from collections.abc import Iterable

import numpy as np

from cdlkeras.evaluation.ranking import NOTHING, Ranked


def diverse_order(
    scores: np.ndarray, views: Iterable[np.ndarray], diversity: float, k: int
) -> np.ndarray:
    """Pick `k` items greedily. Each pick shrinks the worth of the items that are like it.

        worth = (1 - diversity) log(relevance) + diversity Σ_picks log(1 - cosine⁶)

    Args:
        scores: `[items]`.
        views: Some `[items, K]` vectors. Two items are as alike as in the view that agrees most.
        diversity: From 0 to 1.
        k: How many to pick.

    Returns:
        The places of the picks, in order.
    """
    if not len(scores):
        return np.zeros(0, np.int64)
    directions = [
        view / np.maximum(np.linalg.norm(view, axis=1, keepdims=True), 1e-12) for view in views
    ]
    relevance = (scores - scores.min()) / max(np.ptp(scores), 1e-12)
    worth = (1 - diversity + 1e-6) * np.log(relevance.astype(np.float64) + 0.05)
    order = []
    for _ in range(min(k, len(scores))):
        pick = int(np.argmax(worth))
        order.append(pick)
        cosines = np.max([view @ view[pick] for view in directions], axis=0).clip(0, 0.999)
        # A high power, so that mere kinship costs little.
        worth += diversity * np.log1p(-(cosines**6))
        worth[pick] = -np.inf
    return np.array(order)


def interleaved(old: Ranked, new: Ranked, share: float, k: int) -> Ranked:
    """Spread the new items evenly, so that the top of a list has the same share as the whole."""
    old_rows, old_scores = old
    new_rows, new_scores = new
    slots = np.arange(old_rows.shape[1] + new_rows.shape[1] + 1)
    new_items_so_far = np.floor(slots * share + 0.5 + 1e-9)
    is_slot_for_new = np.diff(new_items_so_far) > 0

    def turns(rows: np.ndarray, is_slot: np.ndarray) -> np.ndarray:
        """Give each entry the next slot of its kind, or one past the end when they run out."""
        in_turn = np.concatenate([np.flatnonzero(is_slot), len(slots) + slots])
        return np.where(rows == NOTHING, np.inf, in_turn[: rows.shape[1]])

    all_turns = np.hstack([turns(old_rows, ~is_slot_for_new), turns(new_rows, is_slot_for_new)])
    order = np.argsort(all_turns, axis=1, kind="stable")[:, :k]
    rows = np.take_along_axis(np.hstack([old_rows, new_rows]), order, axis=1)
    scores = np.take_along_axis(np.hstack([old_scores, new_scores]), order, axis=1)
    return rows, scores
