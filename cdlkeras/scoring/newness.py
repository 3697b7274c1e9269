"""What an item scores for having no like yet, and for being new."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.ranking import best, leave_out
from cdlkeras.scoring.term import Column, ItemTerm, Weight

TERM = ItemTerm(
    Column.BIAS, {"unliked": Weight(), "new": Weight()}, lambda items: [~items.liked, items.new]
)
KNOWN = "knows_newness"  # saved among the weights: 1 if the recent past showed what new is worth
LIFT = "neighbours_lift"  # and how far neighbours, which unliked items lack, raise a list's last
_FAIR_LENGTH = 20


def fair_slope(scores_now: np.ndarray, scores_if_new: np.ndarray) -> float:
    """Find the weight on u·f_e with which new items' scores spread as widely as the others'."""
    return _typical_spread(scores_now) / max(_typical_spread(scores_if_new), 0.1)


def _typical_spread(scores: np.ndarray) -> float:
    some_items = scores[:, :: 1 + scores.shape[1] // 4096]
    return float(some_items.std(axis=1).mean())


def fair_bias(
    scores_now: np.ndarray,
    scores_if_new: np.ndarray,
    seen: sp.csr_array,
    share: float,
    with_past_likes: bool,
) -> float:
    """Find the bias with which items, if they were new, would get as many top places as now.

    Args:
        scores_now: Some users' scores for a sample of the items. They are changed.
        scores_if_new: The same by content alone, without a bias. They are changed too.
        seen: The pairs that lists leave out.
        share: How much of the catalogue the sample is.
        with_past_likes: Give them a place for each like that they have had too, up to twice as
            many, since a new item has yet to meet the users who have found an old one.
    """
    users, items = scores_now.shape
    length = int(np.clip(_FAIR_LENGTH * share, 1, max(items // 10, 1)))
    _, top_scores = best(leave_out(scores_now, seen, None), length)
    bars = top_scores[:, -1:]

    margins = leave_out(scores_if_new, seen, None)
    margins -= np.where(np.isfinite(bars), bars, np.inf)
    # A user has only so many places, however many items would suit them.
    _, best_margins = best(margins, 3 * length)
    places = length * users
    if with_past_likes:
        places += min(seen.nnz, places)
    winning_margins = np.sort(best_margins[np.isfinite(best_margins)])[-places:]
    return -float(winning_margins[0]) if len(winning_margins) else 0.0
