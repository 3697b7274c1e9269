"""How a retrained model compares with the old one, on likes that neither has trained on."""

from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.evaluation.verdict import Ratio
from cdlkeras.recommending.recommender import Recommender

_MOST_USERS = 500
_LEAST_USERS = 50
_USERS_TO_LOOK_AT = 20_000
_MOST_HELD_OUT = 0.05
_HISTORY = 30  # likes before the one to find
_LENGTH = 20
_BY_LUCK = 0.01  # hits that a random list would have more often than this show no skill
_MOST_CHANCE = 0.25  # in a smaller catalogue a random list is too hard to beat


class LatestLikes(NamedTuple):
    """Some users' last likes, which came since the old model's fit.

    Attributes:
        users: Their ids.
        places: The likes' among the data's.
        histories: The items before each, and then its own.
    """

    users: list[str]
    places: np.ndarray
    histories: list[list[str]]


class Comparison(NamedTuple):
    """The two models' NDCG for so many users, and the new over the old. None without such likes.

    The likes are `like_noise` if neither model finds them more often than a random list would.
    """

    users: int = 0
    old: float | None = None
    new: float | None = None
    ratio: Ratio | None = None
    like_noise: bool = False

    @classmethod
    def of(cls, old: np.ndarray, new: np.ndarray, item_count: int) -> "Comparison":
        """Compare their `gains`."""
        from scipy.special import bdtrc  # slow to import

        hits = max(np.count_nonzero(old), np.count_nonzero(new))
        # A user's own items are in no list, which makes a hit likelier.
        chance = min(_length(item_count) / max(item_count - _HISTORY, 1), 1)
        like_noise = bool(chance < _MOST_CHANCE and bdtrc(hits - 1, len(old), chance) > _BY_LUCK)
        return cls(len(old), float(old.mean()), float(new.mean()), Ratio.of(new, old), like_noise)

    @property
    def is_worse(self) -> bool:
        """Whether the new model is clearly so."""
        return self.ratio is not None and self.ratio.verdict == "behind"

    def sentence(self) -> str:
        """Say it in plain words."""
        if self.ratio is None:
            return (
                f"Fewer than {_LEAST_USERS} users have a like that the old model did not train on "
                "and an earlier one, so the two models cannot be compared."
            )
        verdict = self.ratio.sentence("the new model", "the old", "NDCG")
        return f"On {self.users:,} users' latest likes, which neither has trained on, {verdict}."

    def as_json(self) -> dict[str, Any]:
        """Give it as plain values."""
        return self._asdict() | {
            "verdict": self.ratio.verdict if self.ratio else "unknown",
            "ratio": self.ratio.as_json() if self.ratio else None,
            "summary": self.sentence(),
        }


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
    if old.live is not None:
        is_unseen |= old.live[old_places]

    most = min(_MOST_USERS, max(int(_MOST_HELD_OUT * data.likes.nnz), _LEAST_USERS))
    chosen = np.flatnonzero(is_unseen)[:most]
    if len(chosen) < _LEAST_USERS:
        return None
    histories = [data.item_ids.take(data.likes.indices[places_by_user[user]]) for user in chosen]
    return LatestLikes(data.user_ids.take(users[chosen]), last_places[chosen], histories)


def _latest_users(data: Dataset, times: np.ndarray) -> np.ndarray:
    """Find the users with several likes who were active last."""
    starts = data.likes.indptr
    users = np.flatnonzero(np.diff(starts) > 1)
    last_times = np.fmax.reduceat(times, starts[:-1].clip(max=len(times) - 1))[users]
    return users[np.argsort(-np.fmax(last_times, -np.inf), kind="stable")[:_USERS_TO_LOOK_AT]]


def _length(item_count: int) -> int:
    return min(telling_length(item_count), _LENGTH)


def gains(model: Recommender, likes: LatestLikes) -> np.ndarray:
    """Measure the NDCG of each like, for a visitor who liked what came before it."""
    with model.reading() as state:
        length = _length(len(state.item_ids))
    ndcg = np.zeros(len(likes.histories))
    for number, (*before, wanted) in enumerate(likes.histories):
        listed = model.recommend_from_likes(before, length, unknown="ignore", fallback="popular")
        for rank, entry in enumerate(listed, 1):
            if entry.item_id == wanted:
                ndcg[number] = 1 / np.log2(rank + 1)
    return ndcg


def gains_of_old(current: Recommender, likes: LatestLikes) -> np.ndarray:
    """Measure the old model as it is in use, but for those likes. It forgets them for good."""
    last_items = (history[-1] for history in likes.histories)
    current.update_users({}, undo=dict(zip(likes.users, last_items, strict=True)), unknown="ignore")
    return gains(current, likes)
