"""How much an item's number of likes should count, before anyone's taste does."""

import numpy as np
import scipy.sparse as sp

_WEIGHT_PER_SPREAD = 0.3
_FEW_FEATURES = 2


def spread(likes: sp.csr_array) -> float:
    """The coefficient of variation of the items' chances of a like, beyond what luck explains."""
    counts = np.bincount(likes.indices).astype(np.float64)
    same_item = counts @ (counts - 1) / max(likes.nnz * (likes.nnz - 1), 1)
    return float(np.sqrt(max(likes.shape[1] * same_item - 1, 0)))


def weight_for(likes: sp.csr_array, features_an_item: float) -> float:
    """More where items differ in popularity; less where users have enough likes to link them.

    First likes often crowd onto items that later likes do not, which no slice of them would show.
    So a large weight is risked only where the content says little.
    """
    likes_a_user = likes.nnz / np.count_nonzero(np.diff(likes.indptr))
    most = _FEW_FEATURES / max(features_an_item, _FEW_FEATURES)
    return min(_WEIGHT_PER_SPREAD * spread(likes) / likes_a_user, most)
