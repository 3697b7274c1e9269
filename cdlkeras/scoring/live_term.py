"""The three kinds of term that follow each like as it comes.

A term has features, each with a weight of its own. Those that read a user's likes have a second
weight, which is added for users who have liked something since the fit: lists for this minute and
lists for the coming weeks want different ones.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.rows import Rows
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits

Arrays = dict[str, np.ndarray]
POSITIVE = Weight(bounds=(0, 1000))


@dataclass(frozen=True)
class Context:
    """What a live term may read of its model.

    Attributes:
        items, codes: V and f_e, which grow as items are added.
        inverse: Of the users' shared precision.
        covariance: Of V.
        clock: That of the training log.
        saved: What the terms' `fit` gave.
    """

    items: Rows
    codes: Rows
    inverse: np.ndarray
    covariance: np.ndarray
    clock: np.ndarray
    saved: Arrays


class LiveTerm(ABC):
    """A term of the score that follows each like.

    Everything that it holds follows from what `fit` saved and from the users' histories.

    Attributes:
        name: What an explanation calls it.
        weights: One for each feature, in their order, under the name that is saved.
        unordered: The features that mean something where likes have no order.
        refines: Another term, which has to earn its place before this one is tried.
        saved: The names of its arrays, which have one dimension, with their types.
    """

    name: ClassVar[str]
    weights: ClassVar[dict[str, Weight]]
    unordered: ClassVar[tuple[str, ...]] = ()
    refines: ClassVar["type[LiveTerm] | None"] = None
    saved: ClassVar[dict[str, type]] = {}

    def __init__(self, context: Context) -> None:
        self.context = context

    @classmethod
    def fit(cls, visits: Visits, data: Dataset) -> Arrays:
        """Work out its saved arrays, from the `visits` of all users or of a sample of them."""
        return {}

    def update(self, before: Visits, after: Visits) -> None:  # noqa: B027
        """Take in a change to some users' likes."""

    def grow(self, items: int) -> None:  # noqa: B027
        """Make room for added items."""


class VectorTerm(LiveTerm):
    """Each feature is a vector that is added to the user's."""

    @abstractmethod
    def vectors(self, visits: Visits) -> np.ndarray:
        """Compute them, `[features, users, K]`."""

    @abstractmethod
    def shares(self, visits: Visits, targets: list[np.ndarray]) -> list[np.ndarray]:
        """Split each user's products with their own `targets`: `[features, targets, likes]`."""


class BiasTerm(LiveTerm):
    """Each feature is a number that some items score with anyone."""

    @abstractmethod
    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return distinct items, and their features, `[features, those]`."""


class TableTerm(LiveTerm):
    """Each feature sums, over the user's likes, a power of their rows of a sparse item table.

    Attributes:
        shapes: For each feature, how a like fades with each visit, and the power.
    """

    shapes: ClassVar[tuple[tuple[float, float], ...]]

    @abstractmethod
    def rows(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read some items' rows: their lengths, and end to end their columns and values."""

    def table(self) -> sp.csr_array:
        """Read the whole table, `[items, items]`."""
        count = len(self.context.items.array)
        lengths, columns, values = self.rows(np.arange(count))
        return sp.csr_array((values, columns, np.append(0, np.cumsum(lengths))), (count, count))
