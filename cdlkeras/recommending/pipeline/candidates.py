"""The pipeline's second step: which items are scored, and the best of them."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.top_k import NOTHING, Ranked, best, top_k
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State

# From some ascending lists, a depth and a mask of the allowed items (None for all) to their best.
Rank = Callable[[np.ndarray, int, np.ndarray | None], Ranked]


class Search(Protocol):
    """`all_items`, or a way to much the same result. `left_out` has a row for each of the query."""

    def __call__(
        self,
        scores: Scores,
        users: np.ndarray,
        k: int,
        left_out: sp.csr_array,
        allowed: np.ndarray | None,
    ) -> Ranked: ...


def all_items(
    scores: Scores, users: np.ndarray, k: int, left_out: sp.csr_array, allowed: np.ndarray | None
) -> Ranked:
    """Score every allowed item for some users of a query, and find their best `k`."""
    ranked = scores.query.store.items.ranked.array
    vectors = scores.vectors
    if len(users) < len(vectors):
        vectors = vectors[users]
        left_out = left_out[users]
    return top_k(vectors, ranked, k, left_out, allowed, scores, users)


def by_draws(state: State, draws: np.ndarray) -> Search:
    """Make a search that scores every item by the posterior draw that each user was given."""

    def search(
        scores: Scores,
        users: np.ndarray,
        k: int,
        left_out: sp.csr_array,
        allowed: np.ndarray | None,
    ) -> Ranked:
        lists = Lists.empty(len(users), min(k, len(state.item_ids)))
        for draw in np.unique(draws[users]):
            places = np.flatnonzero(draws[users] == draw)
            some = users[places]
            items = state.drawn_items(slice(None), draw)
            vectors = scores.vectors_in(draw)[some]
            lists.fill(
                places, Lists(*top_k(vectors, items, k, left_out[some], allowed, scores, some))
            )
        return lists.rows, lists.scores

    return search


def given(items: np.ndarray, scores: np.ndarray) -> Rank:
    """Rank some ascending items for one list, by scores that are known."""

    def rank(lists: np.ndarray, depth: int, allowed: np.ndarray | None) -> Ranked:
        places = np.arange(len(items)) if allowed is None else np.flatnonzero(allowed[items])
        found, best_scores = best(scores[None, places].astype(np.float32), depth)
        return np.where(found == NOTHING, NOTHING, items[places[found]]), best_scores

    return rank
