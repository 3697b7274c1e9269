"""Refuses a job that cannot fit in memory before it starts."""

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.system import free_bytes

_FLOAT = 4
# How many copies training holds at its peak. docs/scaling.md sets the estimate beside measurements.
_USER_COPIES = 5
_ITEM_COPIES = 8
_WORD_COPIES = 10
_SQUARE_COPIES = 24
_BYTES_AN_ITEM = 1200  # self-tuning and the calibration
_BYTES_A_PAIR = 40
_BYTES_A_WORD = 30


def needed_bytes(
    users: int, items: int, pairs: int, vocabulary: int, words: int, factors: int, draws: int = 0
) -> dict[str, int]:
    """What training adds to the loaded data set, by cause."""
    vector = _FLOAT * factors
    return {
        "users": vector * _USER_COPIES * users,
        "items": (vector * _ITEM_COPIES + _BYTES_AN_ITEM) * items + _BYTES_A_WORD * words,
        "likes": _BYTES_A_PAIR * pairs,
        "vocabulary": vector * _WORD_COPIES * vocabulary,
        "factors": vector * _SQUARE_COPIES * factors,
        "kept draws": 2 * vector * draws * (users + items),
    }


def require_room(data: Dataset, factors: int, draws: int = 0) -> None:
    bag, (users, items) = data.content.bag, data.likes.shape
    needs = needed_bytes(users, items, data.likes.nnz, bag.shape[1], bag.nnz, factors, draws)
    if (total := sum(needs.values())) > (free := free_bytes()):
        largest = max(needs, key=lambda cause: needs[cause])
        raise CDLError(
            f"Training needs about {total / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. The largest part, {needs[largest] / 1e9:,.1f} GB, is for the {largest}. "
            f"Reduce that, or the number of factors ({factors:,})."
        )
