"""What goes with the items in a cart."""

import numpy as np

from cdlkeras.evaluation.ranking import best
from cdlkeras.recommending.state import State
from cdlkeras.scoring import carts, orders

_STAND_INS = 5


def cart_features(state: State, cart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the items that go with a cart, and their features, `[features, those]`."""
    ordered = state.cart_table.ordered_items
    was_ordered = np.isin(cart, ordered)
    sources = cart[was_ordered]
    if not len(sources) and len(ordered):
        # What was never in an order, such as a new item, goes with what the nearest ones go with.
        vectors = state.likeness(cart)
        products = vectors[vectors.any(axis=1)] @ state.items.array.T
        cosines = products[:, ordered] / np.maximum(state.lengths.array[ordered], np.float32(1e-12))
        sources = ordered[np.unique(best(np.ascontiguousarray(cosines), _STAND_INS)[0])]
    return state.cart_table.features(sources)


def cart_scores(state: State, cart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the items that go with a cart, and what each gains, in the unit of a bias."""
    items, features = cart_features(state, cart)
    learned = state.calibration.weights if state.calibration else orders.PRIOR
    weights = np.array([learned[name] for name in carts.TABLE_WEIGHTS], np.float32)
    return items, weights @ features
