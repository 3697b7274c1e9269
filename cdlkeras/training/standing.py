"""What each item's likes and dates say of it, and the standing that learned weights give it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import clock as clocks
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.evaluation.ranking import best, leave_out
from cdlkeras.recommending.calibration import (
    BIAS,
    ON_FACTORS,
    Calibration,
    Scales,
    mixture,
    recent_likes,
    recent_tastes,
    spreads,
)
from cdlkeras.storage.layout import Arrays, plain_standing

_TREND_HALF_LIVES = (0.002, 0.01, 0.05, 0.25)
_YOUTH_HALF_LIFE = 0.03
_RECENT_DATES = 0.9
_SAMPLE = 4096
_FAIR_USERS, _FAIR_LENGTH = 512, 20


class Blend(NamedTuple):
    """The calibration's weights, with the values that they start from. Saved in this order."""

    factors: float = 1.0  # on u·v, for an item with likes
    factors_by_likes: float = 0.0  # more of that, by L = ln(1 + likes)
    factors_curve: float = 0.0  # and by L²
    unliked_code: float = 1.0  # on u·f_e, for an item with none
    code: float = 0.3  # on u·f_e, for an item with likes
    code_by_likes: float = 0.0
    code_curve: float = 0.0
    likes: float = 0.3  # the bias, from here to `youth`
    likes_curve: float = 0.0
    unliked: float = 0.0
    new: float = 0.0
    trend_1: float = 0.0  # on ln(1 + recent likes), from the shortest memory to the longest
    trend_2: float = 0.0
    trend_3: float = 0.0
    trend_4: float = 0.0
    youth: float = 0.0
    contrast: float = 0.3  # these two are a user's: see `Scales`
    recency: float = 0.0
    knows_newness: float = 0.0  # 1 if the recent past showed what being new is worth


ON_V, ON_F, ON_BIAS = slice(0, 4), slice(4, 7), slice(7, 16)


@dataclass(frozen=True)
class Traits:
    """`values` has a row an item, and a column for each of `Blend`'s weights up to `youth`."""

    values: np.ndarray
    new: np.ndarray  # told from the ignored by a date, or by having been added
    maybe_new: np.ndarray  # with times and no date, any item without a like

    @classmethod
    def of(cls, data: Dataset, clock: np.ndarray) -> "Traits":
        counts, items = data.like_counts(), len(data.item_ids)
        liked, logs = counts > 0, np.log1p(counts)
        dates = np.full(items, np.nan) if data.item_times is None else data.item_times
        new = flags(data.added, items)
        if (dated := liked & ~np.isnan(dates)).any():
            new |= dates > np.quantile(dates[dated], _RECENT_DATES)
        new &= ~liked
        timed = np.zeros((len(_TREND_HALF_LIVES) + 1, items))
        if len(clock) and data.times is not None:
            ages, columns = 1 - clocks.places(clock, data.times), data.likes.indices
            for row, half_life in enumerate(_TREND_HALF_LIVES):
                timed[row] = np.log1p(np.bincount(columns, clocks.decayed(ages, half_life), items))
            oldest = np.where(liked | new, 0.0, 1.0)
            np.maximum.at(oldest, columns, ages)
            since = np.where(np.isnan(dates) | liked, oldest, 1 - clocks.places(clock, dates))
            timed[-1] = clocks.decayed(since, _YOUTH_HALF_LIFE)
        curve = logs, logs * (logs - 4) / 4  # L², less the part that L already has
        values = np.column_stack(
            [liked, *curve, ~liked, liked, *curve, *curve, ~liked, new, *timed]
        )
        return cls(values.astype(np.float32), new, ~liked & np.isnan(dates) & bool(len(clock)))

    def standing(self, weights: np.ndarray) -> np.ndarray:
        parts = [self.values[:, own] @ weights[own] for own in (ON_V, ON_F, ON_BIAS)]
        return np.column_stack([*parts, self.new | self.maybe_new]).astype(np.float32)


def covariance_of(items: np.ndarray, liked: np.ndarray, sample: int = _SAMPLE) -> np.ndarray:
    some = items[_spread_over(np.flatnonzero(liked), sample)]
    centred = some - some.mean(axis=0)
    # The second term keeps identical items from giving users no spread at all.
    floor = 1e-4 * np.square(some).mean() * np.eye(items.shape[1], dtype=np.float32)
    return centred.T @ centred / np.float32(len(some)) + floor


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def calibration_weights(data: Dataset, latent: Arrays, traits: Traits) -> Arrays:
    """The weights of `Factors` that follow from U, V and the blend."""
    if not len(latent["blend"]):
        return {"standing": plain_standing(traits.new | traits.maybe_new)}
    blend, items, codes = Blend(*latent["blend"].tolist()), latent["items"], latent["codes"]
    rows = _spread_over(np.flatnonzero(np.diff(data.likes.indptr)), _SAMPLE)
    users, recent = latent["users"][rows], None
    if blend.recency and data.times is not None:
        likes = recent_likes(*with_times(data, rows), latent["clock"])
        recent = recent_tastes(likes, items, np.linalg.inv(latent["precision"]))

    covariance = covariance_of(items, data.like_counts() > 0, 4 * _SAMPLE)
    typical = float(np.exp(np.log(spreads(users, covariance)).mean()))
    # The spare direction, and the scales along it, follow from the tastes.
    scales = Scales(typical, blend.contrast, blend.recency, mean=0.0, level=1.0)
    tastes = Calibration(covariance, covariance[0], scales).tastes(users, recent)
    spare = _least_telling_direction(tastes)
    level = max(float(np.sqrt(np.square(tastes).sum(axis=1).mean())), 1e-6)
    scales = scales._replace(mean=float(np.mean(tastes @ spare)), level=level)

    standing = traits.standing(latent["blend"])
    few = _spread_over(np.arange(len(rows)), _FAIR_USERS)
    rivals = _spread_over(np.flatnonzero(~traits.new), 4 * _SAMPLE)
    logits, seen = tastes[few] / scales.spread, data.likes[rows[few]][:, rivals]
    now = logits @ mixture(items[rivals], codes[rivals], standing[rivals]).T
    now += standing[rivals, BIAS]
    as_new = logits @ codes[rivals].T
    # Unless the recent past says otherwise, new items' scores spread as widely as the others'.
    slope = _mean_spread(now) / max(_mean_spread(as_new), 0.1)
    slope = blend.unliked_code if blend.knows_newness else slope
    as_new *= slope
    fair = _fair_bias(now, as_new, seen, len(rivals) / len(items))
    learned = blend.unliked + blend.new + blend.youth if blend.knows_newness else fair
    newcomer = np.array([slope, 0, max(fair, learned), 1], np.float32)
    own = np.maximum(standing[traits.new, BIAS], fair) if blend.knows_newness else fair
    standing[traits.new, ON_FACTORS], standing[traits.new, BIAS] = slope, own
    found = {"covariance": covariance, "spare": spare, "scales": np.array(scales, np.float32)}
    return found | {"standing": standing, "newcomer": newcomer}


def with_times(data: Dataset, rows: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Some users' likes, and the time of each."""
    likes = data.likes
    if data.times is None:
        return likes[rows], np.full(likes[rows].nnz, np.nan)
    times = sp.csr_array((data.times, likes.indices, likes.indptr), likes.shape)
    return likes[rows], times[rows].data


def _mean_spread(scores: np.ndarray) -> float:
    return float(scores[:, :: 1 + scores.shape[1] // _SAMPLE].std(axis=1).mean())


def _least_telling_direction(tastes: np.ndarray) -> np.ndarray:
    centred = (tastes - tastes.mean(axis=0)).astype(np.float64)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    return (direction * np.sign(direction[np.argmax(np.abs(direction))])).astype(np.float32)


def _fair_bias(now: np.ndarray, as_new: np.ndarray, seen: sp.csr_array, share: float) -> float:
    """The bias with which a `share` of the items, if new, would get as many top places as now."""
    length = int(np.clip(_FAIR_LENGTH * share, 1, max(now.shape[1] // 10, 1)))
    bar = best(leave_out(now, seen, None), length)[1][:, -1:]
    margins = leave_out(as_new, seen, None)
    margins -= np.where(np.isfinite(bar), bar, np.inf)
    # A user has only so many places, however many items would suit them.
    margins = best(margins, 3 * length)[1].ravel()
    needed = np.sort(margins[np.isfinite(margins)])[-length * len(now) :]
    return -float(needed[0]) if len(needed) else 0.0
