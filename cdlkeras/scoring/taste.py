"""u·v, which counts for more or less by how many likes the item has."""

import numpy as np

from cdlkeras.scoring.term import Column, ItemTerm, Weight

# Weights that bend with an item's likes hold firmly: a few very popular items decide them, and
# they would follow the luck of the validation split.
TERM = ItemTerm(
    Column.FACTORS,
    {
        "factors": Weight(1.0),
        "factors_by_likes": Weight(firmness=3),
        "factors_curve": Weight(firmness=3),
        "unliked_code": Weight(1.0, bounds=(0.1, 30)),  # without a like, v is f_e
    },
    lambda items: [items.liked, *items.by_likes, ~items.liked],
)
# 0 gives every user's scores the same spread, and 1 leaves them their own.
CONTRAST = Weight(0.3, bounds=(0, 1))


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


def evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """Take up to `count` evenly spaced rows."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]
