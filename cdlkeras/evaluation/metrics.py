"""Metrics: recall, precision, NDCG, hit rate and reciprocal rank, and average precision."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import pair_rows

MAP_CUTOFF = 500


def names_at(cutoffs: Sequence[int]) -> list[str]:
    """List the names of the metrics for these lengths."""
    return list(per_user(np.zeros((0, 1), bool), np.zeros(0, int), cutoffs))


def telling_length(items: int) -> int:
    """Return the longest list worth judging: much of the catalogue has every like in it."""
    return max(items // 10, 1)


def per_user(
    hits: np.ndarray, relevant: np.ndarray, cutoffs: Sequence[int]
) -> dict[str, np.ndarray]:
    """Measure each user's metrics, from `hits` `[users, ranks]` and their held-out counts."""
    ranks = np.arange(1, hits.shape[1] + 1)
    result = {}
    for cutoff in cutoffs:
        top = hits[:, :cutoff]
        ideal_length = np.minimum(relevant, cutoff)
        ideal = np.cumsum(1 / np.log2(np.arange(ideal_length.max(initial=1)) + 2))
        result[f"recall@{cutoff}"] = top.sum(axis=1) / relevant
        result[f"precision@{cutoff}"] = top.sum(axis=1) / cutoff
        result[f"ndcg@{cutoff}"] = top @ (1 / np.log2(ranks[:cutoff] + 1)) / ideal[ideal_length - 1]
        result[f"hit_rate@{cutoff}"] = top.any(axis=1).astype(float)
        result[f"mrr@{cutoff}"] = (top / ranks[:cutoff]).max(axis=1, initial=0)
    top = hits[:, :MAP_CUTOFF]
    precisions = top * top.cumsum(axis=1) / ranks[:MAP_CUTOFF]
    result[f"map@{MAP_CUTOFF}"] = precisions.sum(axis=1) / np.minimum(relevant, MAP_CUTOFF)
    return result


def hits_in(rankings: np.ndarray, held_out: sp.csr_array) -> np.ndarray:
    """Mark the ranked items, `[users, ranks]`, that each user holds. -1 is padding."""
    stride = np.int64(held_out.shape[1] + 1)
    wanted = np.append(np.sort(pair_rows(held_out) * stride + held_out.indices), -2)
    ranked = np.arange(len(rankings))[:, None] * stride + rankings
    return wanted[np.searchsorted(wanted[:-1], ranked)] == ranked
