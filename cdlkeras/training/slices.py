"""The likes that self-tuning holds out: the latest if there are times, or else some at random."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import splits
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset, with_pairs
from cdlkeras.evaluation.examination import Examination
from cdlkeras.training.standing import with_times

_RANDOM_SHARE = 0.2
_LATEST_SHARES = (0.1, 0.2)
_MIN_HELD_OUT, _MIN_JUDGES = 50, 20  # below these, a choice would be noise
_ENOUGH_JUDGES = 300
_AMPLE_JUDGES, _AMPLE_LIKES = 1200, 10_000  # with both, more would add time and little else
_MAX_PAIRS = 400_000
_MAX_SCORES = 30_000_000  # judges times items, which is what a trial costs


@dataclass(frozen=True)
class Slice:
    """Some users, the judges, each with likes to go by and likes to find.

    Attributes:
        past: The data without the held-out likes.
        fitted: The same to train on; of a large set, only some users'.
        clock: That of `past`. Empty if the slice is random.
        given: The judges' likes to go by, `[judges, items]`.
        times: Of those.
        seen: What their lists leave out.
        held_out: Their likes to find.
        allowed: The items that existed by the end of the log, if dates tell.
    """

    past: Dataset
    fitted: Dataset
    clock: np.ndarray
    given: sp.csr_array
    times: np.ndarray
    seen: sp.csr_array
    held_out: sp.csr_array
    allowed: np.ndarray | None

    def examination(self, cutoffs: list[int]) -> Examination:
        counts = np.diff(self.held_out.indptr)
        judges = np.arange(len(counts))
        return Examination(judges, self.held_out, counts, len(counts), int(counts.sum()), cutoffs)


def take_slice(data: Dataset, seed: int) -> Slice | None:
    """None if too few users have a second like."""
    rng = np.random.default_rng([seed, 1])
    if len(clock_for(data)) and (latest := _latest(data, rng)):
        return latest
    held = splits.fraction_of_each_user(data.likes, _RANDOM_SHARE, rng)
    judges = _judges(data, held, rng)
    held &= np.isin(splits.pair_rows(data.likes), judges)
    return _slice(data, ~held, held, judges, np.zeros(0), rng)


def _latest(data: Dataset, rng: np.random.Generator) -> Slice | None:
    assert data.times is not None
    times, rows = np.nan_to_num(data.times, nan=-np.inf), splits.pair_rows(data.likes)
    for share in _LATEST_SHARES:
        later = times > np.quantile(times, 1 - share, method="lower")
        returning = np.bincount(rows[~later], minlength=data.likes.shape[0])[rows] > 0
        held = later & returning
        if len(np.unique(rows[held])) >= _ENOUGH_JUDGES:
            break
    else:
        # Where few users return, those who came later judge too, from their first likes.
        halves = np.ceil(np.diff(data.likes.indptr) / 2)
        order = times + 1e-3 * rng.random(len(times))
        held |= ~returning & splits.all_but_first(data.likes, halves, order)
    clock = clock_for(with_pairs(data, ~later))
    return _slice(data, ~later, held, _judges(data, held, rng), clock, rng) if len(clock) else None


def _judges(data: Dataset, held: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    likes = np.bincount(splits.pair_rows(data.likes)[held])
    able = rng.permutation(np.flatnonzero(likes))
    ample = max(int(np.searchsorted(np.cumsum(likes[able]), _AMPLE_LIKES)), _AMPLE_JUDGES)
    return np.sort(able[: min(ample, max(_MAX_SCORES // data.likes.shape[1], _ENOUGH_JUDGES))])


def _slice(
    data: Dataset,
    earlier: np.ndarray,
    held: np.ndarray,
    judges: np.ndarray,
    clock: np.ndarray,
    rng: np.random.Generator,
) -> Slice | None:
    held_out = splits.keep_pairs(data.likes, held)[judges]
    if held_out.nnz < _MIN_HELD_OUT or len(judges) < _MIN_JUDGES:
        return None
    fitted = past = with_pairs(data, earlier)
    if past.likes.nnz > _MAX_PAIRS:
        kept = rng.random(past.likes.shape[0]) < _MAX_PAIRS / past.likes.nnz
        kept[judges] = True
        fitted = with_pairs(past, np.repeat(kept, np.diff(past.likes.indptr)))
    given, times = with_times(with_pairs(data, ~held), judges)
    allowed = None
    if len(clock) and data.times is not None and data.item_times is not None:
        allowed = ~(data.item_times > np.nanmax(data.times)) | (data.like_counts() > 0)
    return Slice(
        past, fitted, clock, given, times, given + data.dismissed[judges], held_out, allowed
    )
