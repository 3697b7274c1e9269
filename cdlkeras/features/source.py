"""What features read beside U and V: something that a fit saves, and that may follow each like."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.features.visits import Visits

Arrays = dict[str, np.ndarray]
Changed = np.ndarray | None  # the items whose features have changed; None if all may have
NO_ITEMS = np.zeros(0, np.int64)
MOST_FITTED_LIKES = 2_000_000  # of a larger log, the tables are fitted on some users'

_Result = TypeVar("_Result")


class Sharing:
    """Lets several features share a step of their work."""

    @cached_property
    def _results(self) -> dict[Hashable, Any]:
        return {}

    def shared(self, step: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return `step(self, *arguments)`, which is computed only once."""
        key = (step, *arguments)
        if key not in self._results:
            self._results[key] = step(self, *arguments)
        return self._results[key]


class TrainingLog(Sharing):
    """The likes that sources are fitted on, and their clock."""

    def __init__(self, data: Dataset, clock: np.ndarray) -> None:
        self.data = data
        self.clock = clock
        self._some_users = np.arange(
            0, data.likes.shape[0], 1 + data.likes.nnz // MOST_FITTED_LIKES
        )

    @cached_property
    def visits(self) -> Visits:
        """Those of all users, or in a large log of evenly spaced ones."""
        return Visits(History.of_likes(self.data, self._some_users))

    @cached_property
    def occasions(self) -> Occasions | None:
        """The same likes with their repeats. None if they have no times and no orders."""
        if self.data.times is None and not len(self.data.ledger.repeats.keys):
            return None
        return Occasions.of_users(self.data, self._some_users)


class Source:
    """All that it holds follows from what `fit` saved, and from the users' histories.

    Attributes:
        arrays: The names of its saved arrays, which have one dimension, with their types.
        counts_repeats: Whether it is told when a user likes an item again.
    """

    arrays: ClassVar[dict[str, type]]
    counts_repeats: ClassVar[bool] = False

    def __init__(self, saved: Arrays, clock: np.ndarray) -> None:
        raise NotImplementedError

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        """Work out its saved arrays. One that is left out is empty."""
        raise NotImplementedError

    @classmethod
    def opened(cls, saved: Arrays, clock: np.ndarray) -> Self:
        """Start it from a model's arrays, in which an older format may have none of its own."""
        own = {name: saved.get(name, np.zeros(0, dtype)) for name, dtype in cls.arrays.items()}
        return cls(own, clock)

    def update(self, before: Visits, after: Visits, are_repeats: bool) -> Changed:
        """Take in a change to some users' likes, or to their repeats."""
        return NO_ITEMS

    def grow(self, items: int) -> None:
        """Make room for added items."""
