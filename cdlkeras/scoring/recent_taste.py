"""A second user vector, from the likes of the last weeks, which counts beside u."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.clock import decayed, places
from cdlkeras.data.merging import History
from cdlkeras.data.splits import pair_rows
from cdlkeras.scoring.term import Weight

RECENCY = Weight(bounds=(0, 10))
_HALF_LIFE = 0.05  # as a share of the log. Saved models depend on it.


def faded(history: History, clock: np.ndarray) -> sp.csr_array:
    """Each like's weight, faded by how long before its user's latest one it came."""
    likes = history.pairs
    owners, own = pair_rows(likes), places(clock, history.times)
    latest = np.zeros(likes.shape[0])
    np.maximum.at(latest, owners, own * (likes.data > 0))
    weights = likes.data * decayed(latest[owners] - own, _HALF_LIFE)
    return sp.csr_array((weights.astype(np.float32), likes.indices, likes.indptr), likes.shape)


def vectors(
    history: History, clock: np.ndarray, items: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """`[users, K]`. `inverse` is that of the users' shared precision."""
    return (faded(history, clock) @ items @ inverse).astype(np.float32)
