"""How much an item's number of likes should count, before anyone's taste does."""

import numpy as np
import scipy.sparse as sp

_WEIGHT_PER_SPREAD = 0.3
_MAX_WEIGHT = 1.0


def spread(likes: sp.csr_array) -> float:
    """The coefficient of variation of the items' chances of a like, beyond what luck explains."""
    counts = np.bincount(likes.indices).astype(np.float64)
    same_item = counts @ (counts - 1) / max(likes.nnz * (likes.nnz - 1), 1)
    return float(np.sqrt(max(likes.shape[1] * same_item - 1, 0)))


def weight_for(likes: sp.csr_array) -> float:
    """More where items differ in popularity; less where users have enough likes to link them."""
    likes_a_user = likes.nnz / np.count_nonzero(np.diff(likes.indptr))
    return min(_WEIGHT_PER_SPREAD * spread(likes) / likes_a_user, _MAX_WEIGHT)
