"""An order is one user's likes of one moment. This gives the lines of an order id one moment."""

from collections.abc import Sequence

import numpy as np

from cdlkeras.data.facts import digest, pair_keys
from cdlkeras.data.times import UNDATED

_BETWEEN_ORDERS = 1e-3  # seconds, for one user's orders that have the same time
_MARKS = 1 << 40


def order_times(users: np.ndarray, orders: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Date each line at its order's first time, and set apart a user's orders of one moment.

    Args:
        users: Each line's user, as a number.
        orders: Its order, as a number from 0; or -1, for a line that then keeps its time.
        times: Its time, or NaN.
    """
    lines = np.flatnonzero(orders >= 0)
    keys, order_of_line = np.unique(pair_keys(users[lines], orders[lines]), return_inverse=True)
    firsts = np.full(len(keys), np.nan)
    np.fmin.at(firsts, order_of_line, times[lines])

    owners = keys >> 32
    by_time = np.lexsort((firsts, owners))
    starts_moment = np.ones(len(keys), bool)
    starts_moment[1:] = (np.diff(owners[by_time]) != 0) | (np.diff(firsts[by_time]) != 0)
    places = np.arange(len(keys))
    earlier_orders = places - np.maximum.accumulate(np.where(starts_moment, places, 0))
    firsts[by_time] += _BETWEEN_ORDERS * earlier_orders

    dated = times.copy()
    dated[lines] = firsts[order_of_line]
    return dated


def order_marks(ids: Sequence[str]) -> np.ndarray:
    """Give orders that have no time a mark in its place, which is the same in every export."""
    return np.array([UNDATED + digest(order) % _MARKS if order else np.nan for order in ids])
