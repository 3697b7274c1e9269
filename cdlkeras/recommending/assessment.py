"""`evaluate`: a model's lists against held-out likes, beside the baselines if asked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation import baselines
from cdlkeras.evaluation.examination import Examination
from cdlkeras.evaluation.ranking import NOTHING, top_k
from cdlkeras.recommending import lists
from cdlkeras.recommending.controls import Request
from cdlkeras.recommending.state import State

_ACTIVITY = {"0 to 2 likes": 0, "3 to 9 likes": 3, "10 to 49 likes": 10, "50 or more likes": 50}


def assess(
    state: State,
    held_out: Dataset,
    k: int | Sequence[int],
    request: Request,
    max_users: int | None,
    details: bool,
) -> dict[str, float]:
    exam = Examination.of(held_out, state.user_ids, state.item_ids, state.min_rating, k, max_users)
    seen, shortest = state.history_of(exam.users).pairs, min(exam.cutoffs)
    repeats = 0 if request.include_seen else exam.warn_of_repeats(seen)
    request, tops = replace(request, k=exam.depth), []

    def ours(part: slice) -> np.ndarray:
        rows = lists.for_users(state, exam.users[part], request, False, top_k, None).rows
        tops.append(rows[:, :shortest].copy())
        return rows

    own = exam.per_user(ours)
    found = exam.means(own)
    if not details:
        return found

    allowed, shown = request.allowed(state), np.concatenate(tops)
    shown = shown[shown != NOTHING]
    candidates = len(state.item_ids) if allowed is None else int(allowed.sum())
    found[f"coverage@{shortest}"] = len(np.unique(shown)) / max(candidates, 1)
    found[f"new_share@{shortest}"] = float(state.is_new[shown].sum() / max(len(shown), 1))
    found["new_share_of_likes"] = float(state.is_new[exam.likes.indices].sum() / exam.total)
    found["repeated_pairs"] = repeats

    everyone = state.history_of(slice(None)).pairs
    counts = np.bincount(everyone.indices, everyone.data > 0, everyone.shape[1])
    rivals = {"popularity": baselines.same_for_all(counts)}
    if len(state.clock):
        rivals["recent popularity"] = baselines.same_for_all(state.popularity.array)
    if state.shelf.tfidf.nnz:
        rivals["tf-idf"] = baselines.text_cosine(state.shelf.tfidf)
    likes = keep_pairs(seen, seen.data > 0)
    for name, scorer in rivals.items():
        metrics = exam.means(
            exam.per_user(baselines.ranking(scorer, likes, seen, exam.depth, allowed))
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
