"""What a term of the score is, and what it may know of the items."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cdlkeras.data.clock import popularity
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.records import flags

Weights = dict[str, float]  # what was learned, by name
_RECENT_DATES = 0.9


class Weight(NamedTuple):
    """One number to learn.

    Attributes:
        prior: Its value with no evidence.
        firmness: How many validation users the prior is worth.
        bounds: Its least and greatest value.
    """

    prior: float = 0.0
    firmness: float = 1.0
    bounds: tuple[float, float] = (-30, 30)


class Column(IntEnum):
    """Of the item weights, `[items, 4]`: score = FACTORS u·v + CODE u·f_e + BIAS."""

    FACTORS = 0
    CODE = 1
    BIAS = 2
    IS_NEW = 3


def plain_item_weights(new: np.ndarray) -> np.ndarray:
    """Make the item weights with which a score is u·v. `new` has a flag for each item."""
    weights = np.zeros((len(new), len(Column)), np.float32)
    weights[:, Column.FACTORS] = 1
    weights[:, Column.IS_NEW] = new
    return weights


class ItemStatistics:
    """What the likes and dates say of each item.

    Attributes:
        liked: Whether it has a like.
        by_likes: L = ln(1 + likes), and L² less the part that L already has.
        popularity: Its number of likes; with a clock, of recent ones.
        dates: When it appeared; NaN if unknown.
        new: It has no like, and a late date or its having been added shows that it had no chance.
        maybe_new: With times and no date, any item without a like.
    """

    def __init__(self, data: Dataset, clock: np.ndarray) -> None:
        self.data = data
        self.clock = clock
        self.popularity = popularity(data, clock)

        like_counts = data.like_counts()
        log_counts = np.log1p(like_counts)
        self.liked = like_counts > 0
        self.by_likes = log_counts, log_counts * (log_counts - 4) / 4

        items = len(data.item_ids)
        self.dates = np.full(items, np.nan) if data.item_times is None else data.item_times
        is_dated = ~np.isnan(self.dates)
        came_lately = flags(data.added, items)
        dates_of_liked = self.dates[self.liked & is_dated]
        if len(dates_of_liked):
            came_lately |= self.dates > np.quantile(dates_of_liked, _RECENT_DATES)
        self.new = came_lately & ~self.liked
        self.maybe_new = ~self.liked & ~is_dated & bool(len(clock))


@dataclass(frozen=True)
class ItemTerm:
    """A weighted sum of item features, which goes into one column of the item weights.

    Attributes:
        column: What the sum multiplies.
        weights: One for each feature, in their order, under the name that is saved.
        features: Each one's values, `[items]`.
    """

    column: Column
    weights: dict[str, Weight]
    features: Callable[[ItemStatistics], Sequence[np.ndarray]]
