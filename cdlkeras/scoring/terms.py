"""Every term of the score. A new one is a file beside this, and a line here."""

from bisect import bisect_left, bisect_right

import numpy as np

from cdlkeras.scoring import (
    latest_likes,
    lookalikes,
    momentum,
    neighbours,
    newness,
    orders,
    popularity,
    recent_taste,
    taste,
    text,
    trend,
)
from cdlkeras.scoring.live_term import BiasTerm, LiveTerm
from cdlkeras.scoring.term import Column, ItemStatistics, Weight, Weights

ITEM_TERMS = (
    taste.TERM,
    text.TERM,
    popularity.TERM,
    newness.TERM,
    momentum.TERM,
)
LIVE_TERMS: tuple[type[LiveTerm], ...] = (
    trend.Trend,
    latest_likes.LatestLikes,
    neighbours.Together,
    neighbours.Twins,
    neighbours.Next,
)

_BY_COLUMN = sorted(ITEM_TERMS, key=lambda term: term.column)
ITEM_WEIGHTS = {name: weight for term in _BY_COLUMN for name, weight in term.weights.items()}
WEIGHTS = ITEM_WEIGHTS | {
    "contrast": taste.CONTRAST,
    "recency": recent_taste.RECENCY,
    newness.KNOWN: Weight(),
}
PRIOR = {name: weight.prior for name, weight in WEIGHTS.items()}
ACTIVE = "_active"  # ends the name of a feature's second weight


def _live_weights() -> dict[str, Weight]:
    weights = {}
    for term in LIVE_TERMS:
        for name, weight in term.weights.items():
            weights[name] = weight
            if not issubclass(term, BiasTerm):  # which is the same for every user
                weights[name + ACTIVE] = weight
    return weights


LIVE_WEIGHTS = _live_weights()
# Every saved number and array. A model that lacks a weight has 0 for it.
_OTHER_NUMBERS = (recent_taste.VISIT_GAP, newness.LIFT, lookalikes.WEIGHT)
NO_WEIGHTS = dict.fromkeys([*WEIGHTS, *LIVE_WEIGHTS, *orders.WEIGHTS, *_OTHER_NUMBERS], 0.0)
SAVED = {name: kind for term in LIVE_TERMS for name, kind in term.saved.items()} | orders.SAVED
_COLUMN_OF_FEATURE = [term.column for term in _BY_COLUMN for _ in term.weights]
# Which of the item features go into each column of the item weights.
FEATURES_OF = [
    slice(bisect_left(_COLUMN_OF_FEATURE, column), bisect_right(_COLUMN_OF_FEATURE, column))
    for column in (Column.FACTORS, Column.CODE, Column.BIAS)
]


class ItemFeatures:
    """The features of every item term.

    Attributes:
        items: What they were computed from.
        values: A row for each item, and a column for each of `ITEM_WEIGHTS`.
    """

    def __init__(self, items: ItemStatistics) -> None:
        self.items = items
        columns = [feature for term in _BY_COLUMN for feature in term.features(items)]
        self.values = np.column_stack(columns).astype(np.float32)

    def item_weights(self, weights: Weights) -> np.ndarray:
        """Sum the weighted features into `[items, 4]`, by `Column`."""
        vector = np.array([weights.get(name, 0) for name in ITEM_WEIGHTS], np.float32)
        sums = [self.values[:, features] @ vector[features] for features in FEATURES_OF]
        counts_as_new = self.items.new | self.items.maybe_new
        return np.column_stack([*sums, counts_as_new]).astype(np.float32)
