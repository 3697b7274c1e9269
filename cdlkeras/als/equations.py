"""The equations of half a sweep, which `compiled` solves on a CPU and `batched` on a GPU.

Against fixed factors Y, every row x with prior mean m has

    (b YᵀY + λI + GᵀDG) x = Gᵀc + λm

where G holds the factors of the row's n likes, c their confidences and D = diag(c - b). A like of
weight w has c = b + (a - b) w. The first two terms are shared: with b YᵀY + λI = LLᵀ and Z = Y L⁻ᵀ,
each row's matrix becomes I + GᵀDG. A row with no like then needs no solve, one with few likes an
n x n solve (Woodbury), and only the rest a K x K one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from cdlkeras.errors import CDLError, require_number

Array = Any  # NumPy's on a CPU, and the backend's tensor on an accelerator


class Shared(NamedTuple):
    """What all rows' equations have in common."""

    fixed: Array  # Y, the other side's factors, [columns, K]
    gram: np.ndarray  # YᵀY
    a: float  # confidence in a like
    b: float  # confidence in every other pair
    regularization: float  # λ, the precision of the prior

    def precision(self) -> np.ndarray:
        """Compute b YᵀY + λI, in double precision."""
        return self.b * self.gram.astype(np.float64) + self.regularization * np.eye(len(self.gram))

    def lower(self) -> np.ndarray:
        """Compute L, where LLᵀ is the precision. It is NaN if training has diverged."""
        try:
            return np.linalg.cholesky(self.precision())
        except np.linalg.LinAlgError:
            return np.full(self.gram.shape, np.nan)


def require_strengths(
    a: float,
    b: float | None,
    lambda_u: float | None,
    lambda_v: float | None,
    popularity: float | None,
) -> None:
    """Refuse settings with which U and V have no solution. None stands for one yet to be chosen."""
    require_number("a", a)
    for name, value in {"lambda_u": lambda_u, "lambda_v": lambda_v}.items():
        if value is not None:
            require_number(name, value)
    for name, value in {"b": b, "popularity": popularity}.items():
        if value is not None:
            require_number(name, value, zero=True)
    if b is not None and b >= a:
        raise CDLError(f"a ({a:g}) must be above b ({b:g}): a like is surer.")


class Noise(NamedTuple):
    """Turns a solve into a draw from the row's Gaussian conditional."""

    temperature: float
    random: np.random.Generator


def shaken(
    prior: np.ndarray, likes: sp.csr_array, shared: Shared, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """Return prior means with which a solve is a draw, and the draws of rows with no like.

    It takes noise in the right-hand side whose covariance is the matrix on the left.
    """
    lower = shared.lower().astype(np.float32)
    by_factor = noise.random.standard_normal(prior.shape, np.float32)
    by_like = noise.random.standard_normal(likes.nnz, np.float32)
    by_like *= np.sqrt((shared.a - shared.b) * likes.data)
    shift = by_factor @ lower.T
    shift += sp.csr_array((by_like, likes.indices, likes.indptr), likes.shape) @ shared.fixed
    pull = shared.regularization * prior + noise.temperature**0.5 * shift

    has_no_like = np.diff(likes.indptr) == 0
    without_likes = np.zeros_like(pull)
    without_likes[has_no_like] = cho_solve((lower, True), pull[has_no_like].T, check_finite=False).T
    return pull / shared.regularization, without_likes
