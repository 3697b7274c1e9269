"""The two terms that know of orders, which count only for a liked item or beside a cart."""

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.origin import Origin
from cdlkeras.scoring import buying_again, carts
from cdlkeras.scoring.live_term import Arrays

WEIGHTS = buying_again.WEIGHTS | carts.WEIGHTS
PRIOR = {name: weight.prior for name, weight in WEIGHTS.items()}
SAVED = buying_again.SAVED | carts.SAVED

_MOST_LIKES = 2_000_000  # of a larger log, they are fitted on some users'


def full_strength(origin: Origin) -> float:
    """Return the weight of the weightiest event, which is taken to be a purchase."""
    return float(max([1, *origin.reading.get("events", {}).values()]))


def fitted(data: Dataset) -> Arrays:
    """Work out both terms' arrays. They are empty where the likes have no times and no orders."""
    ledger = data.ledger
    if not len(ledger.repeats.keys) and data.times is None:
        return {}
    users = np.arange(0, data.likes.shape[0], 1 + data.likes.nnz // _MOST_LIKES)
    entries = History.of_likes(data, users).entries(users)
    facts = ledger.facts.take(np.isin(users_of(ledger.facts.keys), users))
    repeats = ledger.repeats.take(np.isin(users_of(ledger.repeats.keys), users))
    occasions = Occasions.of(entries, facts, repeats)

    items = len(data.item_ids)
    rates = buying_again.rates_of(occasions, items, full_strength(data.origin))
    arrays = {"again_rates": rates} | carts.table_of(occasions, items)
    return {name: np.asarray(values, SAVED[name]) for name, values in arrays.items()}
