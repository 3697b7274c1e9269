"""Questions whose answer is no list of items: users who are alike, and the scores of pairs."""

import numpy as np

from cdlkeras.data.blocks import blocks
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.text.embedding_cache import unit
from cdlkeras.evaluation.top_k import NOTHING, best
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.results import LikelyUser, SimilarUser
from cdlkeras.recommending.state import State

_FLOATS_AT_ONCE = 1 << 23


def similar_users(state: State, user: int, k: int) -> list[SimilarUser]:
    """Rank the other users with a like or a code, by the cosine of their vector with one user's."""
    query = unit(state.user_vectors(np.array([user]))[0])[0]
    cosines = np.full(len(state.user_ids), -np.inf, np.float32)
    for block in blocks(len(cosines), max(_FLOATS_AT_ONCE // len(query), 1)):
        rows = np.arange(len(cosines))[block]
        rows = rows[~state.are_strangers(rows) & (rows != user)]
        cosines[rows] = unit(state.user_vectors(rows)[0]) @ query
    best_rows, best_cosines = (values[0].tolist() for values in best(cosines[None], k))
    return [
        SimilarUser(state.user_ids[row], cosine)
        for row, cosine in zip(best_rows, best_cosines, strict=True)
        if row != NOTHING
    ]


def likely_users(state: State, item: int, k: int) -> list[LikelyUser]:
    """Rank the users with a like or a code who have not seen the item, by their score for it."""
    user_count = len(state.user_ids)
    scores = np.full((1, user_count), -np.inf, np.float32)
    for block in blocks(user_count, max(_FLOATS_AT_ONCE // state.items.width, 1)):
        rows = np.arange(user_count)[block]
        of_users = queries.of_users(state, rows)
        pairs = of_users.query.history.pairs
        is_candidate = ~state.are_strangers(rows)
        is_candidate[pair_rows(pairs)[pairs.indices == item]] = False
        places = np.flatnonzero(is_candidate)
        scores[0, rows[places]] = of_users.at(places, np.full_like(places, item))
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
    block_count = 1 + len(known_pairs) * state.items.width // _FLOATS_AT_ONCE
    for block in np.array_split(known_pairs, block_count):
        distinct_users, places = np.unique(users[block], return_inverse=True)
        of_users = queries.of_users(state, distinct_users, Request(1, include_seen=True))
        scores[block] = of_users.at(places, items[block])
    return scores
