"""Ranks items for users, for visitors and beside other items. The caller holds the lock."""

from functools import cache, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import blocks
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.data.text.embedding_cache import unit
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best, leave_out, products_at, top_k
from cdlkeras.recommending.cart import cart_scores
from cdlkeras.recommending.request import Request
from cdlkeras.recommending.results import LikelyUser, Lists, SimilarUser
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring.additions import Additions

_FLOATS_AT_ONCE = 1 << 23


class Search(Protocol):
    """`top_k` over the items, or a way to much the same result."""

    def __call__(
        self,
        queries: np.ndarray,
        candidates: np.ndarray,
        k: int,
        excluded: sp.csr_array,
        allowed: np.ndarray | None = None,
        added: Additions | None = None,
    ) -> Ranked: ...


def for_users(
    state: State,
    rows: np.ndarray,
    request: Request,
    fallback: bool,
    search: Search,
    thompson: np.random.Generator | None,
    denied: sp.csr_array | None = None,
    tastes: Tastes | None = None,
) -> Lists:
    """Rank for users by their rows.

    Args:
        state: The model.
        rows: -1 is an unknown user, who gets the fallback or nothing.
        request: The length and the controls.
        fallback: Whether users without likes get the popular items.
        search: Finds the best items.
        thompson: Picks a posterior draw for each user, if given.
        denied: Further items to leave out of each list, `[users, items]`.
        tastes: Those of all `rows`, if the caller has them and every user has a like.
    """
    allowed = request.allowed(state)
    is_known = rows >= 0
    has_no_likes = state.users.without_likes(rows)
    length = min(request.k, len(state.item_ids))
    lists = Lists.empty(len(rows), length, with_stds=state.draws > 0)

    def denied_to(places: np.ndarray) -> sp.csr_array | None:
        return denied if denied is None or len(places) == len(rows) else denied[places]

    personal = np.flatnonzero(~has_no_likes if fallback else is_known)
    if len(personal):
        tastes = tastes or Tastes.known(state, rows[personal])
        ranked = for_tastes(state, tastes, request, allowed, search, thompson, denied_to(personal))
        lists.fill(personal, ranked)
    if fallback and has_no_likes.any():
        others = np.flatnonzero(has_no_likes)
        # Without likes, a history holds only dislikes. Row 0 stands in for an unknown user.
        disliked = state.history_of(np.maximum(rows[others], 0)).pairs
        disliked = keep_pairs(disliked, is_known[others][pair_rows(disliked)])
        left_out = _union(disliked, denied_to(others))
        lists.fill(others, popular(state, left_out, request, allowed))
    return lists


def for_tastes(
    state: State,
    tastes: Tastes,
    request: Request,
    allowed: np.ndarray | None,
    search: Search = top_k,
    thompson: np.random.Generator | None = None,
    denied: sp.csr_array | None = None,
) -> Lists:
    """Rank for users or visitors whose tastes are at hand. See `for_users`."""
    left_out = _union(tastes.left_out(request.controls["include_seen"]), denied)
    draws = None if thompson is None else thompson.integers(state.draws, size=len(tastes.users))

    items = state.ranked.array
    added = tastes.additions_for(request)

    @cache
    def all_scores() -> np.ndarray:
        scores = np.matmul(tastes.vectors(), items.T, dtype=np.float32, order="C")
        if added:
            added.add_to(scores, np.arange(len(scores)))
        return leave_out(scores, left_out, None)

    # Rules may rank several times, which need not score again if all scores fit at once.
    keeps_scores = (
        request.ranks_often and search is top_k and len(tastes.users) * len(items) < _FLOATS_AT_ONCE
    )

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        if draws is not None:
            return _rank_by_draws(state, tastes, draws, depth, left_out, allowed, added)
        if keeps_scores:
            return _best_allowed(all_scores(), allowed, depth)
        return search(tastes.vectors(), items, depth, left_out, allowed, added)

    rows, scores = request.arranged(state, rank, allowed)
    return Lists(rows, scores, _posterior_stds(state, tastes, rows))


def _best_allowed(scores: np.ndarray, allowed: np.ndarray | None, depth: int) -> Ranked:
    """Rank the allowed columns of `[lists, items]`, which is left as it is."""
    if allowed is None:
        return best(scores, depth)
    columns = np.flatnonzero(allowed)
    if not len(columns):
        return best(np.full_like(scores, -np.inf), depth)
    places, best_scores = best(scores.take(columns, axis=1), depth)
    return np.where(places == NOTHING, NOTHING, columns[places]), best_scores


def _rank_by_draws(
    state: State,
    tastes: Tastes,
    draws: np.ndarray,
    depth: int,
    left_out: sp.csr_array,
    allowed: np.ndarray | None,
    added: Additions | None,
) -> Ranked:
    """Rank for each user by the posterior draw that they were given."""
    lists = Lists.empty(len(draws), min(depth, len(state.item_ids)))
    for draw in np.unique(draws):
        users = np.flatnonzero(draws == draw)
        queries = tastes.vectors(draw)[users]
        items = state.drawn_items(slice(None), draw)
        ranked = top_k(queries, items, depth, left_out[users], allowed, added, users)
        lists.fill(users, Lists(*ranked))
    return lists.rows, lists.scores


def _union(pairs: sp.csr_array, others: sp.csr_array | None) -> sp.csr_array:
    """Make a matrix with an entry wherever either has one, even a stored zero."""
    if others is None:
        return pairs
    return sp.csr_array((np.ones(pairs.nnz), pairs.indices, pairs.indptr), pairs.shape) + others


def _posterior_stds(state: State, tastes: Tastes, rows: np.ndarray) -> np.ndarray | None:
    """Measure the spread over the draws, if any, of each user's scores for their item `rows`."""
    if not state.draws:
        return None
    items, places = np.unique(np.maximum(rows, 0), return_inverse=True)
    places = places.reshape(rows.shape)
    sums = np.zeros(rows.shape)
    squares = np.zeros(rows.shape)
    for draw in range(state.draws):
        scores = products_at(tastes.vectors(draw), state.drawn_items(items, draw), places)
        sums += scores
        squares += np.square(scores, dtype=np.float64)
    variances = (squares - sums**2 / state.draws) / (state.draws - 1)
    return np.sqrt(variances.clip(0)).astype(np.float32)


def popular(
    state: State, left_out: sp.csr_array, request: Request, allowed: np.ndarray | None
) -> Lists:
    """Rank by the number of likes, with one list for each row of `left_out`."""
    counts = state.popularity.array.clip(0).astype(np.float32)
    cart = request.cart(state)
    if len(cart):  # what goes with it comes first
        items, gains = cart_scores(state, cart)
        counts[items] = (counts.max() + 1) * (1 + gains)
    counts = request.boosted(state, counts)[:, None]
    everyone = np.ones((left_out.shape[0], 1), np.float32)

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        return top_k(everyone, counts, depth, left_out, allowed)

    return Lists(*request.arranged(state, rank, allowed))


def among(
    state: State,
    tastes: Tastes,
    candidates: np.ndarray,
    request: Request,
    allowed: np.ndarray | None,
) -> Lists:
    """Rank distinct, sorted candidates for one user, at a cost that only they decide."""
    left_out = tastes.left_out(request.controls["include_seen"]).indices
    candidates = np.setdiff1d(candidates, left_out, assume_unique=True)
    scores = tastes.scores(np.zeros_like(candidates), candidates, request)

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        allowed_scores = scores
        if allowed is not None:
            allowed_scores = np.where(allowed[candidates], scores, np.float32(-np.inf))
        places, best_scores = best(allowed_scores[None], depth)
        return np.where(places == NOTHING, NOTHING, candidates[places]), best_scores

    rows, listed_scores = request.arranged(state, rank, allowed)
    return Lists(rows, listed_scores, _posterior_stds(state, tastes, rows))


def nearest(state: State, query: np.ndarray, itself: list[int], request: Request) -> Lists:
    """Rank the items by their cosine with `query`. An item with no vector is like nothing."""
    lengths = state.lengths.array
    lifts = state.lift * state.log_counts.array  # which `likeness` takes off the last factor
    products = state.items.array @ query - lifts * query[-1]
    cosines = products / np.maximum(lengths * np.linalg.norm(query), np.float32(1e-12))
    cosines = request.boosted(state, cosines)
    cosines[lengths == 0] = -np.inf
    cosines[itself] = -np.inf
    return _by_scores(state, cosines, request)


def beside_cart(state: State, request: Request) -> Lists:
    """Rank the items that go with the request's cart. No other is listed, unless it is pinned."""
    items, gains = cart_scores(state, request.cart(state))
    scores = np.zeros(len(state.item_ids), np.float32)
    scores[items] = gains
    is_candidate = scores > 0
    is_candidate[list(request.pins(state))] = True
    boosted = request.boosted(state, scores, among=items)
    return _by_scores(state, np.where(is_candidate, boosted, np.float32(-np.inf)), request)


def _by_scores(state: State, scores: np.ndarray, request: Request) -> Lists:
    rank = partial(_best_allowed, scores.astype(np.float32)[None])
    return Lists(*request.arranged(state, rank, request.allowed(state)))


def similar_users(state: State, user: int, k: int) -> list[SimilarUser]:
    """Rank the other users who have a like, by the cosine of their vector with one user's."""
    query = unit(state.user_vectors(np.array([user]))[0])[0]
    cosines = np.full(len(state.user_ids), -np.inf, np.float32)
    for block in blocks(len(cosines), max(_FLOATS_AT_ONCE // len(query), 1)):
        rows = np.arange(len(cosines))[block]
        rows = rows[~state.users.without_likes(rows) & (rows != user)]
        cosines[rows] = unit(state.user_vectors(rows)[0]) @ query
    best_rows, best_cosines = (values[0].tolist() for values in best(cosines[None], k))
    return [
        SimilarUser(state.user_ids[row], cosine)
        for row, cosine in zip(best_rows, best_cosines, strict=True)
        if row != NOTHING
    ]


def likely_users(state: State, item: int, k: int) -> list[LikelyUser]:
    """Rank the users who have a like, and have not seen the item, by their score for it."""
    user_count = len(state.user_ids)
    scores = np.full((1, user_count), -np.inf, np.float32)
    for block in blocks(user_count, max(_FLOATS_AT_ONCE // state.items.array.shape[1], 1)):
        rows = np.arange(user_count)[block]
        tastes = Tastes.known(state, rows)
        pairs = tastes.history.pairs
        is_candidate = tastes.have_likes()
        is_candidate[pair_rows(pairs)[pairs.indices == item]] = False
        places = np.flatnonzero(is_candidate)
        scores[0, rows[places]] = tastes.scores(places, np.full_like(places, item), Request(1))
    best_rows, best_scores = best(scores, k)
    return [
        LikelyUser(state.user_ids[row], score)
        for row, score in zip(best_rows[0].tolist(), best_scores[0].tolist(), strict=True)
        if row != NOTHING
    ]


def scores_of(state: State, users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Score pairs of user and item rows. Where either is -1, the score is NaN."""
    scores = np.full(len(users), np.nan, np.float32)
    known_pairs = np.flatnonzero((users >= 0) & (items >= 0))
    block_count = 1 + len(known_pairs) * state.items.array.shape[1] // _FLOATS_AT_ONCE
    for block in np.array_split(known_pairs, block_count):
        distinct_users, places = np.unique(users[block], return_inverse=True)
        scores[block] = Tastes.known(state, distinct_users).scores(places, items[block])
    return scores
