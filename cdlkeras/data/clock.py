"""Time, measured in likes: a moment's place is the share of the log that came before it.

Unlike seconds, that is the same for any unit, and is not thrown by gaps or by a stray date.
"""

from collections.abc import Iterator

import numpy as np

from cdlkeras.data.blocks import blocks
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import items_of
from cdlkeras.data.history.occasions import Occasions

_MARKS = 1025
_SHARES = np.append(np.linspace(0, 1, _MARKS), 101)  # at each mark, and far beyond the last
_RECENT = 0.02  # the half-life of recent popularity, as a share of the likes
_LEAST_RECENT_LIKES = 200
_LEAST_TIMED = 0.02
_AROUND = 500_000  # so many likes on either side of the middle show the order of a long log
_LIKES_AT_ONCE = 1 << 18


def clock_for(data: Dataset) -> np.ndarray:
    """Find evenly spaced quantiles of the likes' times; none if they say nothing of the future."""
    if data.times is None or data.sampled or np.isfinite(data.times).mean() < _LEAST_TIMED:
        return np.zeros(0)
    # Likes with no time came before the rest.
    times = np.fmax(data.times, np.nanmin(data.times) - 1)
    ascending = np.sort(times)
    marks = ascending[np.linspace(0, len(times) - 1, _MARKS).astype(int)]
    # An import stamps its rows all alike, or in the order of their items or users.
    are_all_alike = marks[_MARKS // 2] == marks[-1]
    if are_all_alike or _follow_the_ids(data, times, ascending):
        return np.zeros(0)
    return marks


def _follow_the_ids(data: Dataset, times: np.ndarray, ascending: np.ndarray) -> bool:
    """Tell whether the likes, in the order of their times, come item by item or user by user."""
    middle = len(times) // 2
    earliest = ascending[max(middle - _AROUND, 0)]
    last = ascending[min(middle + _AROUND, len(times) - 1)]
    sample = np.flatnonzero((times >= earliest) & (times <= last))
    by_time = sample[np.argsort(times[sample], kind="stable")]
    items = data.likes.indices[by_time]
    users = np.searchsorted(data.likes.indptr, by_time, side="right")
    return _in_blocks(items) or _in_blocks(users, runs_each=1)


def _in_blocks(keys: np.ndarray, runs_each: float = 1.2) -> bool:
    """Tell whether equal keys mostly stand together."""
    runs = np.count_nonzero(np.diff(keys)) + 1
    distinct = np.count_nonzero(np.bincount(keys))
    return bool(runs <= min(runs_each * distinct, len(keys) / 2))


def places(clock: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Place times from 0 to 1 within the log, and beyond at its latest pace. NaN gives 0."""
    seconds_a_log = max(clock[-1] - clock[-_MARKS // 4], 1e-9) * 4
    marks = np.append(clock, clock[-1] + 100 * seconds_a_log)
    return np.fmax(np.interp(times, marks, _SHARES), 0)


def latest(clock: np.ndarray) -> float:
    """Return when the log ended, a stray date aside."""
    return float(clock[-2]) if len(clock) else -np.inf


def decayed(ages: np.ndarray, half_life: float) -> np.ndarray:
    """Halve a weight of 1 for each `half_life` of age."""
    # The floor keeps float32 clear of its slow, subnormal numbers.
    return np.exp2(-np.clip(ages / half_life, 0, 40))


def popular_half_life(likes: int) -> float:
    """Choose how fast popularity fades, as a share of a log of so many likes."""
    return min(max(_RECENT, _LEAST_RECENT_LIKES / max(likes, 1)), 0.1)


def recent_weights(clock: np.ndarray, times: np.ndarray, half_life: float) -> np.ndarray:
    """Find what each like adds to popularity: 1 without a clock, or from its end on."""
    return decayed(1 - places(clock, times), half_life) if len(clock) else np.ones(len(times))


def popularity(data: Dataset, clock: np.ndarray) -> np.ndarray:
    """Count each item's likes; with a clock, its recent likes."""
    if data.times is None or not len(clock):
        return data.like_counts().astype(np.float64)
    counts = np.zeros(len(data.item_ids))
    half_life = popular_half_life(data.likes.nnz)
    for items, ages in ages_of_likes(data, clock):
        counts += np.bincount(items, decayed(ages, half_life), len(counts))
    return counts


def ages_of_likes(data: Dataset, clock: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the items and ages of the likes, in blocks that stay in the cache, and of repeats."""
    assert data.times is not None
    for block in blocks(data.likes.nnz, max(_LIKES_AT_ONCE, len(data.item_ids))):
        yield data.likes.indices[block], 1 - places(clock, data.times[block])
    repeats = Occasions.repeated_in(data)
    yield items_of(repeats.keys), 1 - places(clock, repeats.times)
