"""Ranks items for users, for visitors and beside other items. The caller holds the lock."""

from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best, leave_out, products_at, top_k
from cdlkeras.recommending.controls import Request
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes, one_history
from cdlkeras.scoring.live import Additions

_FLOATS_AT_ONCE = 1 << 23


class Recommendation(NamedTuple):
    """An item in a list. `std` is the score's posterior standard deviation, after sampling."""

    item_id: str
    score: float
    title: str = ""
    std: float | None = None


class LikelyUser(NamedTuple):
    user_id: str
    score: float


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


class Lists(NamedTuple):
    """Item rows with their scores and standard deviations, each `[lists, k]`."""

    rows: np.ndarray
    scores: np.ndarray
    stds: np.ndarray | None = None

    def named(self, state: State) -> list[list[Recommendation]]:
        real = self.rows != NOTHING
        found, titles = self.rows[real].tolist(), state.catalogue.titles
        stds = [None] * len(found)
        if self.stds is not None:
            stds = [std if std == std else None for std in self.stds[real].tolist()]
        columns = (
            state.item_ids.take(found),
            self.scores[real].tolist(),
            [titles[r] for r in found],
        )
        flat = list(map(Recommendation._make, zip(*columns, stds, strict=True)))
        ends = np.cumsum(real.sum(axis=1)).tolist()
        return [flat[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def table(self, state: State, users: list[str], offset: int) -> pa.Table:
        """A row for each entry. Each text is held once, however many lists have it."""
        owners, places = np.nonzero(self.rows != NOTHING)
        rows, used = self.rows[owners, places], np.zeros(len(state.item_ids), bool)
        used[rows] = True
        items, codes = np.flatnonzero(used).tolist(), (np.cumsum(used) - 1)[rows]

        def texts(codes: np.ndarray, values: list[str]) -> pa.Array:
            encoded = pa.array([value.encode(errors="replace") for value in values], pa.string())
            return pa.DictionaryArray.from_arrays(codes.astype(np.int32), encoded)

        columns = {
            "user_id": texts(owners, users),
            "rank": (places + 1 + offset).astype(np.int32),
            "item_id": texts(codes, state.item_ids.take(items)),
            "score": self.scores[owners, places],
        }
        if self.stds is not None:
            columns["std"] = pa.array(self.stds[owners, places], from_pandas=True)
        titles = [state.catalogue.titles[row] for row in items]
        return pa.table(columns | {"title": texts(codes, titles)})


def for_tastes(
    state: State,
    tastes: Tastes,
    request: Request,
    allowed: np.ndarray | None,
    search: Search = top_k,
    thompson: np.random.Generator | None = None,
    denied: sp.csr_array | None = None,
) -> Lists:
    left_out, count = _union(tastes.left_out(request.include_seen), denied), len(tastes.users)
    picks = None if thompson is None else thompson.integers(state.draws, size=count)

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        if picks is None:
            return search(
                tastes.vectors(), state.ranked.array, depth, left_out, allowed, tastes.additions
            )
        found = empty(count, min(depth, len(state.item_ids)))
        for draw in np.unique(picks):
            who = np.flatnonzero(picks == draw)
            sides = tastes.vectors(draw)[who], state.drawn_items(slice(None), draw)
            fill(
                found,
                who,
                Lists(*top_k(*sides, depth, left_out[who], allowed, tastes.additions, who)),
            )
        return found.rows, found.scores

    rows, scores = request.arranged(state, rank, allowed)
    return Lists(rows, scores, _stds(state, tastes, rows) if state.draws else None)


def _union(pairs: sp.csr_array, others: sp.csr_array | None) -> sp.csr_array:
    if others is None:
        return pairs
    return sp.csr_array((np.ones(pairs.nnz), pairs.indices, pairs.indptr), pairs.shape) + others


def _stds(state: State, tastes: Tastes, rows: np.ndarray) -> np.ndarray:
    """The spread over the draws of each user's scores for their item `rows`."""
    items, places = np.unique(np.maximum(rows, 0), return_inverse=True)
    places, sums = places.reshape(rows.shape), np.zeros((2, *rows.shape))
    for draw in range(state.draws):
        scores = products_at(tastes.vectors(draw), state.drawn_items(items, draw), places)
        sums += [scores, np.square(scores, dtype=np.float64)]
    variances = (sums[1] - sums[0] ** 2 / state.draws) / (state.draws - 1)
    return np.sqrt(variances.clip(0)).astype(np.float32)


def popular(
    state: State, left_out: sp.csr_array, request: Request, allowed: np.ndarray | None
) -> Lists:
    counts = state.popularity.array.clip(0).astype(np.float32)[:, None]
    everyone = np.ones((left_out.shape[0], 1), np.float32)

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        return top_k(everyone, counts, depth, left_out, allowed)

    return Lists(*request.arranged(state, rank, allowed))


def among(
    state: State, tastes: Tastes, rows: np.ndarray, request: Request, allowed: np.ndarray | None
) -> Lists:
    """One user's list from distinct, sorted candidates, at a cost that only they decide."""
    rows = np.setdiff1d(rows, tastes.left_out(request.include_seen).indices, assume_unique=True)
    scores = tastes.scores(np.zeros_like(rows), rows)

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        kept = scores if allowed is None else np.where(allowed[rows], scores, np.float32(-np.inf))
        places, found = best(kept[None], depth)
        return np.where(places == NOTHING, NOTHING, rows[places]), found

    found, values = request.arranged(state, rank, allowed)
    return Lists(found, values, _stds(state, tastes, found) if state.draws else None)


def nearest(state: State, query: np.ndarray, itself: list[int], request: Request) -> Lists:
    """By cosine. An item with no vector is like nothing."""
    lengths = state.lengths.array
    products = state.items.array @ query - state.lift * state.log_counts.array * query[-1]
    cosines = products / np.maximum(lengths * np.linalg.norm(query), np.float32(1e-12))
    cosines[lengths == 0] = -np.inf
    left_out = one_history(state, itself).pairs

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        return best(leave_out(cosines[None].copy(), left_out, allowed), depth)

    return Lists(*request.arranged(state, rank, request.allowed(state)))


def likely_users(state: State, item: int, k: int) -> list[LikelyUser]:
    """Among those who have a like, and have not seen the item."""
    scores = np.full((1, len(state.user_ids)), -np.inf, np.float32)
    size = max(_FLOATS_AT_ONCE // state.items.array.shape[1], 1)
    for start in range(0, scores.shape[1], size):
        rows = np.arange(start, min(start + size, scores.shape[1]))
        tastes = Tastes.known(state, rows)
        wanted, pairs = tastes.have_likes(), tastes.history.pairs
        wanted[pair_rows(pairs)[pairs.indices == item]] = False
        scores[0, rows[wanted]] = tastes.scores(
            who := np.flatnonzero(wanted), np.full_like(who, item)
        )
    found = zip(*(part[0].tolist() for part in best(scores, k)), strict=True)
    return [LikelyUser(state.user_ids[row], score) for row, score in found if row != NOTHING]


def scores_of(state: State, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """NaN where a row or a column is -1."""
    scores = np.full(len(rows), np.nan, np.float32)
    known = np.flatnonzero((rows >= 0) & (columns >= 0))
    for part in np.array_split(
        known, 1 + len(known) * state.items.array.shape[1] // _FLOATS_AT_ONCE
    ):
        users, places = np.unique(rows[part], return_inverse=True)
        scores[part] = Tastes.known(state, users).scores(places, columns[part])
    return scores


def empty(count: int, length: int, with_stds: bool = False) -> Lists:
    shape = (count, length)
    stds = np.full(shape, np.nan, np.float32) if with_stds else None
    return Lists(np.full(shape, NOTHING), np.full(shape, -np.inf, np.float32), stds)


def fill(lists: Lists, who: np.ndarray, found: Lists) -> None:
    for whole, part in zip(lists, found, strict=True):
        if whole is not None and part is not None:
            whole[who, : part.shape[1]] = part[:, : whole.shape[1]]


def for_users(
    state: State,
    rows: np.ndarray,
    request: Request,
    fallback: bool,
    search: Search,
    thompson: np.random.Generator | None,
    denied: sp.csr_array | None = None,
) -> Lists:
    """A row of -1 is an unknown user, who gets the fallback or nothing.

    `denied` has further items to leave out of each list.
    """
    allowed, blank, own = request.allowed(state), state.users.without_likes(rows), rows >= 0
    lists = empty(len(rows), min(request.k, len(state.item_ids)), state.draws > 0)
    if len(who := np.flatnonzero(~blank if fallback else own)):
        others = denied if denied is None or len(who) == len(rows) else denied[who]
        tastes = Tastes.known(state, rows[who])
        fill(lists, who, for_tastes(state, tastes, request, allowed, search, thompson, others))
    if fallback and len(who := np.flatnonzero(blank)):
        # Without likes, a history holds only dislikes.
        seen = state.history_of(np.maximum(rows[who], 0)).pairs
        seen = keep_pairs(seen, own[who][pair_rows(seen)])
        left_out = _union(seen, None if denied is None else denied[who])
        fill(lists, who, popular(state, left_out, request, allowed))
    return lists
