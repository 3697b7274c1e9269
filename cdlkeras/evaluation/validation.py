"""The likes that self-tuning holds out: the latest if that can be told, or else some at random."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import splits
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset, with_pairs
from cdlkeras.data.facts import Ledger
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import Ids
from cdlkeras.data.splits import spans
from cdlkeras.evaluation.held_out import HeldOut

Kind = Literal["latest", "last", "random"]
_RANDOM_SHARE = 0.2
_LATEST_SHARES = (0.1, 0.2)
_MIN_HELD_OUT, _MIN_USERS = 50, 20  # below these, a choice would be noise
_ENOUGH_USERS = 300
_AMPLE_USERS, _AMPLE_LIKES = 1200, 10_000  # with both, more would add time and little else
_MAX_PAIRS = 400_000
_MAX_SCORES = 30_000_000  # users times items, which is what a trial costs


@dataclass(frozen=True)
class ValidationSplit:
    """The validation users, each with likes to go by and likes to find.

    Attributes:
        kind: "latest" holds out the end of the log, "last" each user's last like, or "random".
        past: The data without the held-out likes.
        train: The same to train on; of a large set, only some users.
        clock: That of `past`. Empty if the kind is not "latest".
        given: Their likes to go by.
        seen: What their lists leave out.
        held_out: Their likes to find.
        allowed: The items that existed by the end of the log, if dates tell.
    """

    kind: Kind
    past: Dataset
    train: Dataset
    clock: np.ndarray
    given: History
    seen: sp.csr_array
    held_out: sp.csr_array
    allowed: np.ndarray | None

    def to_find(self, cutoffs: list[int]) -> HeldOut:
        counts = np.diff(self.held_out.indptr)
        users = np.arange(len(counts))
        return HeldOut(users, self.held_out, counts, len(counts), int(counts.sum()), cutoffs)


def validation_split(data: Dataset, timed: bool, seed: int) -> ValidationSplit | None:
    """None if too few users have a second like."""
    rng = np.random.default_rng([seed, 1])
    if timed and (latest := _latest(data, rng)):
        return latest
    kind: Kind = "random" if data.order is None or data.sampled else "last"
    if kind == "last":
        kept = np.maximum(np.diff(data.likes.indptr) - 1, 1)
        held = splits.all_but_first(
            data.likes, kept, np.fmax(History.of_likes(data).times, -np.inf)
        )
    else:
        held = splits.fraction_of_each_user(data.likes, _RANDOM_SHARE, rng)
    users = _some_users(data, held, rng)
    held &= np.isin(splits.pair_rows(data.likes), users)
    return _split(kind, data, ~held, held, users, np.zeros(0), rng)


def _latest(data: Dataset, rng: np.random.Generator) -> ValidationSplit | None:
    assert data.times is not None
    times, rows = np.fmax(data.times, -np.inf), splits.pair_rows(data.likes)
    for share in _LATEST_SHARES:
        later = times > np.quantile(times, 1 - share, method="lower")
        returning = (np.diff(splits.keep_pairs(data.likes, ~later).indptr) > 0)[rows]
        held = later & returning
        if len(np.unique(rows[held])) >= _ENOUGH_USERS:
            break
    else:
        # Where few users return, those who came later count too, by their first likes.
        halves = np.ceil(np.diff(data.likes.indptr) / 2)
        order = times + 1e-3 * rng.random(len(times))
        held |= ~returning & splits.all_but_first(data.likes, halves, order)
    del times, rows
    clock = clock_for(with_pairs(data, ~later))
    return (
        _split("latest", data, ~later, held, _some_users(data, held, rng), clock, rng)
        if len(clock)
        else None
    )


def _some_users(data: Dataset, held: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    likes = np.bincount(splits.pair_rows(data.likes)[held])
    able = rng.permutation(np.flatnonzero(likes))
    ample = max(int(np.searchsorted(np.cumsum(likes[able]), _AMPLE_LIKES)), _AMPLE_USERS)
    return np.sort(able[: min(ample, max(_MAX_SCORES // data.likes.shape[1], _ENOUGH_USERS))])


def _split(
    kind: Kind,
    data: Dataset,
    earlier: np.ndarray,
    held: np.ndarray,
    users: np.ndarray,
    clock: np.ndarray,
    rng: np.random.Generator,
) -> ValidationSplit | None:
    held_out = splits.keep_pairs(data.likes, held)[users]
    if held_out.nnz < _MIN_HELD_OUT or len(users) < _MIN_USERS:
        return None
    train = past = with_pairs(data, earlier)
    if past.likes.nnz > _MAX_PAIRS:
        kept = rng.random(past.likes.shape[0]) < _MAX_PAIRS / past.likes.nnz
        kept[users] = True
        rows = np.flatnonzero(kept)
        own = replace(past, user_ids=Ids(past.user_ids.take(rows), "user"), ledger=Ledger())
        train = History.of_likes(past, rows).put_in(own)
    places = spans(data.likes.indptr[users], np.diff(data.likes.indptr)[users])
    given = History.of_likes(data, users).where(~held[places])
    allowed = None
    if len(clock) and data.times is not None and data.item_times is not None:
        allowed = ~(data.item_times > np.nanmax(data.times)) | (data.like_counts() > 0)
    return ValidationSplit(
        kind, past, train, clock, given, given.pairs + data.dismissed[users], held_out, allowed
    )
