"""Lets a new item compete as an average item with its content would."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.top_k import best, leave_out
from cdlkeras.vectors.item_features import ItemStatistics, ItemWeight, Weights

KNOWN = "knows_newness"  # saved among the weights: 1 if the recent past showed what new is worth
LIFT = "neighbours_lift"  # in format 4, what the feature "no_likes" is now
_FAIR_LENGTH = 20
_LEAST_SLOPE = 0.1


class Sample(NamedTuple):
    """Some users' scores for a sample of the known items. Using them changes them.

    Attributes:
        scores_now: As they are.
        scores_if_new: By content alone, without a bias.
        seen: The pairs that lists leave out.
        share: How much of the catalogue the sample is.
    """

    scores_now: np.ndarray
    scores_if_new: np.ndarray
    seen: sp.csr_array
    share: float


def weigh(
    item_weights: np.ndarray, weights: Weights, statistics: ItemStatistics, sample: Sample
) -> np.ndarray:
    """Give the new items' rows of `item_weights` the slope and bias that make both scores alike.

    Returns:
        The item weights of an item that is added later.
    """
    is_new = statistics.new
    if weights.get(KNOWN):
        slope = max(weights.get("unliked_code", 0), _LEAST_SLOPE)
        bias = _fair_bias(sample, slope, with_past_likes=False)
        learned_biases = item_weights[is_new, ItemWeight.BIAS]
        item_weights[is_new, ItemWeight.BIAS] = np.maximum(learned_biases, bias)
        bias = max(bias, sum(weights.get(name, 0) for name in ("unliked", "new", "youth")))
    else:
        slope = _typical_spread(sample.scores_now) / max(_typical_spread(sample.scores_if_new), 0.1)
        lift = weights.get(LIFT, 0)
        bias = _fair_bias(sample, slope, with_past_likes=True) + lift
        if not len(statistics.clock):  # any item without a like may be new
            item_weights[~statistics.liked, ItemWeight.BIAS] += lift
        item_weights[is_new, ItemWeight.BIAS] = bias
    item_weights[is_new, ItemWeight.FACTORS] = slope
    return np.array([slope, 0, bias, 1], np.float32)


def _typical_spread(scores: np.ndarray) -> float:
    some_items = scores[:, :: 1 + scores.shape[1] // 4096]
    return float(some_items.std(axis=1).mean())


def _fair_bias(sample: Sample, slope: float, with_past_likes: bool) -> float:
    """Find the bias with which items, if they were new, would get as many top places as now.

    Args:
        sample: The scores.
        slope: What those by content alone are multiplied by.
        with_past_likes: Give them a place for each like that they have had too, up to twice as
            many, since a new item has yet to meet the users who have found an old one.
    """
    scores_now, scores_if_new, seen, share = sample
    scores_if_new *= slope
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
