"""All that the features may read of a model."""

from collections.abc import Iterable
from typing import Self, TypeVar, cast

import numpy as np

from cdlkeras.data.history.pairs import History
from cdlkeras.data.rows import Rows
from cdlkeras.features.source import NO_ITEMS, Changed, Source
from cdlkeras.features.visits import Visits
from cdlkeras.vectors.item_vectors import ItemVectors

_Source = TypeVar("_Source", bound=Source)


class FeatureStore:
    """Holds the items' vectors and the features' sources, and keeps those up to date.

    Attributes:
        items: Their vectors.
        clock: That of the training log.
        popularity: Each item's number of likes; recent ones, if the likes have times.
        full_strength: The weight of the weightiest event, which is taken to be a purchase.
    """

    def __init__(
        self,
        items: ItemVectors,
        sources: Iterable[Source],
        clock: np.ndarray,
        popularity: Rows,
        full_strength: float,
    ) -> None:
        self.items = items
        self.clock = clock
        self.popularity = popularity
        self.full_strength = full_strength
        self._sources = {type(source): source for source in sources}
        self.grow()

    def has(self, kind: type[Source]) -> bool:
        """Tell whether any of the model's features reads a source of this kind."""
        return kind in self._sources

    def source(self, kind: type[_Source]) -> _Source:
        """Return the source of this kind."""
        return cast(_Source, self._sources[kind])

    def with_source(self, source: Source) -> Self:
        """Make a store that has this in place of its own of that kind, and shares all else."""
        sources = (self._sources | {type(source): source}).values()
        return type(self)(self.items, sources, self.clock, self.popularity, self.full_strength)

    def grow(self) -> None:
        """Make room for the items that have been added."""
        for source in self._sources.values():
            source.grow(len(self.items))

    def update(self, before: History, after: History, are_repeats: bool = False) -> Changed:
        """Take in a change to some users' likes, or to their repeats."""
        sources = [one for one in self._sources.values() if one.counts_repeats or not are_repeats]
        if not (sources and (before.live.any() or after.live.any())):
            return NO_ITEMS
        visits_before = Visits(before)
        visits_after = Visits(after)
        changes = [source.update(visits_before, visits_after, are_repeats) for source in sources]
        some_items = [changed for changed in changes if changed is not None]
        return np.concatenate(some_items) if len(some_items) == len(changes) else None
