"""The whole pipeline, for each kind of list. The caller holds the lock.

`for_query` is the heart of it. The other functions differ in where their scores come from.
"""

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation.top_k import Ranked, products_at, top_k
from cdlkeras.features import carts
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.pipeline import candidates, queries
from cdlkeras.recommending.pipeline.candidates import Search, all_items
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.reranking import reranked
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State


def for_query(
    state: State,
    scores: Scores,
    request: Request,
    search: Search = all_items,
    denied: sp.csr_array | None = None,
) -> Lists:
    """Rank for a query's users. `denied` has further items to leave out, `[users, items]`."""
    left_out = _union(scores.query.left_out(), denied)

    def rank(users: np.ndarray, depth: int, allowed: np.ndarray | None) -> Ranked:
        return search(scores, users, depth, left_out, allowed)

    lists = reranked(state, request, rank, len(scores.query))
    return lists._replace(stds=_posterior_stds(state, scores, lists.rows))


def for_users(
    state: State,
    rows: np.ndarray,
    request: Request,
    fallback: bool = False,
    search: Search = all_items,
    thompson: np.random.Generator | None = None,
    denied: sp.csr_array | None = None,
    scores: Scores | None = None,
) -> Lists:
    """Rank for users by their rows.

    Args:
        state: The model.
        rows: -1 is an unknown user, who gets the fallback or nothing.
        request: The length and the controls.
        fallback: Whether users with neither a like nor a code get the list for new users.
        search: Finds the best items.
        thompson: Picks a posterior draw for each user, if given.
        denied: Further items to leave out of each list, `[users, items]`.
        scores: Those of all `rows`, if the caller has them and none gets the fallback.
    """
    request.allowed(state)  # so that an unknown tag shows, whoever the users are
    is_stranger = state.are_strangers(rows)
    length = min(request.k, len(state.item_ids))
    lists = Lists.empty(len(rows), length, with_stds=state.draws > 0)

    def denied_to(places: np.ndarray) -> sp.csr_array | None:
        return denied if denied is None or len(places) == len(rows) else denied[places]

    personal = np.flatnonzero(~is_stranger if fallback else rows >= 0)
    if len(personal):
        scores = scores or queries.of_users(state, rows[personal], request)
        if thompson:
            search = candidates.by_draws(state, thompson.integers(state.draws, size=len(personal)))
        lists.fill(personal, for_query(state, scores, request, search, denied_to(personal)))
    if fallback and is_stranger.any():
        others = np.flatnonzero(is_stranger)
        left_out = _union(_seen(state, rows[others], request), denied_to(others))
        lists.fill(others, _for_new_users(state, request, left_out))
    return lists


def most_liked(
    state: State, rows: np.ndarray, request: Request, denied: sp.csr_array | None = None
) -> Lists:
    """Give users the plain popular list, less what they have seen. Nothing in it is learned."""
    return _by_counts(
        state, _like_counts(state), request, _union(_seen(state, rows, request), denied)
    )


def _seen(state: State, rows: np.ndarray, request: Request) -> sp.csr_array:
    """Gather what of their histories some users' lists leave out. A row of -1 has nothing."""
    known = np.flatnonzero(rows >= 0)
    pairs = state.history_of(rows[known]).pairs
    if request.controls["include_seen"]:
        pairs = keep_pairs(pairs, pairs.data == 0)
    cells = (known[pair_rows(pairs)], pairs.indices)
    return sp.csr_array((np.ones(pairs.nnz), cells), (len(rows), len(state.item_ids)))


def _union(pairs: sp.csr_array, others: sp.csr_array | None) -> sp.csr_array:
    """Make a matrix with an entry wherever either has one, even a stored zero."""
    if others is None:
        return pairs
    return sp.csr_array((np.ones(pairs.nnz), pairs.indices, pairs.indptr), pairs.shape) + others


def _for_new_users(state: State, request: Request, left_out: sp.csr_array) -> Lists:
    """Make one list for each row of `left_out`: a learned one, or else by the number of likes."""
    if state.ranker.serves_new_users:
        scores = queries.of_new_users(state, left_out.shape[0], request)
        return for_query(state, scores, request, denied=left_out)

    counts = _like_counts(state)
    cart = request.cart(state)
    if len(cart):  # what goes with it comes first
        items, gains = _cart_gains(state, cart)
        counts[items] = (counts.max() + 1) * (1 + gains)
    return _by_counts(state, counts, request, left_out)


def _like_counts(state: State) -> np.ndarray:
    return state.popularity.array.clip(0).astype(np.float32)


def _by_counts(state: State, counts: np.ndarray, request: Request, left_out: sp.csr_array) -> Lists:
    counts = request.boosted(state, counts)[:, None]

    def rank(users: np.ndarray, depth: int, allowed: np.ndarray | None) -> Ranked:
        return top_k(np.ones((len(users), 1), np.float32), counts, depth, left_out[users], allowed)

    return reranked(state, request, rank, left_out.shape[0])


def _posterior_stds(state: State, scores: Scores, rows: np.ndarray) -> np.ndarray | None:
    """Measure the spread over the draws, if any, of each user's scores for their item `rows`."""
    if not state.draws or scores.query.draws is None:
        return None
    items, places = np.unique(np.maximum(rows, 0), return_inverse=True)
    places = places.reshape(rows.shape)
    sums = np.zeros(rows.shape)
    squares = np.zeros(rows.shape)
    for draw in range(state.draws):
        products = products_at(scores.vectors_in(draw), state.drawn_items(items, draw), places)
        sums += products
        squares += np.square(products, dtype=np.float64)
    variances = (squares - sums**2 / state.draws) / (state.draws - 1)
    return np.sqrt(variances.clip(0)).astype(np.float32)


def among(state: State, user: int, items: np.ndarray, request: Request) -> Lists:
    """Rank distinct, sorted items for one user, at a cost that only they decide."""
    scores = queries.of_users(state, np.array([user]), request)
    items = np.setdiff1d(items, scores.query.left_out().indices, assume_unique=True)
    lists = reranked(state, request, candidates.given(items, scores.of_items(items)[0]), 1)
    return lists._replace(stds=_posterior_stds(state, scores, lists.rows))


def nearest(state: State, query: np.ndarray, left_out: list[int], request: Request) -> Lists:
    """Rank the items by their cosine with `query`. An item with no vector is like nothing."""
    items = state.items
    lengths = items.lengths.array
    lifts = items.lift * items.log_counts.array  # which `likeness` takes off the last factor
    products = items.factors.array @ query - lifts * query[-1]
    cosines = products / np.maximum(lengths * np.linalg.norm(query), np.float32(1e-12))
    cosines = request.boosted(state, cosines)
    is_candidate = lengths > 0
    is_candidate[left_out] = False
    return _by_scores(state, cosines, is_candidate, request)


def beside_cart(state: State, request: Request) -> Lists:
    """Rank the items that go with the request's cart. No other is listed, unless it is pinned."""
    items, gains = _cart_gains(state, request.cart(state))
    scores = np.zeros(len(state.item_ids), np.float32)
    scores[items] = gains
    is_candidate = np.zeros(len(scores), bool)
    is_candidate[[*items, *request.pins(state)]] = True
    return _by_scores(state, request.boosted(state, scores, among=items), is_candidate, request)


def _cart_gains(state: State, cart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the items that go with a cart for anyone, and what each gains in the unit of a bias."""
    companions = carts.companions_of(state.store, cart)
    weights = state.ranker.weights_for(queries.of_new_users(state, 1).query)
    gains = sum(weights.get(one, 0) * one.value(companions) for one in carts.OF_ANYONES_ORDERS)
    return companions.items, np.asarray(gains, np.float32)


def _by_scores(
    state: State, scores: np.ndarray, is_candidate: np.ndarray, request: Request
) -> Lists:
    items = np.flatnonzero(is_candidate)
    return reranked(state, request, candidates.given(items, scores[items]), list_count=1)
