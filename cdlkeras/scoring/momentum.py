"""What an item scores for its likes near the end of the training log, and for being young."""

import numpy as np

from cdlkeras.data.clock import ages_of_likes, decayed, places
from cdlkeras.scoring.term import Column, ItemStatistics, ItemTerm, Weight

_HALF_LIVES = {"trend_1": 0.002, "trend_2": 0.01, "trend_3": 0.05, "trend_4": 0.25}  # of the log
_YOUTH_HALF_LIFE = 0.03


def _features(items: ItemStatistics) -> list[np.ndarray]:
    data, clock, count = items.data, items.clock, len(items.liked)
    if not len(clock) or data.times is None:
        return [np.zeros(count)] * (len(_HALF_LIVES) + 1)
    recent = np.zeros((len(_HALF_LIVES), count))
    oldest = np.where(items.liked | items.new, 0.0, 1.0)
    for columns, ages in ages_of_likes(data, clock):
        recent += [np.bincount(columns, decayed(ages, own), count) for own in _HALF_LIVES.values()]
        np.maximum.at(oldest, columns, ages)
    since = np.where(np.isnan(items.dates) | items.liked, oldest, 1 - places(clock, items.dates))
    return [*map(np.log1p, recent), decayed(since, _YOUTH_HALF_LIFE)]


TERM = ItemTerm(Column.BIAS, dict.fromkeys([*_HALF_LIVES, "youth"], Weight()), _features)
