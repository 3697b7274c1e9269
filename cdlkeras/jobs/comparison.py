"""Whether a retrained model is clearly worse than the old one, on likes that favour neither."""

import warnings
from typing import NamedTuple

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.recommending.recommender import Recommender

_MOST_USERS = 500
_LEAST_USERS = 50
_USERS_TO_LOOK_AT = 20_000
_MOST_HELD_OUT = 0.05
_HISTORY = 30  # likes before the one to find
_LENGTH = 20
_WORSE = 0.85  # as a ratio
_CLEARLY = 2.5  # in standard errors


class LatestLikes(NamedTuple):
    """Some users' last likes.

    Attributes:
        places: Theirs among the data's likes.
        histories: The items before each, and then its own.
        unseen: Whether the old model's file lacks them, so that the new one must not see them yet.
            Otherwise both have trained on them.
    """

    places: np.ndarray
    histories: list[list[str]]
    unseen: bool


def latest_likes(old: Dataset, data: Dataset) -> LatestLikes | None:
    """Choose likes to compare by, or None if too few can. `data` has the `old` items first."""
    times = History.of_likes(data).times
    users = _latest_users(data, times)
    if len(users) < _LEAST_USERS:
        return None
    rng = np.random.default_rng(0)
    starts = data.likes.indptr
    places_by_user = []  # of their last likes, oldest first
    for start, stop in zip(starts[users], starts[users + 1], strict=True):
        order = np.lexsort((rng.random(stop - start), np.fmax(times[start:stop], -np.inf)))
        places_by_user.append(start + order[-_HISTORY - 1 :])
    last_places = np.array([places[-1] for places in places_by_user])

    old_users = old.user_ids.find(data.user_ids.take(users))
    keys = pair_keys(old_users, data.likes.indices[last_places])
    old_places = places_of(keys_of(old.likes), keys)
    is_unseen = old_places < 0
    is_trained = ~is_unseen if old.live is None else ~is_unseen & ~old.live[old_places]

    most = min(_MOST_USERS, max(int(_MOST_HELD_OUT * data.likes.nnz), _LEAST_USERS))
    are_enough_unseen = np.count_nonzero(is_unseen) >= _LEAST_USERS
    chosen = np.flatnonzero(is_unseen if are_enough_unseen else is_trained)[:most]
    if len(chosen) < _LEAST_USERS:
        return None
    histories = [data.item_ids.take(data.likes.indices[places_by_user[user]]) for user in chosen]
    return LatestLikes(last_places[chosen], histories, bool(are_enough_unseen))


def _latest_users(data: Dataset, times: np.ndarray) -> np.ndarray:
    """Find the users with several likes who were active last."""
    starts = data.likes.indptr
    users = np.flatnonzero(np.diff(starts) > 1)
    last_times = np.fmax.reduceat(times, starts[:-1].clip(max=len(times) - 1))[users]
    return users[np.argsort(-np.fmax(last_times, -np.inf), kind="stable")[:_USERS_TO_LOOK_AT]]


def gains(model: Recommender, likes: LatestLikes) -> np.ndarray:
    """Measure the NDCG of each like, for a visitor who liked what came before it."""
    with model.reading() as state:
        length = min(telling_length(len(state.item_ids)), _LENGTH)
    ndcg = np.zeros(len(likes.histories))
    for number, (*before, wanted) in enumerate(likes.histories):
        listed = model.recommend_from_likes(before, length, unknown="ignore", fallback="popular")
        for rank, entry in enumerate(listed, 1):
            if entry.item_id == wanted:
                ndcg[number] = 1 / np.log2(rank + 1)
    return ndcg


def compare(old: np.ndarray, new: np.ndarray, verbose: bool) -> None:
    """Warn if the new model's `gains` are clearly below the old one's."""
    figures = (
        f"On {len(old):,} users' latest likes, NDCG is {new.mean():.3f}, and was {old.mean():.3f}"
    )
    error = np.std(new - old) / len(old) ** 0.5
    if new.mean() < min(_WORSE * old.mean(), old.mean() - _CLEARLY * error):
        warnings.warn(
            f"The new model is clearly worse than the old. {figures}. Check the new files with "
            "`cdlkeras inspect`.",
            stacklevel=2,
        )
    elif verbose:
        print(figures, flush=True)
