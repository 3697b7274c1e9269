"""One user's exact ALS solve against fixed V. The SavedModel has a twin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def _solve_in_float32(system: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Solve a system that is never singular. NumPy would do so in float64, at twice the cost."""
    from scipy.linalg.lapack import sgesv  # slow to import

    if not right_sides.size:
        return right_sides
    _, _, solution, _ = sgesv(system, right_sides)
    return solution


@dataclass(frozen=True)
class FoldIn:
    """Solves a user's vector from the vectors G of their likes, with confidences c:

        (precision + Gᵀ diag(excess) G) u = Gᵀ c + λ_u m

    `precision` is b VᵀV + λ_u I, over the items of the last sweep. It already gives those items a
    confidence of b, so their `excess` is c - b; that of an item added since is all of c. The
    prior mean m is zero, unless the user has a code.
    """

    precision: np.ndarray
    a: float
    b: float

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of `precision`, in float64."""
        return np.linalg.inv(self.precision.astype(np.float64))

    @cached_property
    def rough_inverse(self) -> np.ndarray:
        """The same in float32."""
        return self.inverse.astype(np.float32)

    def _confidence(self, weights: np.ndarray) -> np.ndarray:
        return self.b + (self.a - self.b) * weights

    def vector(
        self,
        liked: np.ndarray,
        weights: np.ndarray,
        swept: np.ndarray,
        pull: np.ndarray | None = None,
    ) -> np.ndarray:
        """Solve one user's vector. `pull` is λ_u times their prior mean, if they have one."""
        liked = liked.astype(np.float64)  # [likes, K]
        confidence = self._confidence(weights)
        excess = confidence - self.b * swept
        if 2 * len(liked) >= liked.shape[1]:
            scaled = liked * np.sqrt(excess, dtype=float)[:, None]
            right_side = confidence @ liked + (0 if pull is None else pull)
            return np.linalg.solve(self.precision + scaled.T @ scaled, right_side)
        # Woodbury: few likes need only a system of [likes, likes].
        start = np.zeros(liked.shape[1]) if pull is None else self.inverse @ pull
        whitened = liked @ self.inverse
        system = np.eye(len(liked)) + excess[:, None] * (liked @ whitened.T)
        return start + np.linalg.solve(system, confidence - excess * (liked @ start)) @ whitened

    def shares(
        self,
        liked: np.ndarray,
        whitened: np.ndarray,
        weights: np.ndarray,
        swept: np.ndarray,
        targets: np.ndarray,
    ) -> np.ndarray:
        """Split one user's products with some `targets` among their likes, `[targets, likes]`.

        `whitened` is `liked` times the inverse of `precision`.
        """
        confidence = self._confidence(weights).astype(np.float32)
        excess = confidence - np.float32(self.b) * swept
        # The equation is symmetric, so the few targets can be solved in place of the many likes.
        if len(liked) >= liked.shape[1]:
            scaled = liked * np.sqrt(excess)[:, None]
            solved = _solve_in_float32(self.precision + scaled.T @ scaled, targets.T)
            return (liked @ solved).T * confidence
        system = np.eye(len(liked), dtype=np.float32) + whitened @ liked.T * excess
        return _solve_in_float32(system, whitened @ targets.T).T * confidence

    def deviations(
        self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Turn standard normal `[draws, K]` into draws from the conditional, less its mean."""
        excess = self.b * ~swept + (self.a - self.b) * weights
        lower = np.linalg.cholesky(self.precision + liked.T.astype(np.float64) * excess @ liked)
        return np.linalg.solve(lower.T, normal.T).T.astype(np.float32)
