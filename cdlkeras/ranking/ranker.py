"""The ranker's weights.

    score = base + Σ over the features of  weight(query) · feature(query, item)
    weight(query) = Σ over the contexts of  a learned number · context(query)

For any one query the score is a plain sum, so an explanation can split it exactly.
"""

from typing import Any, TypeVar

import numpy as np

from cdlkeras.features import registry
from cdlkeras.features.contexts import ANYONE, CONTEXTS, contexts_of, weight_name
from cdlkeras.features.feature import Feature, ItemFeature, Items
from cdlkeras.features.query import Query
from cdlkeras.features.source import Source
from cdlkeras.features.taste import TASTE
from cdlkeras.vectors.item_features import Weights

_Kind = TypeVar("_Kind", bound=Feature)

# The name of every weight, `[features, contexts]`. A model that lacks one has 0 for it.
WEIGHT_NAMES = [
    [weight_name(feature.name, context) for context in CONTEXTS] for feature in registry.FEATURES
]


class Ranker:
    """The features that count, and their weights.

    Args:
        weights: What was learned.
        has_base: Whether the base score is part of the sum.

    Attributes:
        features: Those that have any weight.
        contexts: The names of those that any weight follows.
        item_contexts: The same, of the item features alone.
        serves_new_users: Whether it has weights for users without likes. They replace the base.
    """

    def __init__(self, weights: Weights, has_base: bool = True) -> None:
        table = np.array(
            [[weights.get(name, 0) for name in names] for names in WEIGHT_NAMES], np.float32
        )
        names = np.array(list(CONTEXTS))
        table[registry.FEATURES.index(TASTE), names == ANYONE] += has_base
        self._weights = weights
        self.has_base = has_base
        self.serves_new_users = bool(table[:, names == "new"].any())

        is_used = table.any(axis=1)
        table = table[is_used]
        self.features = [registry.FEATURES[place] for place in np.flatnonzero(is_used)]
        self.contexts = tuple(names[table.any(axis=0)].tolist())
        self.table = table[:, table.any(axis=0)]

        of_items = table[[isinstance(feature, ItemFeature) for feature in self.features]]
        self.item_contexts = tuple(names[of_items.any(axis=0)].tolist())
        self._item_weights = of_items[:, of_items.any(axis=0)].T

    def __reduce__(self) -> tuple[Any, ...]:
        return Ranker, (self._weights, self.has_base)  # features are known by their identity

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        """List the features of one kind that have any weight."""
        return [feature for feature in self.features if isinstance(feature, kind)]

    def sources(self) -> list[type[Source]]:
        """List what its features and contexts read."""
        return registry.sources_of(self.features, self.contexts)

    def weights_for(self, query: Query) -> dict[Feature, np.ndarray]:
        """Compute the weight for each user, of every feature that counts for any of them."""
        by_feature = self.table @ contexts_of(query, self.contexts).T
        counts = by_feature.any(axis=1).tolist()
        return {
            feature: weights
            for feature, weights, is_counted in zip(self.features, by_feature, counts, strict=True)
            if is_counted
        }

    def item_scores(self, items: Items) -> np.ndarray:
        """Sum the item features for each of `item_contexts`: `[those, items]`."""
        features = self.of_kind(ItemFeature)
        if not features:
            return np.zeros((len(self.item_contexts), len(items.rows)), np.float32)
        values = np.array([items.shared(feature.value) for feature in features], np.float32)
        return self._item_weights @ values
