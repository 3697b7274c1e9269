"""What completes a cart: the items that were in one order with it, anyone's or the user's own."""

from typing import ClassVar, NamedTuple

import numpy as np

from cdlkeras.data.facts import pair_keys, users_of
from cdlkeras.data.splits import spans
from cdlkeras.evaluation.top_k import best
from cdlkeras.features.buying_again import Purchases
from cdlkeras.features.cooccurrence import SHRINKAGE, liked_together
from cdlkeras.features.feature import PairFeature
from cdlkeras.features.query import Query
from cdlkeras.features.source import NO_ITEMS, Arrays, Source, TrainingLog
from cdlkeras.features.store import FeatureStore
from cdlkeras.features.visits import Visits

GROUP = "cart"
_STAND_INS = 5


class OrderedTogether(Source):
    """Each item's strongest cosines within orders. It is false if no order had two items."""

    arrays: ClassVar[dict[str, type]] = {
        "cart_starts": np.int64,
        "cart_columns": np.int32,
        "cart_cosines": np.float32,
    }

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        self._starts, self._columns, self._cosines = (saved[name] for name in self.arrays)
        self.ordered_items = np.flatnonzero(np.diff(self._starts))

    def __bool__(self) -> bool:
        return len(self.ordered_items) > 0

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        if log.occasions is None:
            return {}
        orders = log.occasions.order_numbers()
        is_shared = np.bincount(orders)[orders] > 1
        if not is_shared.any():
            return {}
        _, rows = np.unique(orders[is_shared], return_inverse=True)
        lines = log.occasions.take(is_shared).by_row(rows, (rows.max() + 1, len(log.data.item_ids)))
        table, counts = liked_together(Visits(lines))
        roots = np.sqrt(counts + SHRINKAGE)
        cosines = table.data / np.repeat(roots, np.diff(table.indptr)) / roots[table.indices]
        return dict(zip(cls.arrays, (table.indptr, table.indices, cosines), strict=True))

    def rows(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read the rows of some of the `ordered_items`: end to end, their columns and cosines."""
        entries = spans(self._starts[items], self._starts[items + 1] - self._starts[items])
        return self._columns[entries], self._cosines[entries]


class Companions(NamedTuple):
    """The items that were ordered with any of a user's cart.

    Attributes:
        users, items: The pairs.
        broadly, closely: Two norms of an item's cosines with the cart. The second, of a higher
            power, favours one close tie.
        beside_best: The first, as a share of the greatest that the cart gives any item.
    """

    users: np.ndarray
    items: np.ndarray
    broadly: np.ndarray
    closely: np.ndarray
    beside_best: np.ndarray


def _companions(query: Query) -> Companions:
    by_cart: dict[bytes, Companions] = {}  # since a request gives all its users one cart
    by_user = [Companions(*[NO_ITEMS] * len(Companions._fields))]
    for user, cart in enumerate(query.carts):
        if cart.tobytes() not in by_cart:
            by_cart[cart.tobytes()] = companions_of(query.store, cart)
        found = by_cart[cart.tobytes()]
        by_user.append(found._replace(users=found.users + user))
    return Companions(*map(np.concatenate, zip(*by_user, strict=True)))


def companions_of(store: FeatureStore, cart: np.ndarray) -> Companions:
    """Find what goes with one cart."""
    columns, cosines = store.source(OrderedTogether).rows(_ordered_or_stand_ins(store, cart))
    items, places = np.unique(columns, return_inverse=True)
    broadly, closely = (np.bincount(places, cosines**n, len(items)) ** (1 / n) for n in (2, 4))
    beside_best = broadly / broadly.max(initial=1e-12)
    return Companions(np.zeros(len(items), np.int64), items, broadly, closely, beside_best)


def _ordered_or_stand_ins(store: FeatureStore, cart: np.ndarray) -> np.ndarray:
    """What was never in an order, such as a new item, goes with what the nearest ones go with."""
    ordered = store.source(OrderedTogether).ordered_items
    was_ordered = np.isin(cart, ordered)
    if was_ordered.any() or not len(ordered):
        return cart[was_ordered]
    vectors = store.items.likeness(cart)
    products = vectors[vectors.any(axis=1)] @ store.items.factors.array.T
    lengths = np.maximum(store.items.lengths.array[ordered], np.float32(1e-12))
    nearest, _ = best(np.ascontiguousarray(products[:, ordered] / lengths), _STAND_INS)
    return ordered[np.unique(nearest)]


class _OwnOrders(NamedTuple):
    """The items that users have had, and how like their cart are the orders that each was in."""

    users: np.ndarray
    items: np.ndarray
    likeness: np.ndarray


def _own_orders(query: Query) -> _OwnOrders:
    """A customer who has begun their usual order will often finish it."""
    if not query.carts:
        return _OwnOrders(NO_ITEMS, NO_ITEMS, np.zeros(0))
    bought = query.shared(Purchases)
    keys = bought.occasions.keys
    cart_sizes = np.array([len(cart) for cart in query.carts])
    cart_keys = pair_keys(np.repeat(np.arange(len(query)), cart_sizes), np.concatenate(query.carts))

    orders = bought.orders
    overlaps = np.bincount(orders, np.isin(keys, cart_keys))[orders]
    sizes = np.bincount(orders)[orders] * cart_sizes[users_of(keys)]
    squared_cosines = overlaps**2 / np.maximum(sizes, 1)
    return _OwnOrders(bought.users, bought.items, np.sqrt(bought.by_pair(np.add, squared_cosines)))


OF_ANYONES_ORDERS = (
    PairFeature("cart_beside_best", GROUP, _companions, lambda pairs: pairs.beside_best),
    PairFeature("cart_broadly", GROUP, _companions, lambda pairs: pairs.broadly),
    PairFeature("cart_closely", GROUP, _companions, lambda pairs: pairs.closely),
)
OF_OWN_ORDERS = PairFeature("cart_own_orders", GROUP, _own_orders, lambda pairs: pairs.likeness)
FEATURES = (*OF_ANYONES_ORDERS, OF_OWN_ORDERS)
# These hold where too few users come back to learn from. A score that is u·v has only the first.
PLAIN_PRIOR = {"cart_beside_best": 10.0}
PRIOR = PLAIN_PRIOR | {OF_OWN_ORDERS.name: 10.0}
