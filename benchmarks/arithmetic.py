"""How much arithmetic a sweep needs, for its share of a machine's peak."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.als import compiled


def sweep_flops(likes: sp.csr_array, factors: int) -> float:
    """The CPU solver's arithmetic, without the halves that it skips."""
    total = 0.0
    for matrix in (likes, likes.T.tocsr()):
        rows = compiled.group_rows(matrix, factors)
        lengths = np.diff(rows.starts).astype(float)
        sizes = np.minimum(lengths, factors)
        tabled = np.add.reduceat(rows.columns < rows.tabled, rows.starts[:-1]) * (lengths < factors)
        products = np.sum(lengths * sizes - tabled**2.0) + rows.tabled**2
        total += factors * (products + 4 * matrix.nnz) + np.sum(sizes**3) / 3
        # YᵀY, Z, and the way back; for items also the priors.
        total += factors**2 * (matrix.shape[1] + len(rows.order) + len(rows.ids))
    total += factors**2 * len(rows.ids)
    return total
