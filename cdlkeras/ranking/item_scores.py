"""Keeps the sums of the item features, so that a like costs only its own item's."""

import threading
from typing import Any

import numpy as np

from cdlkeras.data.blocks import blocks
from cdlkeras.data.rows import Rows
from cdlkeras.features.activity import Activity
from cdlkeras.features.feature import Items
from cdlkeras.features.source import Changed
from cdlkeras.features.store import FeatureStore
from cdlkeras.ranking.ranker import Ranker

_ITEMS_AT_ONCE = 1 << 15
_MOST_CHANGES = 1000  # that are remembered one by one, while nobody reads


def items_now(store: FeatureStore, rows: np.ndarray) -> Items:
    """Look at some items as the store has them now."""
    return Items(store, rows, lambda: store.source(Activity))


class ItemScores:
    """`Ranker.item_scores` of all items. Several threads may read it, while none changes it."""

    def __init__(self, ranker: Ranker, store: FeatureStore) -> None:
        self._ranker = ranker
        self._store = store
        self._table = Rows(np.zeros((0, 0), np.float32))  # [items, contexts]
        self._stale: list[np.ndarray] | None = None  # None if all items are
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ItemScores, (self._ranker, self._store)

    def forget(self, items: Changed) -> None:
        """Note that some items, or all, have changed or been added."""
        if items is None or self._stale is None or len(self._stale) > _MOST_CHANGES:
            self._stale = None
        elif len(items):
            self._stale.append(items)

    def table(self) -> np.ndarray:
        """Bring it up to date, and return it, `[item contexts, items]`."""
        with self._lock:
            if self._stale is None:
                self._table = Rows(self._computed(np.arange(len(self._store.items))).T)
            elif self._stale:
                rows = np.unique(np.concatenate(self._stale))
                self._table.put(rows, self._computed(rows).T)
            self._stale = []
            return self._table.array.T

    def _computed(self, rows: np.ndarray) -> np.ndarray:
        table = np.empty((len(self._ranker.item_contexts), len(rows)), np.float32)
        for block in blocks(len(rows), _ITEMS_AT_ONCE):
            table[:, block] = self._ranker.item_scores(items_now(self._store, rows[block]))
        return table
