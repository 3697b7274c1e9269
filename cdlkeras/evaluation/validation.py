"""The likes that self-tuning holds out: the latest if that can be told, or else some at random."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import splits
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Ledger, users_of
from cdlkeras.data.history import cutting
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import Ids
from cdlkeras.data.records import with_pairs
from cdlkeras.data.splits import spans
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.new_items import NewItems, items_to_hold_out, new_items_among

Kind = Literal["latest", "last", "random"]
_RANDOM_SHARE = 0.2
_LATEST_SHARES = (0.1, 0.2)
# Below these two, a choice would be noise.
_MIN_HELD_OUT = 50
_MIN_USERS = 20
_ENOUGH_USERS = 300
# With both of these, more would add time and little else.
_AMPLE_USERS = 1200
_AMPLE_LIKES = 10_000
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
        users: The validation users' rows.
        given: Their likes to go by.
        seen: What their lists leave out.
        held_out: Their likes to find.
        allowed: The items that existed by the end of the log, if dates tell, and that were
            not taken out to be `new_items`.
        log: All likes, but for those of the items that were taken out.
        end: When `past` ends, if the kind is "latest".
        new_items: Items of which `past` has no like, to judge the encoder by.
    """

    kind: Kind
    past: Dataset
    train: Dataset
    clock: np.ndarray
    users: np.ndarray
    given: History
    seen: sp.csr_array
    held_out: sp.csr_array
    allowed: np.ndarray | None

    log: Dataset
    end: float | None = None
    new_items: NewItems | None = None

    def to_find(self, cutoffs: list[int]) -> HeldOut:
        """Return the held-out likes, ready to be measured at these lengths."""
        counts = np.diff(self.held_out.indptr)
        users = np.arange(len(counts))
        return HeldOut(users, self.held_out, counts, len(counts), int(counts.sum()), cutoffs)


def validation_split(data: Dataset, timed: bool, seed: int) -> ValidationSplit | None:
    """Hold out likes and items to tune by. None if too few users have a second like."""
    rng = np.random.default_rng([seed, 2])
    is_late = _first_liked_late(data) if timed else np.zeros(len(data.item_ids), bool)
    items = items_to_hold_out(data, is_late, rng)
    # The late items need not be taken out, since the end of the log is held out anyway.
    is_taken_out = np.zeros(len(data.item_ids), bool)
    is_taken_out[items] = ~is_late[items]
    log = with_pairs(data, ~is_taken_out[data.likes.indices]) if is_taken_out.any() else data

    split = _split_of_likes(log, timed, seed)
    new_items = None
    if split:
        unseen = items[split.past.like_counts()[items] == 0]
        new_items = new_items_among(data.likes, split.past.likes, unseen, rng)
    if split is None or new_items is None:
        return split if log is data else _split_of_likes(data, timed, seed)
    allowed = ~is_taken_out if split.allowed is None else split.allowed & ~is_taken_out
    return replace(split, allowed=allowed, new_items=new_items)


def _first_liked_late(data: Dataset) -> np.ndarray:
    """Mark the items that have no like before the end of the log, which is held out."""
    assert data.times is not None
    times = np.fmax(data.times, -np.inf)
    is_late = np.ones(len(data.item_ids), bool)
    end = np.quantile(times, 1 - _LATEST_SHARES[0], method="lower")
    is_late[data.likes.indices[times <= end]] = False
    return is_late


def _split_of_likes(data: Dataset, timed: bool, seed: int) -> ValidationSplit | None:
    rng = np.random.default_rng([seed, 1])
    latest = _latest(data, rng) if timed else None
    if latest:
        return latest
    kind: Kind = "random" if data.order is None or data.sampled else "last"
    if kind == "last":
        kept = np.maximum(np.diff(data.likes.indptr) - 1, 1)
        order = np.fmax(History.of_likes(data).times, -np.inf)
        held = splits.all_but_first(data.likes, kept, order)
    else:
        held = splits.fraction_of_each_user(data.likes, _RANDOM_SHARE, rng)
    users = _some_users(data, held, rng)
    held &= np.isin(splits.pair_rows(data.likes), users)
    return _split(kind, data, with_pairs(data, ~held), held, users, np.zeros(0), rng)


def _latest(data: Dataset, rng: np.random.Generator) -> ValidationSplit | None:
    """Hold out the end of the log. None if what comes before it has no clock."""
    assert data.times is not None
    times = np.fmax(data.times, -np.inf)
    users = splits.pair_rows(data.likes)
    for share in _LATEST_SHARES:
        end = float(np.quantile(times, 1 - share, method="lower"))
        is_later = times > end
        has_earlier_likes = np.diff(splits.keep_pairs(data.likes, ~is_later).indptr) > 0
        is_of_earlier_user = has_earlier_likes[users]
        held = is_later & is_of_earlier_user
        if len(np.unique(users[held])) >= _ENOUGH_USERS:
            break
    else:
        # Where few users return, those who came later count too, by their first likes.
        halves = np.ceil(np.diff(data.likes.indptr) / 2)
        order = times + 1e-3 * rng.random(len(times))
        held |= ~is_of_earlier_user & splits.all_but_first(data.likes, halves, order)
    del times, users
    past = cutting.until(data, end)
    clock = clock_for(past)
    if not len(clock):
        return None
    split = _split("latest", data, past, held, _some_users(data, held, rng), clock, rng)
    return split and replace(split, end=end)


def _some_users(data: Dataset, held: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sample enough of the users who have a held-out like, and no more than a trial can afford."""
    held_counts = np.bincount(splits.pair_rows(data.likes)[held])
    shuffled = rng.permutation(np.flatnonzero(held_counts))
    with_ample_likes = int(np.searchsorted(np.cumsum(held_counts[shuffled]), _AMPLE_LIKES))
    ample = max(with_ample_likes, _AMPLE_USERS)
    affordable = max(_MAX_SCORES // data.likes.shape[1], _ENOUGH_USERS)
    return np.sort(shuffled[: min(ample, affordable)])


def _split(
    kind: Kind,
    data: Dataset,
    past: Dataset,
    held: np.ndarray,
    users: np.ndarray,
    clock: np.ndarray,
    rng: np.random.Generator,
) -> ValidationSplit | None:
    """Make the split from the `past` and a mask of the `held` likes. None if it is too small."""
    held_out = splits.keep_pairs(data.likes, held)[users]
    if held_out.nnz < _MIN_HELD_OUT or len(users) < _MIN_USERS:
        return None
    train = past if past.likes.nnz <= _MAX_PAIRS else _with_fewer_users(past, users, rng)
    places = spans(data.likes.indptr[users], np.diff(data.likes.indptr)[users])
    # Users who came after the past go by their likes that are not held out.
    earlier = History.of_likes(past, users).entries()
    others = History.of_likes(data, users).where(~held[places]).entries()
    is_of_newcomer = np.diff(past.likes.indptr)[users][users_of(others.keys)] == 0
    entries = earlier.plus(others.take(is_of_newcomer))
    given = History.from_entries(entries, np.arange(len(users)), len(data.item_ids))
    seen = given.pairs + past.dismissed[users]
    allowed = None
    if len(clock) and data.times is not None and data.item_times is not None:
        appeared_later = data.item_times > np.nanmax(data.times)
        allowed = ~appeared_later | (data.like_counts() > 0)
    return ValidationSplit(
        kind, past, train, clock, users, given, seen, held_out, allowed, log=data
    )


def _with_fewer_users(data: Dataset, needed: np.ndarray, rng: np.random.Generator) -> Dataset:
    """Keep the `needed` users, and others at random for about `_MAX_PAIRS` likes."""
    is_kept = rng.random(data.likes.shape[0]) < _MAX_PAIRS / data.likes.nnz
    is_kept[needed] = True
    rows = np.flatnonzero(is_kept)
    smaller = replace(data, user_ids=Ids(data.user_ids.take(rows), "user"), ledger=Ledger())
    return History.of_likes(data, rows).put_in(smaller)
