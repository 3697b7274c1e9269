"""Every term of the score. A new one is a file beside this, and a line here."""

from bisect import bisect_left, bisect_right

import numpy as np

from cdlkeras.scoring import (
    latest_likes,
    momentum,
    neighbours,
    newness,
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
LIVE_WEIGHTS = {
    name + end: weight
    for term in LIVE_TERMS
    for name, weight in term.weights.items()
    for end in ([""] if issubclass(term, BiasTerm) else ["", ACTIVE])
}
# Every saved number and array. A model that lacks a weight has 0 for it.
NO_WEIGHTS = dict.fromkeys([*WEIGHTS, *LIVE_WEIGHTS, recent_taste.VISIT_GAP, newness.LIFT], 0.0)
SAVED = {name: kind for term in LIVE_TERMS for name, kind in term.saved.items()}
_COLUMNS = [term.column for term in _BY_COLUMN for _ in term.weights]
# Which of the item features go into each column.
FEATURES_OF = [
    slice(bisect_left(_COLUMNS, n), bisect_right(_COLUMNS, n)) for n in range(Column.IS_NEW)
]


class ItemFeatures:
    """`values` has a row an item, and a column for each of `ITEM_WEIGHTS`."""

    def __init__(self, items: ItemStatistics) -> None:
        self.items = items
        columns = [feature for term in _BY_COLUMN for feature in term.features(items)]
        self.values = np.column_stack(columns).astype(np.float32)

    def item_weights(self, weights: Weights) -> np.ndarray:
        own = np.array([weights.get(name, 0) for name in ITEM_WEIGHTS], np.float32)
        sums = [self.values[:, features] @ own[features] for features in FEATURES_OF]
        return np.column_stack([*sums, self.items.new | self.items.maybe_new]).astype(np.float32)
