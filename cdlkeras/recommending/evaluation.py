"""`evaluate`: a model's lists against held-out likes, beside the baselines if asked."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import places_of, users_of
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation import metrics, simple_methods
from cdlkeras.evaluation.baselines import Baselines
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.simple_methods import Log
from cdlkeras.evaluation.tasks import Goal, Scorer
from cdlkeras.evaluation.top_k import NOTHING, Ranked, batches, best, leave_out
from cdlkeras.recommending.pipeline import lists
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.reranking import reranked
from cdlkeras.recommending.state import State

_ACTIVITY = {"0 to 2 likes": 0, "3 to 9 likes": 3, "10 to 49 likes": 10, "50 or more likes": 50}


def evaluate(
    state: State,
    held_out: Dataset,
    k: int | Sequence[int],
    request: Request,
    max_users: int | None,
    details: bool,
    fallback: bool,
) -> dict[str, float]:
    """Measure the model's lists. See `Recommender.evaluate`."""
    ids = (state.user_ids, state.item_ids)
    held = HeldOut.of(held_out, *ids, state.min_rating, k, max_users, serves_anyone=fallback)
    seen = _of_anyone(held.users, state.history_of).pairs
    repeats = 0 if request.controls["include_seen"] else held.warn_of_repeats(seen)
    if request.only is not None:
        held.warn_of_likes_outside(request.item_rows(state, request.only))
    request = request.with_length(held.depth)
    list_tops = []
    all_lists = []

    def rank(part: slice) -> np.ndarray:
        rows = lists.for_users(state, held.users[part], request, fallback).rows
        list_tops.append(rows[:, : min(held.cutoffs)].copy())
        if request.controls["include_seen"]:
            all_lists.append(rows.astype(np.int32))
        return rows

    per_user = held.per_user(rank)
    results = held.means(per_user)
    if all_lists:
        results |= _repeats_and_first_purchases(held, np.concatenate(all_lists), seen)
    if not details:
        return results

    results |= _what_was_shown(state, held, np.concatenate(list_tops), request.allowed(state))
    results["repeated_pairs"] = repeats
    left_out = keep_pairs(seen, seen.data == 0) if request.controls["include_seen"] else seen
    for name, scorer in _baselines(state, held, request).items():
        rank_baseline = partial(_lists_by, scorer, state, request, left_out)
        for metric, value in held.means(held.per_user(rank_baseline)).items():
            results[f"{name}/{metric}"] = value
    return results | _by_activity(per_user, keep_pairs(seen, seen.data > 0))


def _of_anyone(rows: np.ndarray, history_of: Callable[[np.ndarray], History]) -> History:
    """Gather some users' histories. That of the row -1 is empty."""
    is_known = rows >= 0
    known, places = np.unique(rows[is_known], return_inverse=True)
    pairs, times, live = history_of(known).take(places)
    starts = pairs.indptr[np.append(0, np.cumsum(is_known))]
    shape = (len(rows), pairs.shape[1])
    return History(sp.csr_array((pairs.data, pairs.indices, starts), shape), times, live)


def _repeats_and_first_purchases(
    held: HeldOut, rankings: np.ndarray, seen: sp.csr_array
) -> dict[str, float]:
    """Measure the same lists against each kind of like, over the users who have that kind."""
    is_repeat = places_of(keys_of(seen.sorted_indices()), keys_of(held.likes)) >= 0
    results: dict[str, float] = {}
    for name, is_of_kind in {"repeats": is_repeat, "first purchases": ~is_repeat}.items():
        likes = keep_pairs(held.likes, is_of_kind)
        users = np.flatnonzero(np.diff(likes.indptr))
        if is_repeat.any() and len(users):
            hits = metrics.hits_in(rankings[users], likes[users])
            per_user = metrics.per_user(hits, np.diff(likes.indptr)[users], held.cutoffs)
            results[f"{name}/users"] = len(users)
            results |= {f"{name}/{key}": float(values.mean()) for key, values in per_user.items()}
    return results


def _what_was_shown(
    state: State, held: HeldOut, list_tops: np.ndarray, allowed: np.ndarray | None
) -> dict[str, float]:
    """Measure how much of the catalogue the lists reach, and how much of them is new."""
    length = min(held.cutoffs)
    shown = list_tops[list_tops != NOTHING]
    candidates = len(state.item_ids) if allowed is None else int(allowed.sum())
    return {
        f"coverage@{length}": len(np.unique(shown)) / max(candidates, 1),
        f"new_share@{length}": float(state.items.is_new[shown].sum() / max(len(shown), 1)),
        "new_share_of_likes": float(state.items.is_new[held.likes.indices].sum() / held.total),
    }


def _baselines(state: State, held: HeldOut, request: Request) -> dict[str, Scorer]:
    """Tune the baselines on the model's own likes, and make their scorers by name."""
    log = Log(state.data())
    may_repeat = request.controls["include_seen"]

    def history_of(rows: np.ndarray) -> History:
        if not may_repeat:
            return state.history_of(rows)
        occasions = state.users.occasions_of(rows, len(state.item_ids))
        return occasions.by_row(users_of(occasions.keys), (len(rows), len(state.item_ids)))

    given = _of_anyone(held.users, history_of)
    goal: Goal = "next order" if may_repeat else "new likes"
    tuned = Baselines.tuned_on_the_past(log, goal, min(held.cutoffs))

    # Two plain ones show what the tuning and the times add.
    plain: dict[str, Scorer] = {
        "popularity": lambda users: log.counts[None].repeat(len(held.users[users]), 0)
    }
    if state.catalogue.tfidf.nnz:
        likes = log.faded(given, np.inf)
        plain["tf-idf"] = lambda users: simple_methods.similar_content(log, likes[users], 0)
    return plain | tuned.scorers(given)


def _lists_by(
    scorer: Scorer, state: State, request: Request, left_out: sp.csr_array, users: slice
) -> np.ndarray:
    """Make some users' lists from a baseline's scores, under the very rules that ours had."""
    start, stop, _ = users.indices(left_out.shape[0])
    parts = []
    for batch in batches(stop - start, left_out.shape[1]):
        some = slice(start + batch.start, min(start + batch.stop, stop))
        scores = np.array([request.boosted(state, own) for own in scorer(some)], np.float32)
        scores = leave_out(scores.reshape(-1, left_out.shape[1]), left_out[some], None)
        parts.append(reranked(state, request, partial(_best_of, scores), len(scores)).rows)
    return np.concatenate(parts)


def _best_of(
    scores: np.ndarray, lists: np.ndarray, depth: int, allowed: np.ndarray | None
) -> Ranked:
    return best(
        scores[lists] if allowed is None else np.where(allowed, scores[lists], -np.inf), depth
    )


def _by_activity(per_user: dict[str, np.ndarray], likes: sp.csr_array) -> dict[str, float]:
    """Average each metric within groups of users who have about as many likes."""
    like_counts = np.bincount(pair_rows(likes), minlength=likes.shape[0])
    groups = np.digitize(like_counts, list(_ACTIVITY.values()))
    results: dict[str, float] = {}
    for group, name in enumerate(_ACTIVITY, 1):
        members = groups == group
        if members.any():
            results[f"{name}/users"] = int(members.sum())
            for metric, values in per_user.items():
                results[f"{name}/{metric}"] = float(values[members].mean())
    return results
