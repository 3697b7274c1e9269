"""Whether a retrained model is clearly worse than the old one, on likes that favour neither."""

import warnings
from typing import NamedTuple

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.recommending.recommender import Recommender

_MOST_USERS, _LEAST_USERS, _USERS_TO_LOOK_AT = 500, 50, 20_000
_MOST_HELD_OUT = 0.05
_HISTORY, _LENGTH = 30, 20
_WORSE, _CLEARLY = 0.85, 2.5  # a ratio, and standard errors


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
    """`data` has the `old` items first. None if there are too few likes to tell by."""
    starts, times = data.likes.indptr, History.of_likes(data).times
    users = np.flatnonzero(np.diff(starts) > 1)
    ends = np.fmax.reduceat(times, starts[:-1].clip(max=len(times) - 1))[users]
    users = users[np.argsort(-np.fmax(ends, -np.inf), kind="stable")[:_USERS_TO_LOOK_AT]]
    if len(users) < _LEAST_USERS:
        return None
    rng, orders = np.random.default_rng(0), []
    for start, stop in zip(starts[users], starts[users + 1], strict=True):
        order = np.lexsort((rng.random(stop - start), np.fmax(times[start:stop], -np.inf)))
        orders.append(start + order[-_HISTORY - 1 :])
    last = np.array([order[-1] for order in orders])
    keys = pair_keys(old.user_ids.find(data.user_ids.take(users)), data.likes.indices[last])
    found = places_of(keys_of(old.likes), keys)
    trained = (found >= 0) if old.live is None else (found >= 0) & ~old.live[found]
    most = min(_MOST_USERS, max(int(_MOST_HELD_OUT * data.likes.nnz), _LEAST_USERS))
    for unseen, fitting in ((True, found < 0), (False, trained)):
        if len(chosen := np.flatnonzero(fitting)[:most]) >= _LEAST_USERS:
            histories = [data.item_ids.take(data.likes.indices[orders[n]]) for n in chosen]
            return LatestLikes(last[chosen], histories, unseen)
    return None


def gains(model: Recommender, likes: LatestLikes) -> np.ndarray:
    """The NDCG of each like, for a visitor who liked what came before it."""
    with model.reading() as state:
        length = min(telling_length(len(state.item_ids)), _LENGTH)
    found = np.zeros(len(likes.histories))
    for number, (*before, wanted) in enumerate(likes.histories):
        listed = model.recommend_from_likes(before, length, unknown="ignore", fallback="popular")
        found[number] = sum(1 / np.log2(n) for n, x in enumerate(listed, 2) if x.item_id == wanted)
    return found


def compare(old: np.ndarray, new: np.ndarray, verbose: bool) -> None:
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
