"""Simple recommenders that any model should beat."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.ranking import batches, best, leave_out

Scorer = Callable[[sp.csr_array], np.ndarray]  # some users' likes -> their scores, [users, items]


def same_for_all(scores: np.ndarray) -> Scorer:
    return lambda likes: np.tile(scores.astype(np.float32), (likes.shape[0], 1))


def text_cosine(tfidf: sp.csr_array) -> Scorer:
    words = tfidf.T.tocsr()
    return lambda likes: (likes @ tfidf @ words).toarray()


def ranking(
    scorer: Scorer, likes: sp.csr_array, seen: sp.csr_array, k: int, allowed: np.ndarray | None
) -> Callable[[slice], np.ndarray]:
    """A function from some rows of `likes` to their lists."""

    def rank(part: slice) -> np.ndarray:
        own, left_out = likes[part], seen[part]
        return np.concatenate(
            [
                best(
                    leave_out(
                        np.ascontiguousarray(scorer(own[few]), np.float32), left_out[few], allowed
                    ),
                    k,
                )[0]
                for few in batches(*own.shape)
            ]
        )

    return rank
