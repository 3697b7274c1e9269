"""`evaluate`: a model's lists against held-out likes, beside the baselines if asked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation import baselines
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.ranking import NOTHING, top_k
from cdlkeras.recommending import lists
from cdlkeras.recommending.controls import Request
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
    held = HeldOut.of(held_out, state.user_ids, state.item_ids, state.min_rating, k, max_users)
    seen, shortest = state.history_of(held.users).pairs, min(held.cutoffs)
    repeats = 0 if request.include_seen else held.warn_of_repeats(seen)
    request, tops = replace(request, k=held.depth), []

    def ours(part: slice) -> np.ndarray:
        rows = lists.for_users(state, held.users[part], request, False, top_k, None).rows
        tops.append(rows[:, :shortest].copy())
        return rows

    own = held.per_user(ours)
    found = held.means(own)
    if not details:
        return found

    allowed, shown = request.allowed(state), np.concatenate(tops)
    shown = shown[shown != NOTHING]
    candidates = len(state.item_ids) if allowed is None else int(allowed.sum())
    found[f"coverage@{shortest}"] = len(np.unique(shown)) / max(candidates, 1)
    found[f"new_share@{shortest}"] = float(state.is_new[shown].sum() / max(len(shown), 1))
    found["new_share_of_likes"] = float(state.is_new[held.likes.indices].sum() / held.total)
    found["repeated_pairs"] = repeats

    everyone = state.history_of(slice(None)).pairs
    counts = np.bincount(everyone.indices, everyone.data > 0, everyone.shape[1])
    others = {"popularity": baselines.same_for_all(counts)}
    if len(state.clock):
        others["recent popularity"] = baselines.same_for_all(state.popularity.array)
    if state.catalogue.tfidf.nnz:
        others["tf-idf"] = baselines.text_cosine(state.catalogue.tfidf)
    likes = keep_pairs(seen, seen.data > 0)
    for name, scorer in others.items():
        metrics = held.means(
            held.per_user(baselines.ranking(scorer, likes, seen, held.depth, allowed))
        )
        found |= {f"{name}/{metric}": value for metric, value in metrics.items()}

    groups = np.digitize(
        np.bincount(pair_rows(likes), minlength=likes.shape[0]), [*_ACTIVITY.values()]
    )
    for group, name in enumerate(_ACTIVITY, 1):
        if (members := groups == group).any():
            found[f"{name}/users"] = int(members.sum())
            found |= {f"{name}/{metric}": float(x[members].mean()) for metric, x in own.items()}
    return found
