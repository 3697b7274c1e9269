"""The top k of inner products. The SavedModel has a twin."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sp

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
    """The k largest of each row of float32 `scores`, -inf aside. Ties go to the earlier column.

    A short list ends in `NOTHING` and -inf.
    """
    lists, count = scores.shape
    k = min(k, count)
    if not lists or not k:
        return np.zeros((lists, k), np.int64), np.zeros((lists, k), np.float32)
    # The k-th best of some groups' maxima is cheap to find, and few scores reach it.
    groups = min(count, max(4 * k, 512))
    maxima = scores[:, : count - count % groups].reshape(lists, -1, groups).max(axis=1)
    floor = np.maximum(np.partition(maxima, groups - k, axis=1)[:, -k], np.finfo(np.float32).min)
    owners, columns = np.divmod(np.flatnonzero(scores >= floor[:, None]), count)

    # One integer holds a score's order and its column, so a plain sort also settles ties.
    bits = (scores[owners, columns] + np.float32(0)).view(np.int32).astype(np.int64)
    descending = ~np.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    places = np.arange(len(owners)) - np.searchsorted(owners, np.arange(lists))[owners]
    keys = np.full((lists, max(places.max(initial=0) + 1, k)), np.iinfo(np.int64).max)
    keys[owners, places] = descending << 32 | columns
    keys.sort(axis=1)
    rows = keys[:, :k] & _LOW_HALF
    rows[rows == _LOW_HALF] = NOTHING
    found = scores[np.arange(lists)[:, None], rows]
    return rows, np.where(rows == NOTHING, np.float32(-np.inf), found)


def batches(lists: int, candidates: int) -> Iterator[slice]:
    """As many lists at a time as keeps their scores small."""
    size = max(_SCORES_AT_ONCE // max(candidates, 1), 32)
    return (slice(start, start + size) for start in range(0, max(lists, 1), size))


def leave_out(scores: np.ndarray, excluded: sp.csr_array, allowed: np.ndarray | None) -> np.ndarray:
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
    few, who = None, np.arange(len(queries)) if who is None else who
    if allowed is not None and 0 < 4 * np.count_nonzero(allowed) < len(allowed):
        few = np.flatnonzero(allowed)
        candidates, excluded, allowed = candidates[few], excluded[:, few], None
    parts = list(batches(len(queries), len(candidates)))
    found, room = [], np.empty((len(queries[parts[0]]), len(candidates)), np.float32)
    for part in parts:
        own = excluded if len(parts) == 1 else excluded[part]
        scores = np.matmul(queries[part], candidates.T, out=room[: own.shape[0]])
        if added:
            added.add_to(scores, who[part], few)
        found.append(best(leave_out(scores, own, allowed), k))
    rows, scores = (np.concatenate(own) for own in zip(*found, strict=True))
    return rows if few is None else np.where(rows == NOTHING, NOTHING, few[rows]), scores


def products_at(queries: np.ndarray, candidates: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`queries @ candidates.T` at each query's own `columns`, `[lists, k]`."""
    found = np.empty(columns.shape, np.float32)
    # A whole product does about this much more arithmetic than gathering, in the same time.
    if len(candidates) < 64 * columns.shape[1]:
        for part in batches(len(queries), len(candidates)):
            found[part] = np.take_along_axis(queries[part] @ candidates.T, columns[part], axis=1)
    else:
        size = max(_FLOATS_IN_CACHE // max(columns.shape[1] * queries.shape[1], 1), 1)
        for part in (slice(start, start + size) for start in range(0, len(queries), size)):
            found[part] = (candidates[columns[part]] @ queries[part, :, None])[..., 0]
    return found
