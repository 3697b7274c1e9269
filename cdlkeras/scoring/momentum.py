"""What an item scores for its likes near the end of the training log, and for being young."""

import numpy as np

from cdlkeras.data.clock import ages_of_likes, decayed, places
from cdlkeras.scoring.term import Column, ItemStatistics, ItemTerm, Weight

_HALF_LIVES = {"trend_1": 0.002, "trend_2": 0.01, "trend_3": 0.05, "trend_4": 0.25}  # of the log
_YOUTH_HALF_LIFE = 0.03


def _features(items: ItemStatistics) -> list[np.ndarray]:
    """Compute ln(1 + faded likes) at each half-life, and then each item's youth."""
    count = len(items.liked)
    if not len(items.clock) or items.data.times is None:
        return [np.zeros(count)] * (len(_HALF_LIVES) + 1)

    faded_likes = np.zeros((len(_HALF_LIVES), count))
    # Ages are shares of the log. An item that was ignored is taken to be as old as the log.
    age_of_first_like = np.where(items.liked | items.new, 0.0, 1.0)
    for liked_items, ages in ages_of_likes(items.data, items.clock):
        for row, half_life in enumerate(_HALF_LIVES.values()):
            faded_likes[row] += np.bincount(liked_items, decayed(ages, half_life), count)
        np.maximum.at(age_of_first_like, liked_items, ages)

    goes_by_date = ~np.isnan(items.dates) & ~items.liked
    ages = np.where(goes_by_date, 1 - places(items.clock, items.dates), age_of_first_like)
    return [*np.log1p(faded_likes), decayed(ages, _YOUTH_HALF_LIFE)]


TERM = ItemTerm(Column.BIAS, dict.fromkeys([*_HALF_LIVES, "youth"], Weight()), _features)
