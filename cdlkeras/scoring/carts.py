"""What completes a cart: the items that were in one order with it, anyone's or the user's own."""

import numpy as np

from cdlkeras.data.facts import users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.splits import spans
from cdlkeras.scoring.live_term import Arrays
from cdlkeras.scoring.meetings import SHRINKAGE, liked_together
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

NAME = "cart"
OWN_ORDERS = "cart_own_orders"

# The priors hold where too few users come back to learn from.
TABLE_WEIGHTS = {
    "cart_beside_best": Weight(10.0, firmness=0.01, bounds=(0, 100)),
    "cart_broadly": Weight(firmness=0.01, bounds=(0, 100)),
    "cart_closely": Weight(firmness=0.01, bounds=(0, 100)),
}
WEIGHTS = TABLE_WEIGHTS | {OWN_ORDERS: Weight(10.0, firmness=0.01, bounds=(0, 100))}
SAVED: dict[str, type] = {
    "cart_starts": np.int64,
    "cart_columns": np.int32,
    "cart_cosines": np.float32,
}


def table_of(occasions: Occasions, items: int) -> Arrays:
    """Keep each item's strongest ties within orders. Empty if no order has two items."""
    orders = occasions.order_numbers()
    is_shared = np.bincount(orders)[orders] > 1
    if not is_shared.any():
        return {}
    _, rows = np.unique(orders[is_shared], return_inverse=True)
    lines = occasions.take(is_shared).by_row(rows, (rows.max() + 1, items))
    meetings, counts = liked_together(Visits(lines))
    roots = np.sqrt(counts + SHRINKAGE)
    cosines = meetings.data / np.repeat(roots, np.diff(meetings.indptr)) / roots[meetings.indices]
    return dict(zip(SAVED, (meetings.indptr, meetings.indices, cosines), strict=True))


def in_like_orders(
    occasions: Occasions, is_in_cart: np.ndarray, cart_sizes: np.ndarray
) -> np.ndarray:
    """Measure how like the user's cart are those of their own orders that each pair was in.

    A customer who has begun their usual order will often finish it.

    Args:
        occasions: All of some users'.
        is_in_cart: For each occasion, whether its item is in its user's cart.
        cart_sizes: For each user, the number of items in their cart.

    Returns:
        For each pair, the root of the sum of its orders' squared cosines with the cart.
    """
    orders = occasions.order_numbers()
    overlaps = np.bincount(orders, is_in_cart)[orders]
    sizes = np.bincount(orders)[orders] * cart_sizes[users_of(occasions.keys)]
    squared_cosines = overlaps**2 / np.maximum(sizes, 1)
    pairs = np.cumsum(occasions.is_first()) - 1
    return np.sqrt(np.bincount(pairs, squared_cosines), dtype=np.float32)


class CartTable:
    """The saved table. It is false for a model that has seen no orders."""

    def __init__(self, saved: Arrays) -> None:
        self._starts, self._columns, self._cosines = (
            saved.get(name, np.zeros(0, int)) for name in SAVED
        )
        self.ordered_items = np.flatnonzero(np.diff(self._starts))

    def __bool__(self) -> bool:
        return len(self.ordered_items) > 0

    def features(self, cart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Describe what goes with some of the `ordered_items`.

        Returns:
            Distinct items, and their features, `[len(TABLE_WEIGHTS), those]`.
        """
        entries = spans(self._starts[cart], self._starts[cart + 1] - self._starts[cart])
        cosines = self._cosines[entries]
        items, places = np.unique(self._columns[entries], return_inverse=True)
        # Two norms of an item's cosines with the cart. The higher power favours one close tie.
        broadly, closely = (np.bincount(places, cosines**n, len(items)) ** (1 / n) for n in (2, 4))
        beside_best = broadly / broadly.max(initial=1e-12)
        return items, np.array([beside_best, broadly, closely], np.float32)
