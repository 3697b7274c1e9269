"""One user's exact ALS solve against fixed V. The SavedModel has a twin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class FoldIn:
    """`precision` is b VᵀV + λ_u I, over the items of the last sweep."""

    precision: np.ndarray
    a: float
    b: float

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.precision.astype(np.float64))

    @cached_property
    def rough_inverse(self) -> np.ndarray:
        return self.inverse.astype(np.float32)

    def parts(self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray) -> np.ndarray:
        """Each like's part of its user's vector, `[likes, K]`. They sum to the vector.

        Args:
            liked: The liked items' vectors, `[likes, K]`.
            weights: The likes' weights.
            swept: Which of the items `precision` covers.
        """
        liked, confidence = liked.astype(np.float64), self.b + (self.a - self.b) * weights
        excess = confidence - self.b * swept
        if len(liked) < liked.shape[1]:
            # Woodbury: few likes need only a small system.
            spread = liked @ self.inverse
            solved = np.linalg.solve(np.eye(len(liked)) + spread @ liked.T * excess, spread)
        else:
            solved = np.linalg.solve(self.precision + liked.T * excess @ liked, liked.T).T
        return (confidence[:, None] * solved).astype(np.float32)

    def deviations(
        self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Turns standard normal `[draws, K]` into draws from the conditional, less its mean."""
        excess = self.b * ~swept + (self.a - self.b) * weights
        lower = np.linalg.cholesky(self.precision + liked.T.astype(np.float64) * excess @ liked)
        return np.linalg.solve(lower.T, normal.T).T.astype(np.float32)
