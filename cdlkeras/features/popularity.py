"""How much an item has been liked: by anyone, and by users who had only just come."""

from functools import partial

import numpy as np

from cdlkeras.features.activity import Activity
from cdlkeras.features.counters import ALL_LIKES, Counter
from cdlkeras.features.feature import ItemFeature, Items, Needs
from cdlkeras.features.trend import GROUP, log_count

_HALF_LIVES = {"weeks": 14, "months": 90, "years": 540, "ever": np.inf}


def _has_likes(items: Items) -> np.ndarray:
    return items.activity.is_liked()


def _had_no_likes(items: Items) -> np.ndarray:
    """At the fit, that is."""
    return items.store.items.log_counts.array[items.rows] == 0


def _base_bias(items: Items) -> np.ndarray:
    """The bias in a liked item's vector, which was right at the fit and for a typical user."""
    return items.store.items.biases.array[items.rows] * _has_likes(items)


_counted = partial(ItemFeature, group=GROUP, source=Activity, needs=Needs.TIMES)
BASE_BIAS = _counted("base_bias", value=_base_bias)
ALL_TIME = _counted("all_time", value=partial(log_count, ALL_LIKES))
FIRST_DAY = tuple(
    _counted(f"first_day_{span}", value=partial(log_count, Counter(half_life, first_day_only=True)))
    for span, half_life in _HALF_LIVES.items()
)
# The other features favour items that have likes. One of these two makes up for that: the first
# where an item's first like gives it a trend, and the second where it does not.
HAS_LIKES = _counted("has_likes", value=_has_likes)
NO_LIKES = ItemFeature("no_likes", "newness", _had_no_likes)
FEATURES = (BASE_BIAS, ALL_TIME, *FIRST_DAY, NO_LIKES, HAS_LIKES)
