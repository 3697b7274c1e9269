"""The one top-k routine behind `recommend`, evaluation and the SavedModel."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.graphs import Traced

NOTHING = -1  # fills a list that has fewer candidates than k
_SCORES_AT_ONCE = 1 << 23
_BLOCK = 64


def top_k(
    queries: tf.Tensor,
    candidates: tf.Tensor,
    k: tf.Tensor,
    excluded: tf.Tensor,
    allowed: tf.Tensor | None = None,
    by_blocks: bool = False,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Rank `[candidates, K]` by dot product with `[queries, K]`. Ties go to the earlier row.

    Args:
        queries: One vector a list.
        candidates: The vectors to rank.
        k: The length of each list.
        excluded: `[pairs, 2]` of (query, candidate) to leave out.
        allowed: `[candidates]`, false for those that no list may hold.
        by_blocks: A faster way to the same result, for k or more whole blocks of candidates.

    Returns:
        Candidate rows and scores, both `[queries, k]`. A short list ends in `NOTHING` and -inf.
    """
    scores = tf.matmul(queries, candidates, transpose_b=True)
    scores = tf.tensor_scatter_nd_update(scores, excluded, tf.fill(tf.shape(excluded)[:1], -np.inf))
    if allowed is not None:
        scores = tf.where(allowed, scores, -np.inf)
    found = tf.minimum(k, tf.shape(scores)[1])
    scores, rows = _best_by_blocks(scores, found) if by_blocks else tf.math.top_k(scores, found)
    padding = [[0, 0], [0, k - found]]
    rows = tf.pad(tf.where(scores > -np.inf, rows, NOTHING), padding, constant_values=NOTHING)
    return rows, tf.pad(scores, padding, constant_values=-np.inf)


def _best_by_blocks(scores: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The best k lie in the k blocks with the best maxima, and maxima are cheaper than a heap."""
    queries = tf.shape(scores)[0]
    blocks = tf.reshape(scores, [queries, -1, _BLOCK])
    chosen = tf.sort(tf.math.top_k(tf.reduce_max(blocks, axis=2), k).indices, axis=1)
    finalists = tf.reshape(tf.gather(blocks, chosen, batch_dims=1), [queries, -1])
    best, places = tf.math.top_k(finalists, k)
    return best, tf.gather(chosen, places // _BLOCK, batch_dims=1) * _BLOCK + places % _BLOCK


_traced_top_k = Traced(top_k)


def rank_in_batches(
    queries: tf.Tensor,
    candidates: tf.Tensor,
    k: int,
    excluded: sp.csr_array,
    allowed: np.ndarray | None = None,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """`top_k` in bounded memory. Yields which queries a batch holds, its rows and its scores."""
    count = candidates.shape[0]
    size = max(_SCORES_AT_ONCE // count, 32)
    length = tf.constant(min(k, count))
    by_blocks = queries.shape[0] > size and 4 * k * _BLOCK < count
    filler = np.arange(count, count + -count % _BLOCK * by_blocks)
    if len(filler):
        candidates = tf.pad(candidates, [[0, len(filler)], [0, 0]])
    mask = None if allowed is None else tf.constant(np.pad(allowed, (0, len(filler))))
    rank = None
    for start in range(0, queries.shape[0], size):
        batch = slice(start, start + size)
        own = excluded[batch]
        fillers = np.repeat(np.arange(own.shape[0]), len(filler)), np.tile(filler, own.shape[0])
        pairs = tf.constant(np.hstack([own.nonzero(), fillers]).T, tf.int64)
        arguments = (queries[batch], candidates, length, pairs, mask, by_blocks)
        rank = rank or _traced_top_k.graph_for(*arguments)
        rows, scores = rank(*arguments)
        yield batch, rows.numpy(), scores.numpy()
