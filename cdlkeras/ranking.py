"""The one top-k routine behind `recommend`, evaluation and the SavedModel."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.graphs import Traced

NOTHING = -1  # fills a list that has fewer candidates than k
_SCORES_AT_ONCE = 1 << 23


def top_k(
    queries: tf.Tensor,
    candidates: tf.Tensor,
    k: tf.Tensor,
    excluded: tf.Tensor,
    allowed: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Rank `[candidates, K]` by dot product with `[queries, K]`. Ties go to the earlier row.

    Args:
        queries: One vector a list.
        candidates: The vectors to rank.
        k: The length of each list.
        excluded: `[pairs, 2]` of (query, candidate) to leave out.
        allowed: `[candidates]`, false for those that no list may hold.

    Returns:
        Candidate rows and scores, both `[queries, k]`. A short list ends in `NOTHING` and -inf.
    """
    scores = tf.matmul(queries, candidates, transpose_b=True)
    scores = tf.tensor_scatter_nd_update(scores, excluded, tf.fill(tf.shape(excluded)[:1], -np.inf))
    if allowed is not None:
        scores = tf.where(allowed, scores, -np.inf)
    found = tf.minimum(k, tf.shape(scores)[1])
    scores, rows = tf.math.top_k(scores, found)
    padding = [[0, 0], [0, k - found]]
    rows = tf.pad(tf.where(scores > -np.inf, rows, NOTHING), padding, constant_values=NOTHING)
    return rows, tf.pad(scores, padding, constant_values=-np.inf)


_traced_top_k = Traced(top_k)


def rank_in_batches(
    queries: tf.Tensor,
    candidates: tf.Tensor,
    k: int,
    excluded: sp.csr_array,
    allowed: np.ndarray | None = None,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """`top_k` in bounded memory. Yields which queries a batch holds, its rows and its scores."""
    size = max(_SCORES_AT_ONCE // candidates.shape[0], 16)
    length = tf.constant(min(k, candidates.shape[0]))
    mask = None if allowed is None else tf.constant(allowed)
    for start in range(0, queries.shape[0], size):
        batch = slice(start, start + size)
        pairs = tf.constant(np.column_stack(excluded[batch].nonzero()), tf.int64)
        rows, scores = _traced_top_k(queries[batch], candidates, length, pairs, mask)
        yield batch, rows.numpy(), scores.numpy()
