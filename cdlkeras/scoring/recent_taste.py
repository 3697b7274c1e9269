"""A second user vector, from the likes of the last weeks, which counts beside u."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.clock import decayed, places
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import pair_rows
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

RECENCY = Weight(bounds=(0, 10))
VISIT_GAP = "visit_gap"  # saved among the weights: the typical time between a user's visits
HALF_LIFE = 0.05  # as a share of the log. Saved models depend on it.


def visit_gap(visits: Visits, clock: np.ndarray) -> float:
    """Measure the median time between two visits of one user, as a share of the log."""
    first_likes = visits.starts[:-1]
    gaps = np.diff(places(clock, visits.times[first_likes]))
    gaps = gaps[np.diff(visits.owners[first_likes]) == 0]
    return float(np.median(gaps)) if len(gaps) else 0.0


def faded(history: History, clock: np.ndarray, gap: float = 0) -> sp.csr_array:
    """Fade each like's weight by how long before its user's latest one it came.

    Live visits count as at least `gap` apart. The weight was learned on visits that far apart, and
    would otherwise say nothing about the order of a few minutes' clicks.
    """
    likes = history.pairs
    owners = pair_rows(likes)
    moments = places(clock, history.times)
    latest_moments = np.zeros(likes.shape[0])
    np.maximum.at(latest_moments, owners, moments * (likes.data > 0))
    ages = latest_moments[owners] - moments
    if gap and history.live.any():
        visits = Visits(history)
        live_entries = visits.entries[visits.live]
        ages[live_entries] = np.maximum(ages[live_entries], gap * visits.ages[visits.live])
    weights = likes.data * decayed(ages, HALF_LIFE)
    return sp.csr_array((weights.astype(np.float32), likes.indices, likes.indptr), likes.shape)


def vectors(
    history: History, clock: np.ndarray, items: np.ndarray, inverse: np.ndarray, gap: float = 0
) -> np.ndarray:
    """Compute the recent tastes, `[users, K]`. `inverse` is that of the users' shared precision."""
    return (faded(history, clock, gap) @ items @ inverse).astype(np.float32)
