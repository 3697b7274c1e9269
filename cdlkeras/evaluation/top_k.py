"""The top k of inner products. The SavedModel has a twin."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import blocks
from cdlkeras.data.splits import pair_rows

NOTHING = -1  # fills a list that has fewer candidates than k
_SCORES_AT_ONCE = 1 << 22
_FLOATS_IN_CACHE = 1 << 16
_LOW_HALF = (1 << 32) - 1
Ranked = tuple[np.ndarray, np.ndarray]  # candidate rows and their scores, both [lists, k]


class Added(Protocol):
    """Terms of the score that are no inner product."""

    def add_to(
        self, scores: np.ndarray, who: np.ndarray, only: np.ndarray | None = None
    ) -> None: ...


def best(scores: np.ndarray, k: int) -> Ranked:
    """Find the k largest of each row of float32 `scores`, -inf aside. Ties go to the earlier.

    A short list ends in `NOTHING` and -inf.
    """
    list_count, column_count = scores.shape
    k = min(k, column_count)
    if not list_count or not k:
        return np.zeros((list_count, k), np.int64), np.zeros((list_count, k), np.float32)
    is_contender = scores >= _floor_of_best(scores, k)[:, None]
    lists, columns = np.divmod(np.flatnonzero(is_contender), column_count)

    # One integer holds a score's order and its column, so a plain sort also settles ties.
    places = np.arange(len(lists)) - np.searchsorted(lists, np.arange(list_count))[lists]
    width = max(places.max(initial=0) + 1, k)
    keys = np.full((list_count, width), np.iinfo(np.int64).max)
    keys[lists, places] = _descending_integers(scores[lists, columns]) << 32 | columns
    keys.sort(axis=1)

    rows = keys[:, :k] & _LOW_HALF
    rows[rows == _LOW_HALF] = NOTHING
    best_scores = scores[np.arange(list_count)[:, None], rows]
    return rows, np.where(rows == NOTHING, np.float32(-np.inf), best_scores)


def _floor_of_best(scores: np.ndarray, k: int) -> np.ndarray:
    """Find for each row a score that the best k reach, and few others: the k-th group maximum."""
    list_count, column_count = scores.shape
    groups = min(column_count, max(4 * k, 512))
    in_whole_groups = scores[:, : column_count - column_count % groups]
    maxima = in_whole_groups.reshape(list_count, -1, groups).max(axis=1)
    kth_best = np.partition(maxima, groups - k, axis=1)[:, -k]
    return np.maximum(kth_best, np.finfo(np.float32).min)


def _descending_integers(scores: np.ndarray) -> np.ndarray:
    """Map float32 to integers in the opposite order. Adding 0 makes -0 and 0 the same."""
    bits = (scores + np.float32(0)).view(np.int32).astype(np.int64)
    return ~np.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


def batches(lists: int, candidates: int) -> Iterator[slice]:
    """Cut the lists into batches whose scores take little memory. There is at least one."""
    return blocks(max(lists, 1), max(_SCORES_AT_ONCE // max(candidates, 1), 32))


def leave_out(scores: np.ndarray, excluded: sp.csr_array, allowed: np.ndarray | None) -> np.ndarray:
    """Set to -inf, in place, the `excluded` pairs and the columns that are not `allowed`."""
    scores[pair_rows(excluded), excluded.indices] = -np.inf
    if allowed is not None:
        np.copyto(scores, -np.inf, where=~allowed)
    return scores


def top_k(
    queries: np.ndarray,
    candidates: np.ndarray,
    k: int,
    excluded: sp.csr_array,
    allowed: np.ndarray | None = None,
    added: Added | None = None,
    who: np.ndarray | None = None,
) -> Ranked:
    """Rank `[candidates, K]` by dot product with `[lists, K]`, in bounded memory.

    Args:
        queries: One vector a list.
        candidates: The vectors to rank.
        k: The length of each list.
        excluded: `[lists, candidates]`, with an entry for each pair to leave out.
        allowed: `[candidates]`, false for those that no list may hold.
        added: What is added to the products.
        who: Which of its users the lists are, if not all.
    """
    if who is None:
        who = np.arange(len(queries))
    subset = None  # where few candidates are allowed, only those are scored
    if allowed is not None and 4 * np.count_nonzero(allowed) < len(allowed):
        subset = np.flatnonzero(allowed)
        if not len(subset):
            return best(np.zeros((len(queries), 0), np.float32), k)
        candidates = candidates[subset]
        excluded = excluded[:, subset]
        allowed = None

    parts = list(batches(len(queries), len(candidates)))
    room = np.empty((len(queries[parts[0]]), len(candidates)), np.float32)
    ranked_parts = []
    for part in parts:
        excluded_here = excluded if len(parts) == 1 else excluded[part]
        scores = room[: excluded_here.shape[0]]
        if queries[part].any():
            np.matmul(queries[part], candidates.T, out=scores)
        else:  # as for new users
            scores.fill(0)
        if added:
            added.add_to(scores, who[part], subset)
        ranked_parts.append(best(leave_out(scores, excluded_here, allowed), k))
    rows = np.concatenate([rows for rows, _ in ranked_parts])
    scores = np.concatenate([scores for _, scores in ranked_parts])
    if subset is not None:
        rows = np.where(rows == NOTHING, NOTHING, subset[rows])
    return rows, scores


def products_at(queries: np.ndarray, candidates: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute `queries @ candidates.T` at each query's own `columns`, `[lists, k]`."""
    products = np.empty(columns.shape, np.float32)
    # A whole product does about this much more arithmetic than gathering, in the same time.
    if len(candidates) < 64 * columns.shape[1]:
        for part in batches(len(queries), len(candidates)):
            products[part] = np.take_along_axis(queries[part] @ candidates.T, columns[part], axis=1)
    else:
        size = max(_FLOATS_IN_CACHE // max(columns.shape[1] * queries.shape[1], 1), 1)
        for part in blocks(len(queries), size):
            products[part] = (candidates[columns[part]] @ queries[part, :, None])[..., 0]
    return products
