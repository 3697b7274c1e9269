"""Every feature. A new one is a function in a file beside this, and a line here."""

from collections.abc import Iterable

import numpy as np

from cdlkeras.features import (
    buying_again,
    carts,
    counted_trend,
    item_knn,
    latest_likes,
    popularity,
    recent_taste,
    season,
    taste,
    transitions,
    trend,
)
from cdlkeras.features.activity import Activity
from cdlkeras.features.contexts import CONTEXTS, OF_HISTORY_ALONE
from cdlkeras.features.feature import Feature, TableFeature
from cdlkeras.features.source import Arrays, Source, TrainingLog

LEARNED: tuple[Feature, ...] = (
    *taste.FEATURES,
    *recent_taste.FEATURES,
    *latest_likes.FEATURES,
    *item_knn.FEATURES,
    *transitions.FEATURES,
    *popularity.FEATURES,
    *trend.FEATURES,
    *season.FEATURES,
    *buying_again.FEATURES,
    *carts.FEATURES,
)
FEATURES = (*LEARNED, trend.SUDDEN_HIT, *counted_trend.FEATURES)
# Every model has these, since `goes_with` needs no learned weight.
_OF_ORDERS: tuple[type[Source], ...] = (buying_again.RepeatRates, carts.OrderedTogether)


def sources_of(
    features: Iterable[Feature], contexts: Iterable[str] = CONTEXTS
) -> list[type[Source]]:
    """List what some features and contexts read."""
    sources = list(_OF_ORDERS)
    if set(contexts) - OF_HISTORY_ALONE:
        sources.append(Activity)
    for feature in features:
        if isinstance(feature, TableFeature):
            sources.append(feature.table)
        if feature.source:
            sources.append(feature.source)
    return list(dict.fromkeys(sources))


# The names and types of all arrays that a model may save for its features.
ARRAYS = {name: dtype for source in sources_of(FEATURES) for name, dtype in source.arrays.items()}


def fitted(sources: Iterable[type[Source]], log: TrainingLog) -> Arrays:
    """Fit some sources' arrays."""
    arrays: Arrays = {}
    for source in sources:
        arrays |= source.fit(log)
    return {name: np.asarray(values, ARRAYS[name]) for name, values in arrays.items()}
