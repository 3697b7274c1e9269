"""Every term of the score. A new one is a file beside this, and a line here."""

import numpy as np

from cdlkeras.scoring import momentum, newness, popularity, recent_taste, taste, text
from cdlkeras.scoring.term import Column, ItemStatistics, Weights

ITEM_TERMS = (
    taste.TERM,
    text.TERM,
    popularity.TERM,
    newness.TERM,
    momentum.TERM,
)

ITEM_WEIGHTS = {name: weight for term in ITEM_TERMS for name, weight in term.weights.items()}
WEIGHTS = ITEM_WEIGHTS | {"contrast": taste.CONTRAST, "recency": recent_taste.RECENCY}
PRIOR = {name: weight.prior for name, weight in WEIGHTS.items()}
_COLUMN_OF = np.array([term.column for term in ITEM_TERMS for _ in term.weights])
# Which of the item features go into each column.
FEATURES_OF = [np.flatnonzero(n == _COLUMN_OF) for n in (Column.FACTORS, Column.CODE, Column.BIAS)]


class ItemFeatures:
    """`values` has a row an item, and a column for each of `ITEM_WEIGHTS`."""

    def __init__(self, items: ItemStatistics) -> None:
        self.items = items
        columns = [feature for term in ITEM_TERMS for feature in term.features(items)]
        self.values = np.column_stack(columns).astype(np.float32)

    def item_weights(self, weights: Weights) -> np.ndarray:
        own = np.array([weights.get(name, 0) for name in ITEM_WEIGHTS], np.float32)
        sums = [self.values[:, features] @ own[features] for features in FEATURES_OF]
        return np.column_stack([*sums, self.items.new | self.items.maybe_new]).astype(np.float32)
