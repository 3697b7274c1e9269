"""The features that go into the items' vectors. They are fixed at a fit, and alike for all users.

Each is a number for every item, which multiplies u·v, or u·f_e, or is the item's bias.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cdlkeras.data.clock import ages_of_likes, decayed, places, popularity
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.records import flags

Weights = dict[str, float]  # what was learned, by the name under which it is saved

_RECENT_DATES = 0.9
_HALF_LIVES = (0.002, 0.01, 0.05, 0.25)  # as shares of the log
_YOUTH_HALF_LIFE = 0.03


class ItemWeight(IntEnum):
    """The columns of the item weights, `[items, 4]`: score = FACTORS u·v + CODE u·f_e + BIAS."""

    FACTORS = 0
    CODE = 1
    BIAS = 2
    IS_NEW = 3


def plain_item_weights(new: np.ndarray) -> np.ndarray:
    """Make the item weights with which a score is u·v. `new` has a flag for each item."""
    weights = np.zeros((len(new), len(ItemWeight)), np.float32)
    weights[:, ItemWeight.FACTORS] = 1
    weights[:, ItemWeight.IS_NEW] = new
    return weights


class ItemStatistics:
    """What the likes and dates say of each item.

    Attributes:
        liked: Whether it has a like.
        log_likes: ln(1 + likes).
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
        self.log_likes = np.log1p(like_counts)
        self.liked = like_counts > 0

        items = len(data.item_ids)
        self.dates = np.full(items, np.nan) if data.item_times is None else data.item_times
        is_dated = ~np.isnan(self.dates)
        came_lately = flags(data.added, items)
        dates_of_liked = self.dates[self.liked & is_dated]
        if len(dates_of_liked):
            came_lately |= self.dates > np.quantile(dates_of_liked, _RECENT_DATES)
        self.new = came_lately & ~self.liked
        self.maybe_new = ~self.liked & ~is_dated & bool(len(clock))

    @cached_property
    def momentum(self) -> tuple[np.ndarray, np.ndarray]:
        """The faded likes, `[half-lives, items]`, and each item's age. Both go by the clock."""
        count = len(self.liked)
        faded_likes = np.zeros((len(_HALF_LIVES), count))
        if not len(self.clock) or self.data.times is None:
            return faded_likes, np.full(count, np.inf)

        # An item that was ignored is taken to be as old as the log.
        age_of_first_like = np.where(self.liked | self.new, 0.0, 1.0)
        for liked_items, ages in ages_of_likes(self.data, self.clock):
            for row, half_life in enumerate(_HALF_LIVES):
                faded_likes[row] += np.bincount(liked_items, decayed(ages, half_life), count)
            np.maximum.at(age_of_first_like, liked_items, ages)

        goes_by_date = ~np.isnan(self.dates) & ~self.liked
        age_by_date = 1 - places(self.clock, self.dates)
        return faded_likes, np.where(goes_by_date, age_by_date, age_of_first_like)

    @cached_property
    def features(self) -> np.ndarray:
        """The values of `FEATURES`, `[features, items]`."""
        return np.array([feature.value(self) for feature in FEATURES], np.float32)

    def item_weights(self, weights: Weights) -> np.ndarray:
        """Sum the weighted features into `[items, 4]`."""
        sums = np.zeros((len(ItemWeight), len(self.liked)), np.float32)
        for feature, values in zip(FEATURES, self.features, strict=True):
            sums[feature.multiplies] += weights.get(feature.name, 0) * values
        sums[ItemWeight.IS_NEW] = self.new | self.maybe_new
        return sums.T.copy()


class BaseFeature(NamedTuple):
    """One feature of the base score, with the mean and the precision of its weight's prior."""

    name: str
    multiplies: ItemWeight
    value: Callable[[ItemStatistics], np.ndarray]
    prior: float = 0.0
    precision: float = 2.0
    group: str = "base"


def _liked(items: ItemStatistics) -> np.ndarray:
    return items.liked


def _unliked(items: ItemStatistics) -> np.ndarray:
    return ~items.liked


def _new(items: ItemStatistics) -> np.ndarray:
    return items.new


def _log_likes(items: ItemStatistics) -> np.ndarray:
    return items.log_likes


def _curve(items: ItemStatistics) -> np.ndarray:
    """The square of the log likes, less the part that they have themselves."""
    return items.log_likes * (items.log_likes - 4) / 4


def _log_faded_likes(half_life: int, items: ItemStatistics) -> np.ndarray:
    faded_likes, _ = items.momentum
    return np.log1p(faded_likes[half_life])


def _youth(items: ItemStatistics) -> np.ndarray:
    _, ages = items.momentum
    return np.where(np.isfinite(ages), decayed(ages, _YOUTH_HALF_LIFE), 0)


# Weights that bend with an item's likes hold firmly: a few very popular items decide them, and
# they would follow the luck of the validation split.
FEATURES = (
    BaseFeature("factors", ItemWeight.FACTORS, _liked, prior=1.0),
    BaseFeature("factors_by_likes", ItemWeight.FACTORS, _log_likes, precision=6),
    BaseFeature("factors_curve", ItemWeight.FACTORS, _curve, precision=6),
    BaseFeature("unliked_code", ItemWeight.FACTORS, _unliked, prior=1.0),  # its v is f_e
    BaseFeature("code", ItemWeight.CODE, _liked, prior=0.3),
    BaseFeature("code_by_likes", ItemWeight.CODE, _log_likes, precision=70),
    BaseFeature("code_curve", ItemWeight.CODE, _curve, precision=70),
    BaseFeature("likes", ItemWeight.BIAS, _log_likes, prior=0.3),
    BaseFeature("likes_curve", ItemWeight.BIAS, _curve, precision=6),
    BaseFeature("unliked", ItemWeight.BIAS, _unliked),
    BaseFeature("new", ItemWeight.BIAS, _new),
    *(
        BaseFeature(f"trend_{number + 1}", ItemWeight.BIAS, partial(_log_faded_likes, number))
        for number in range(len(_HALF_LIVES))
    ),
    BaseFeature("youth", ItemWeight.BIAS, _youth),
)
# A contrast of 0 gives every user's scores the same spread, and 1 leaves them their own.
PRIOR = {feature.name: feature.prior for feature in FEATURES} | {"contrast": 0.3}
