"""`evaluate`: a model's lists against held-out likes, beside the baselines if asked."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import places_of
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation import baselines, metrics
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.recommending.pipeline import lists
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.state import State

_ACTIVITY = {"0 to 2 likes": 0, "3 to 9 likes": 3, "10 to 49 likes": 10, "50 or more likes": 50}


def evaluate(
    state: State,
    held_out: Dataset,
    k: int | Sequence[int],
    request: Request,
    max_users: int | None,
    details: bool,
) -> dict[str, float]:
    """Measure the model's lists. See `Recommender.evaluate`."""
    held = HeldOut.of(held_out, state.user_ids, state.item_ids, state.min_rating, k, max_users)
    seen = state.history_of(held.users).pairs
    repeats = 0 if request.controls["include_seen"] else held.warn_of_repeats(seen)
    request = request.with_length(held.depth)
    list_tops = []
    all_lists = []

    def rank(part: slice) -> np.ndarray:
        rows = lists.for_users(state, held.users[part], request).rows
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

    allowed = request.allowed(state)
    likes = keep_pairs(seen, seen.data > 0)
    results |= _what_was_shown(state, held, np.concatenate(list_tops), allowed)
    results["repeated_pairs"] = repeats
    for name, scorer in _baselines(state).items():
        rank_baseline = baselines.ranking(scorer, likes, seen, held.depth, allowed)
        for metric, value in held.means(held.per_user(rank_baseline)).items():
            results[f"{name}/{metric}"] = value
    return results | _by_activity(per_user, likes)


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


def _baselines(state: State) -> dict[str, baselines.Scorer]:
    """Make the baselines that the model's data allows, by name."""
    pairs = state.history_of(slice(None)).pairs
    like_counts = np.bincount(pairs.indices, pairs.data > 0, pairs.shape[1])
    scorers = {"popularity": baselines.same_for_all(like_counts)}
    if len(state.clock):
        scorers["recent popularity"] = baselines.same_for_all(state.popularity.array)
    if state.catalogue.tfidf.nnz:
        scorers["tf-idf"] = baselines.text_cosine(state.catalogue.tfidf)
    return scorers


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
