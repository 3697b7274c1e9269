"""Refuses a job that cannot fit in memory before it starts."""

from bisect import bisect_right
from typing import NamedTuple

import psutil

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.features.source import MOST_FITTED_LIKES
from cdlkeras.system import free_bytes

# docs/scaling.md sets the estimate beside measurements.
_FLOAT = 4
_LIBRARIES = 1.0e9
_COPIES = {"users": 2, "items": 11, "vocabulary": 8, "factors": 24}  # of a vector, at the peak
_BYTES_A_USER = 250
_BYTES_AN_ITEM = 1500
_BYTES_A_WORD = 40
_BYTES_A_LIKE = {"reading": 64, "tuning": 62, "training": 18}
_BYTES_A_TIME = 8
_BYTES_A_FITTED_LIKE = 420  # in the ranker's tables


class Size(NamedTuple):
    """The numbers that decide a job's memory. `words` counts the entries of the bag."""

    users: int
    items: int
    likes: int
    timed: bool
    vocabulary: int
    words: int
    factors: int
    draws: int = 0

    @classmethod
    def of(cls, data: Dataset, factors: int, draws: int = 0) -> "Size":
        bag = data.content.bag
        timed = data.times is not None
        users, items = data.likes.shape
        return cls(users, items, data.likes.nnz, timed, bag.shape[1], bag.nnz, factors, draws)


def peak_bytes(size: Size) -> float:
    """Estimate the whole command's peak. The likes are copied most before U exists, and U after."""
    vector_bytes = _FLOAT * size.factors
    vectors = {
        name: copies * vector_bytes * getattr(size, name) for name, copies in _COPIES.items()
    }
    vectors["draws"] = 2 * vector_bytes * size.draws * (size.users + size.items)
    tables = _BYTES_A_FITTED_LIKE * min(size.likes, MOST_FITTED_LIKES)
    held_by_stage = {
        "reading": 0,
        "tuning": sum(vectors.values()) - vectors["users"] + tables,
        "training": sum(vectors.values()),
    }
    time_bytes = _BYTES_A_TIME if size.timed else 0
    by_stage = [
        held_by_stage[stage] + (like_bytes + time_bytes) * size.likes
        for stage, like_bytes in _BYTES_A_LIKE.items()
    ]
    always = (
        _LIBRARIES
        + _BYTES_A_USER * size.users
        + _BYTES_AN_ITEM * size.items
        + _BYTES_A_WORD * size.words
    )
    return always + max(by_stage)


def require_room(data: Dataset, factors: int, draws: int = 0) -> None:
    """Raise an error, which says how many factors would fit, if training would not."""
    size = Size.of(data, factors, draws)

    def needed_with(factors: int) -> float:
        return peak_bytes(size._replace(factors=factors))

    # What the process holds is counted in the estimate, as far as it is the libraries and the data.
    held = min(psutil.Process().memory_info().rss, (needed_with(0) + _LIBRARIES) / 2)
    room = free_bytes() + held
    needed = needed_with(factors)
    if needed <= room:
        return
    most = bisect_right(range(1, factors), room, key=needed_with)
    fix = "Reduce the likes or the items, since no number of factors would fit"
    if most:
        fix = f"Reduce the factors from {factors:,} with --factors {most} (factors={most})"
    raise CDLError(
        f"Training needs about {needed / 1e9:,.1f} GB of memory, and has {room / 1e9:,.1f} GB. "
        f"{fix}."
    )
