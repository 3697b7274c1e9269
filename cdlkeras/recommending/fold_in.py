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

    def vector(self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray) -> np.ndarray:
        """One user's, which is the sum of their `parts`."""
        liked, confidence = liked.astype(np.float64), self.b + (self.a - self.b) * weights
        excess = confidence - self.b * swept
        if 2 * len(liked) >= liked.shape[1]:
            scaled = liked * np.sqrt(excess, dtype=float)[:, None]
            return np.linalg.solve(self.precision + scaled.T @ scaled, confidence @ liked)
        spread = liked @ self.inverse
        system = np.eye(len(liked)) + excess[:, None] * (liked @ spread.T)
        return np.linalg.solve(system, confidence) @ spread

    def parts(
        self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray, bounds: np.ndarray
    ) -> np.ndarray:
        """Each like's part of its user's vector, `[likes, K]`. A user's parts sum to the vector.

        Args:
            liked: The liked items' vectors, `[likes, K]`, user by user.
            weights: The likes' weights.
            swept: Which of the items `precision` covers.
            bounds: Where each user's likes begin, and then where the last one's end.
        """
        liked, confidence = liked.astype(np.float64), self.b + (self.a - self.b) * weights
        excess, solved = confidence - self.b * swept, liked @ self.inverse
        for own in map(slice, bounds[:-1].tolist(), bounds[1:].tolist()):
            if len(some := liked[own]) < liked.shape[1]:
                # Woodbury: few likes need only a small system.
                system = np.eye(len(some)) + solved[own] @ some.T * excess[own]
                solved[own] = np.linalg.inv(system) @ solved[own]
            else:
                solved[own] = some @ np.linalg.inv(self.precision + some.T * excess[own] @ some)
        return (confidence[:, None] * solved).astype(np.float32)

    def deviations(
        self, liked: np.ndarray, weights: np.ndarray, swept: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Turns standard normal `[draws, K]` into draws from the conditional, less its mean."""
        excess = self.b * ~swept + (self.a - self.b) * weights
        lower = np.linalg.cholesky(self.precision + liked.T.astype(np.float64) * excess @ liked)
        return np.linalg.solve(lower.T, normal.T).T.astype(np.float32)
