"""Refuses a job that cannot fit in memory before it starts."""

from bisect import bisect_right
from typing import NamedTuple

import psutil

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.system import free_bytes

# docs/scaling.md sets the estimate beside measurements.
_FLOAT = 4
_LIBRARIES = 1.0e9
_COPIES = {"users": 2, "items": 11, "vocabulary": 8, "factors": 24}  # of a vector, at the peak
_BYTES_A_USER, _BYTES_AN_ITEM, _BYTES_A_WORD = 250, 1500, 40
_BYTES_A_LIKE = {"reading": 64, "tuning": 62, "training": 18}
_BYTES_A_TIME = 8


class Size(NamedTuple):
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
        bag, timed = data.content.bag, data.times is not None
        users, items = data.likes.shape
        return cls(users, items, data.likes.nnz, timed, bag.shape[1], bag.nnz, factors, draws)


def peak_bytes(size: Size) -> float:
    """Of the whole command. The likes are copied most before U exists, and U most afterwards."""
    vector = _FLOAT * size.factors
    vectors = {name: copies * vector * getattr(size, name) for name, copies in _COPIES.items()}
    vectors["draws"] = 2 * vector * size.draws * (size.users + size.items)
    stages = {
        "reading": 0,
        "tuning": sum(vectors.values()) - vectors["users"],
        "training": sum(vectors.values()),
    }
    always = (
        _LIBRARIES
        + _BYTES_A_USER * size.users
        + _BYTES_AN_ITEM * size.items
        + _BYTES_A_WORD * size.words
    )
    likes = {
        name: (own + _BYTES_A_TIME * size.timed) * size.likes for name, own in _BYTES_A_LIKE.items()
    }
    return always + max(own + likes[name] for name, own in stages.items())


def require_room(data: Dataset, factors: int, draws: int = 0) -> None:
    # What the process holds is counted in the estimate, as far as it is the libraries and the data.
    size = Size.of(data, factors, draws)
    held = min(
        psutil.Process().memory_info().rss,
        peak_bytes(size._replace(factors=0)) / 2 + _LIBRARIES / 2,
    )
    if (needed := peak_bytes(size)) > (room := free_bytes() + held):
        most = bisect_right(
            range(1, factors), room, key=lambda k: peak_bytes(size._replace(factors=k))
        )
        fix = (
            f"Reduce the factors from {factors:,} with --factors {most} (factors={most})"
            if most
            else "Reduce the likes or the items, since no number of factors would fit"
        )
        raise CDLError(
            f"Training needs about {needed / 1e9:,.1f} GB of memory, and has {room / 1e9:,.1f} GB. "
            f"{fix}."
        )
