"""The pipeline's first step: from who asks to their query, and the ranker's scores for it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.times import UNDATED
from cdlkeras.features.query import Query
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.state import State

_PLAIN = Request(1)


def of_users(state: State, rows: np.ndarray, request: Request = _PLAIN) -> Scores:
    """Ask for known users."""
    users, draws = state.user_vectors(rows)
    occasions = partial(state.users.occasions_of, rows, len(state.item_ids))
    codes = state.user_codes(rows)
    return _scores(state, state.history_of(rows), users, draws, request, codes, occasions)


def of_visitor(
    state: State, liked: np.ndarray, request: Request = _PLAIN, code: np.ndarray | None = None
) -> Scores:
    """Ask for someone who has just liked these items in turn. One that comes again counts once."""
    items, places = np.unique(np.array(liked, np.int32), return_index=True)
    weights = np.ones(len(items), np.float32)
    pairs = sp.csr_array((weights, items, [0, len(items)]), shape=(1, len(state.item_ids)))
    history = History(pairs, UNDATED + places, np.ones(len(items), bool))
    codes = None if code is None else code[None]
    return _scores(state, history, *state.solve(history, codes), request, codes)


def of_new_users(state: State, count: int, request: Request = _PLAIN) -> Scores:
    """Ask for users who have no like."""
    nothing = sp.csr_array((count, len(state.item_ids)), dtype=np.float32)
    history = History(nothing, np.zeros(0), np.zeros(0, bool))
    users = np.zeros((count, state.items.width), np.float32)
    return _scores(state, history, users, None, request)


def _scores(
    state: State,
    history: History,
    users: np.ndarray,
    draws: np.ndarray | None,
    request: Request,
    codes: np.ndarray | None = None,
    occasions: Callable[[], Occasions] | None = None,
) -> Scores:
    cart = request.cart(state)
    query = Query(
        state.store,
        history,
        users,
        codes=codes,
        draws=draws,
        carts=[cart] * len(users) if len(cart) else [],
        include_seen=request.controls["include_seen"],
        occasions=occasions,
    )
    return Scores(state.ranker, query, state.item_scores.table(), request.boosts(state))
