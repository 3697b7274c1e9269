"""What a term of the score is, and what it may know of the items."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cdlkeras.data.clock import popularity
from cdlkeras.data.dataset import Dataset, flags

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
    """Those with which a score is u·v. `new` has a flag an item."""
    weights = np.zeros((len(new), len(Column)), np.float32)
    weights[:, Column.FACTORS], weights[:, Column.IS_NEW] = 1, new
    return weights


class ItemStatistics:
    """What the likes and dates say of each item.

    Attributes:
        liked: Whether it has a like.
        by_likes: L = ln(1 + likes), and L² less the part that L already has.
        popularity: Its number of likes; with a clock, of recent ones.
        dates: When it appeared; NaN if unknown.
        new: Told from the ignored by a date, or by having been added.
        maybe_new: With times and no date, any item without a like.
    """

    def __init__(self, data: Dataset, clock: np.ndarray) -> None:
        self.data, self.clock = data, clock
        counts, items = data.like_counts(), len(data.item_ids)
        self.popularity = popularity(data, clock)
        self.liked, logs = counts > 0, np.log1p(counts)
        self.by_likes = logs, logs * (logs - 4) / 4
        self.dates = np.full(items, np.nan) if data.item_times is None else data.item_times
        self.new = flags(data.added, items)
        if (dated := self.liked & ~np.isnan(self.dates)).any():
            self.new |= self.dates > np.quantile(self.dates[dated], _RECENT_DATES)
        self.new &= ~self.liked
        self.maybe_new = ~self.liked & np.isnan(self.dates) & bool(len(clock))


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
