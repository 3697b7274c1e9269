"""Reorders ranked items, so that those above are unlike each other."""

from collections.abc import Iterable, Iterator

import numpy as np


def diverse_order(
    scores: np.ndarray, views: Iterable[np.ndarray], diversity: float
) -> Iterator[int]:
    """Yield the items' places greedily. Each pick shrinks the worth of the items that are like it.

        worth = (1 - diversity) log(relevance) + diversity Σ_picks log(1 - cosine⁶)

    Args:
        scores: `[items]`.
        views: Some `[items, K]` vectors. Two items are as alike as in the view that agrees most.
        diversity: From 0 to 1.
    """
    directions = [
        view / np.maximum(np.linalg.norm(view, axis=1, keepdims=True), 1e-12) for view in views
    ]
    relevance = (scores - scores.min()) / max(np.ptp(scores), 1e-12)
    worth = (1 - diversity + 1e-6) * np.log(relevance.astype(np.float64) + 0.05)
    for _ in range(len(scores)):
        pick = int(np.argmax(worth))
        yield pick
        cosines = np.max([view @ view[pick] for view in directions], axis=0).clip(0, 0.999)
        # A high power, so that mere kinship costs little.
        worth += diversity * np.log1p(-(cosines**6))
        worth[pick] = -np.inf
