"""A second user vector, from the likes of the last weeks, which counts beside u."""

import numpy as np

from cdlkeras.data.clock import decayed, places
from cdlkeras.features import taste
from cdlkeras.features.feature import Needs
from cdlkeras.features.query import Query
from cdlkeras.features.visits import Visits

VISIT_GAP = "visit_gap"  # saved among the weights: the typical time between a user's visits
HALF_LIFE = 0.05  # as a share of the log. Saved models depend on it.


def visit_gap(visits: Visits, clock: np.ndarray) -> float:
    """Measure the median time between two visits of one user, as a share of the log."""
    first_likes = visits.starts[:-1]
    gaps = np.diff(places(clock, visits.times[first_likes]))
    gaps = gaps[np.diff(visits.users[first_likes]) == 0]
    return float(np.median(gaps)) if len(gaps) else 0.0


def _faded_by_time(query: Query) -> np.ndarray:
    """Fade each like's weight by how long before its user's latest one it came.

    Live visits count as at least the typical gap apart. The weight would otherwise say nothing
    about the order of a few minutes' clicks.
    """
    store = query.store
    visits = query.visits
    if not (len(store.clock) and store.items.calibration):  # a later fit may have no clock
        return np.zeros(len(visits.items), np.float32)
    moments = places(store.clock, visits.times)
    ages = moments[visits.bounds[visits.users + 1] - 1] - moments
    gap = store.items.calibration.weights.get(VISIT_GAP, 0)
    ages = np.maximum(ages, gap * visits.ages * visits.live)
    weights = query.history.pairs.data[visits.entries] * decayed(ages, HALF_LIFE)
    return weights.astype(np.float32)


RECENCY = taste.SumOfLikes(
    "recency", taste.GROUP, _faded_by_time, has_users_size=True, needs=Needs.TIMES
)
FEATURES = (RECENCY,)
