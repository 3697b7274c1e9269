"""Simple recommenders that any model should beat."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.top_k import batches, best, leave_out

Scorer = Callable[[sp.csr_array], np.ndarray]  # some users' likes -> their scores, [users, items]


def same_for_all(scores: np.ndarray) -> Scorer:
    """Give every user the same scores, such as the items' numbers of likes."""
    return lambda likes: np.tile(scores.astype(np.float32), (likes.shape[0], 1))


def text_cosine(tfidf: sp.csr_array) -> Scorer:
    """Score an item by the sum of its cosines with the user's likes."""
    words = tfidf.T.tocsr()
    return lambda likes: (likes @ tfidf @ words).toarray()


def ranking(
    scorer: Scorer, likes: sp.csr_array, seen: sp.csr_array, k: int, allowed: np.ndarray | None
) -> Callable[[slice], np.ndarray]:
    """Make a function from some rows of `likes` to their lists."""

    def rank(users: slice) -> np.ndarray:
        their_likes = likes[users]
        their_seen = seen[users]
        lists = []
        for batch in batches(*their_likes.shape):
            scores = np.ascontiguousarray(scorer(their_likes[batch]), np.float32)
            rows, _ = best(leave_out(scores, their_seen[batch], allowed), k)
            lists.append(rows)
        return np.concatenate(lists)

    return rank
