"""How widely a user's scores spread over the items, which is the unit that they are put in."""

import numpy as np

from cdlkeras.data.blocks import evenly


def spreads(users: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Compute the standard deviation of each user's u·v over the items, `[users, 1]`."""
    variances = np.sum(users @ covariance * users, axis=-1, keepdims=True)
    return np.sqrt(np.maximum(variances, np.float32(1e-20)))


def covariance_of(items: np.ndarray, liked: np.ndarray, sample_size: int = 4096) -> np.ndarray:
    """Estimate the covariance of the liked items' vectors."""
    sample = items[evenly(np.flatnonzero(liked), sample_size)]
    centred = sample - sample.mean(axis=0)
    # This keeps identical items from giving users no spread at all.
    floor = 1e-4 * np.square(sample).mean() * np.eye(items.shape[1], dtype=np.float32)
    return centred.T @ centred / np.float32(len(sample)) + floor
