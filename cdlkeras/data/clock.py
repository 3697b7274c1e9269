"""Time, measured in likes: a moment's place is the share of the log that came before it.

Unlike seconds, that is the same for any unit, and is not thrown by gaps or by a stray date.
"""

from collections.abc import Iterator

import numpy as np

from cdlkeras.data.dataset import Dataset

_MARKS = 1025
_SHARES = np.append(np.linspace(0, 1, _MARKS), 101)  # at each mark, and far beyond the last
_RECENT = 0.02  # the half-life of recent popularity, as a share of the likes
_LEAST_RECENT_LIKES = 200
_LEAST_TIMED = 0.02
_AROUND = 500_000  # so many likes on either side of the middle show the order of a long log
_LIKES_AT_ONCE = 1 << 18


def clock_for(data: Dataset) -> np.ndarray:
    """Evenly spaced quantiles of the likes' times. Empty if the times say nothing of the future."""
    if data.times is None or data.sampled or np.isfinite(data.times).mean() < _LEAST_TIMED:
        return np.zeros(0)
    # Likes with no time came before the rest.
    times = np.fmax(data.times, np.nanmin(data.times) - 1)
    ordered = np.sort(times)
    marks = ordered[np.linspace(0, len(times) - 1, _MARKS).astype(int)]
    # An import stamps its rows all alike, or in the order of their items or users.
    half = len(times) // 2
    low, high = ordered[max(half - _AROUND, 0)], ordered[min(half + _AROUND, len(times) - 1)]
    some = np.flatnonzero((times >= low) & (times <= high))
    order = some[np.argsort(times[some], kind="stable")]
    by_item = _in_blocks(data.likes.indices[order])
    by_user = _in_blocks(np.searchsorted(data.likes.indptr, order, side="right"), runs_each=1)
    return np.zeros(0) if by_item or by_user or marks[_MARKS // 2] == marks[-1] else marks


def _in_blocks(keys: np.ndarray, runs_each: float = 1.2) -> bool:
    runs = np.count_nonzero(np.diff(keys)) + 1
    return bool(runs <= min(runs_each * np.count_nonzero(np.bincount(keys)), len(keys) / 2))


def places(clock: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From 0 to 1 within the log, and on from there at its latest pace. Unknown times are 0."""
    pace = max(clock[-1] - clock[-_MARKS // 4], 1e-9) * 4
    found = np.interp(times, np.append(clock, clock[-1] + 100 * pace), _SHARES)
    return np.fmax(found, 0)


def latest(clock: np.ndarray) -> float:
    """When the log ended, a stray date aside."""
    return float(clock[-2]) if len(clock) else -np.inf


def decayed(ages: np.ndarray, half_life: float) -> np.ndarray:
    # The floor keeps float32 clear of its slow, subnormal numbers.
    return np.exp2(-np.clip(ages / half_life, 0, 40))


def popular_half_life(likes: int) -> float:
    return min(max(_RECENT, _LEAST_RECENT_LIKES / max(likes, 1)), 0.1)


def recent_weights(clock: np.ndarray, times: np.ndarray, half_life: float) -> np.ndarray:
    """What each like adds to its item's popularity: 1 without a clock, or from its end on."""
    return decayed(1 - places(clock, times), half_life) if len(clock) else np.ones(len(times))


def popularity(data: Dataset, clock: np.ndarray) -> np.ndarray:
    """Each item's number of likes; with a clock, of recent likes."""
    if data.times is None or not len(clock):
        return data.like_counts().astype(np.float64)
    counts, half_life = np.zeros(len(data.item_ids)), popular_half_life(data.likes.nnz)
    for items, ages in ages_of_likes(data, clock):
        counts += np.bincount(items, decayed(ages, half_life), len(counts))
    return counts


def ages_of_likes(data: Dataset, clock: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The likes' items and ages, so many at a time as stay in the cache."""
    assert data.times is not None
    size = max(_LIKES_AT_ONCE, len(data.item_ids))
    for own in (slice(start, start + size) for start in range(0, data.likes.nnz, size)):
        yield data.likes.indices[own], 1 - places(clock, data.times[own])
