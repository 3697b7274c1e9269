"""What an item scores with a user who has had it before: how often, how lately, and what it is."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from cdlkeras.data.clock import decayed, places
from cdlkeras.data.facts import items_of, users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.features.feature import PairFeature
from cdlkeras.features.query import Query
from cdlkeras.features.source import Arrays, Source, TrainingLog

GROUP = "buying again"
_HALF_LIVES = (0.02, 0.1, 0.4)  # as shares of the log
_PRECISION = 2.0
_BUYERS_OF_PRIOR = 10  # with which an item starts, who come back as often as any item's do


class RepeatRates(Source):
    """How much more often than usual each item is bought again, as a logarithm.

    It is high for milk and low for a sofa. The source is false if nothing is ever bought again.
    """

    arrays: ClassVar[dict[str, type]] = {"again_rates": np.float32}

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        self._rates = np.append(saved["again_rates"], np.float32(0))  # an added item is usual

    def __bool__(self) -> bool:
        return len(self._rates) > 1

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        if log.occasions is None:
            return {}
        bought = log.occasions.take(log.occasions.strengths >= log.data.origin.full_strength)
        is_first = bought.is_first()
        if is_first.all():
            return {}
        items = len(log.data.item_ids)
        buyers = np.bincount(items_of(bought.keys[is_first]), minlength=items)
        repeats = np.bincount(items_of(bought.keys[~is_first]), minlength=items)
        usual = repeats.sum() / buyers.sum()
        rates = (repeats / usual + _BUYERS_OF_PRIOR) / (buyers + _BUYERS_OF_PRIOR)
        return {"again_rates": np.log(rates)}

    def of(self, items: np.ndarray) -> np.ndarray:
        """Look up some items' rates."""
        return self._rates.take(items, mode="clip")


class Purchases:
    """The pairs of a user and an item that they have liked, with every time that they did.

    It is empty unless the lists may hold such items, and the log had any repeats.

    Attributes:
        keys, users, items: Of each pair.
        counts: How many times each was bought. A lighter event counts for less.
    """

    def __init__(self, query: Query) -> None:
        self.store = query.store
        if query.include_seen and self.store.source(RepeatRates):
            self.occasions = query.occasions
        else:
            self.occasions = Occasions.none()
        self._starts = np.flatnonzero(self.occasions.is_first())
        self.keys = self.occasions.keys[self._starts]
        self.users = users_of(self.keys)
        self.items = items_of(self.keys)
        self.strengths = np.minimum(self.occasions.strengths / self.store.full_strength, 1)
        self.counts = self.occasions.purchase_counts(self.store.full_strength)

    def by_pair(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce a value of each occasion to one of each pair."""
        return reduction.reduceat(values, self._starts)

    def of_user(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce a value of each pair over its user's pairs, and give the result to each."""
        starts_user = np.diff(self.users, prepend=-1) > 0
        return reduction.reduceat(values, np.flatnonzero(starts_user))[np.cumsum(starts_user) - 1]

    @cached_property
    def orders(self) -> np.ndarray:
        """The number of each occasion's order."""
        return self.occasions.order_numbers()

    @cached_property
    def last_orders(self) -> np.ndarray:
        """The number of the last order of each pair's user."""
        return self.of_user(np.maximum, self.by_pair(np.maximum, self.orders))

    @cached_property
    def ages(self) -> np.ndarray:
        """Each occasion's age, as a share of the log."""
        users = users_of(self.occasions.keys)
        moments = places(self.store.clock, self.occasions.times)
        # Now is the end of the log, or the user's own latest like if that is later.
        nows = np.ones(users.max(initial=0) + 1)
        np.maximum.at(nows, users, moments)
        return nows[users] - moments


def _any(bought: Purchases) -> np.ndarray:
    return np.ones(len(bought.keys))


def _item_rate(bought: Purchases) -> np.ndarray:
    return bought.store.source(RepeatRates).of(bought.items)


def _popular(bought: Purchases) -> np.ndarray:
    """What nobody buys now is not bought again either."""
    return np.log1p(bought.store.popularity.array[bought.items].clip(0))


def _user_rate(bought: Purchases) -> np.ndarray:
    """How much this user buys things again."""
    repeats = bought.of_user(np.add, (bought.counts - 1).clip(0))
    return np.log((repeats + 1) / (bought.of_user(np.add, _any(bought)) + _BUYERS_OF_PRIOR))


def _count(bought: Purchases) -> np.ndarray:
    return np.log(bought.counts)


def _share_of_orders(bought: Purchases) -> np.ndarray:
    first_orders = bought.of_user(np.minimum, bought.by_pair(np.minimum, bought.orders))
    remembered = bought.by_pair(np.add, bought.strengths)  # as only those orders are
    return np.log(remembered / (1 + bought.last_orders - first_orders))


def _in_last_order(bought: Purchases) -> np.ndarray:
    orders_since = bought.last_orders - bought.by_pair(np.maximum, bought.orders)
    return 1 / (1 + orders_since)


def _too_early(bought: Purchases) -> np.ndarray:
    """How far the usual wait between two purchases has yet to run."""
    if not len(bought.store.clock):
        return np.zeros(len(bought.keys))
    since_last = bought.by_pair(np.minimum, bought.ages)
    waits = bought.by_pair(np.add, np.ones(len(bought.ages))) - 1
    usual_wait = (bought.by_pair(np.maximum, bought.ages) - since_last) / np.maximum(waits, 1)
    return (1 - since_last / np.maximum(usual_wait, 1e-9)).clip(0) * (waits > 0)


def _lately(half_life: float, bought: Purchases) -> np.ndarray:
    if not len(bought.store.clock):
        return np.zeros(len(bought.keys))
    return np.log1p(bought.by_pair(np.add, bought.strengths * decayed(bought.ages, half_life)))


def _feature(
    name: str, value: Callable[[Purchases], np.ndarray], times_product: bool = False
) -> PairFeature:
    return PairFeature(name, GROUP, Purchases, value, times_product, precision=_PRECISION)


FEATURES = (
    _feature("again", _any),
    _feature("again_taste", _any, times_product=True),  # u·v flatters an item that the user has
    _feature("again_item", _item_rate),
    _feature("again_popular", _popular),
    _feature("again_user", _user_rate),
    _feature("again_count", _count),
    _feature("again_share", _share_of_orders),
    _feature("again_last_order", _in_last_order),
    _feature("again_early", _too_early),
    *(
        _feature(f"again_lately_{number}", partial(_lately, half_life))
        for number, half_life in enumerate(_HALF_LIVES, 1)
    ),
)
# These hold where too few users come back to learn from.
PRIOR = {"again_item": 1.0, "again_count": 1.0} | {
    f"again_lately_{number + 1}": 0.5 for number in range(len(_HALF_LIVES))
}
