"""How much an item is being liked, over the last hour and up to the last years."""

from functools import partial

import numpy as np

from cdlkeras.features.activity import RECENT, Activity
from cdlkeras.features.counters import HOUR, Counter
from cdlkeras.features.feature import ItemFeature, Items, Needs

GROUP = "trend"
_HALF_LIVES = {"hour": HOUR, "day": 0.5, "days": 3, "weeks": 14, "months": 90, "years": 540}
_LONGEST_DAYS = 10_000


def log_count(counter: Counter, items: Items) -> np.ndarray:
    """ln(1 + likes), as they have faded."""
    return np.log1p(items.activity.likes(counter))


def _lately(days: np.ndarray) -> np.ndarray:
    """Minus the logarithm of a time, shifted so that never is 0."""
    return np.log1p(_LONGEST_DAYS / (HOUR + np.maximum(days, 0)))


def _young(items: Items) -> np.ndarray:
    return _lately(items.activity.days_since_first())


def _just_liked(items: Items) -> np.ndarray:
    return _lately(items.activity.days_since_last())


def beyond_luck(likes: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Compute the log of how far some counts exceed what is expected, and what luck would add."""
    return np.log((1 + likes) / (4 + expected + 3 * np.sqrt(expected))).clip(0)


def _sudden_hit(items: Items) -> np.ndarray:
    """How far its likes since the fit exceed its old share of all likes."""
    expected = items.store.source(Activity).expected_likes(items.activity)
    return beyond_luck(items.activity.later.likes(RECENT), expected)


_in_real_time = partial(ItemFeature, group=GROUP, source=Activity, needs=Needs.TIMES)
COUNTS = tuple(
    _in_real_time(f"trend_{span}", value=partial(log_count, Counter(half_life)))
    for span, half_life in _HALF_LIVES.items()
)
FEATURES = (
    *COUNTS,
    _in_real_time("young", value=_young),
    _in_real_time("just_liked", value=_just_liked),
)
# Scores are on the scale of log chances, so this needs no evidence for a weight of 1. It lets the
# first real hit rise, even if the training log showed no trend to learn from.
SUDDEN_HIT = ItemFeature("sudden_hit", GROUP, _sudden_hit, source=Activity)
