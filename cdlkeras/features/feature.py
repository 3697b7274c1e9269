"""The four kinds of feature. They differ in how a sum of them is computed for all items at once.

Every feature is in the unit of a bias: the spread of a typical user's u·v.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from cdlkeras.features.activity import Moment
from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.counters import ItemActivity
from cdlkeras.features.query import Query
from cdlkeras.features.source import Sharing, Source
from cdlkeras.features.store import FeatureStore

_PRECISION = 20.0  # for a feature that is a logarithm, or has a spread of 1


class Needs(IntEnum):
    """What the likes must have for a feature to mean anything. Times give an order too."""

    NOTHING = 0
    ORDER = 1
    TIMES = 2


@dataclass(frozen=True, eq=False)
class Feature:
    """A number for a query and an item.

    Attributes:
        name: That of its weight, in a saved model.
        group: What an explanation calls it. Training keeps or drops a group as a whole.
        source: What it reads, beside the items' vectors.
        needs: What the likes must have.
        prior: The mean of the prior on what training adds to its weight.
        precision: That of the prior. None if its values have no unit that holds from one data set
            to the next.
    """

    name: str
    group: str
    _: KW_ONLY
    source: type[Source] | None = None
    needs: Needs = Needs.NOTHING
    prior: float = 0.0
    precision: float | None = None


@dataclass(frozen=True, eq=False)
class VectorFeature(Feature):
    """The product of a vector of the user's with the item's vector that ranks, less its bias."""

    precision: float | None = field(default=_PRECISION, kw_only=True)

    def vectors(self, query: Query) -> np.ndarray:
        """Compute each user's, `[users, K]`."""
        raise NotImplementedError

    def shares(self, query: Query, targets: list[np.ndarray]) -> list[np.ndarray]:
        """Split each user's products with their own `targets` by like: `[targets, likes]`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TableFeature(Feature):
    """The sum over the user's likes of their rows of a sparse table from item to item.

    Attributes:
        table: The table.
        fade: What a like's weight is multiplied by with each later visit.
        power: What the table's cosines are raised to.
    """

    table: type[CosineTable]
    fade: float
    power: float

    def like_weights(self, query: Query) -> np.ndarray:
        """Weigh each like of the query's visits."""
        return query.shared(faded_by_visit, self.fade)


def faded_by_visit(query: Query, fade: float) -> np.ndarray:
    """Weigh each like, with a factor of `fade` for each later visit."""
    return query.visits.faded(fade)


def raised(cosines: np.ndarray, power: float) -> np.ndarray:
    """Raise to a power. NumPy is quick at roots and squares, and many times slower at a cube."""
    return cosines * cosines * cosines if power == 3 else cosines**power


class Items(Sharing):
    """Some items, at the moment of their lists. `users` say whose list each is in."""

    def __init__(
        self,
        store: FeatureStore,
        rows: np.ndarray,
        moment: Callable[[], Moment],
        users: np.ndarray | int = 0,
    ) -> None:
        self.store = store
        self.rows = rows
        self._moment = moment
        self._users = users

    @cached_property
    def activity(self) -> ItemActivity:
        """Their likes until then."""
        return self._moment().activity(self.rows, self._users)


@dataclass(frozen=True, eq=False)
class ItemFeature(Feature):
    """A number for each item, whoever asks. It may change with time, and with every like."""

    value: Callable[[Items], np.ndarray]
    precision: float | None = field(default=_PRECISION, kw_only=True)


class Pairs(Protocol):
    """Distinct pairs of a place among a query's users and an item, in the order of the users."""

    @property
    def users(self) -> np.ndarray: ...

    @property
    def items(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class PairFeature(Feature):
    """A number for a few items of each user, and 0 for all others.

    Attributes:
        pairs: Finds them, with all that the features of its family need to know of them.
        value: From that to a number for each.
        times_product: Whether that is multiplied by the product of the two vectors that rank.
    """

    pairs: Callable[[Query], Pairs]
    value: Callable[[Any], np.ndarray]
    times_product: bool = False
