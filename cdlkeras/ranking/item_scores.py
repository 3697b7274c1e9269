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
from cdlkeras.vectors.spreads import spreads

_ITEMS_AT_ONCE = 1 << 15
_MOST_CHANGES = 1000  # that are remembered one by one, while nobody reads
_UNUSUAL_ITEMS = 10_000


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
        self._unusual: np.ndarray | None = None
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
                self._unusual = None
            elif self._stale:
                rows = np.unique(np.concatenate(self._stale))
                self._table.put(rows, self._computed(rows).T)
                if self._unusual is not None:
                    self._unusual = np.union1d(self._unusual, rows)
            self._stale = []
            return self._table.array.T

    def unusual_items(self) -> np.ndarray:
        """List the items that may lead some user's sum of the table's rows, in ascending order.

        They are those whose columns lie farthest from the mean, and those that changed since.
        """
        table = self.table()
        with self._lock:
            if self._unusual is None or len(self._unusual) > 2 * _UNUSUAL_ITEMS:
                self._unusual = _farthest_from_the_mean(table.T, _UNUSUAL_ITEMS)
            return self._unusual

    def _computed(self, rows: np.ndarray) -> np.ndarray:
        table = np.empty((len(self._ranker.item_contexts), len(rows)), np.float32)
        for block in blocks(len(rows), _ITEMS_AT_ONCE):
            table[:, block] = self._ranker.item_scores(items_now(self._store, rows[block]))
        return table


def _farthest_from_the_mean(points: np.ndarray, count: int) -> np.ndarray:
    """Find the rows with the greatest Mahalanobis distance.

    No weighted sum of a row lies more standard deviations from its mean than that distance.
    """
    if len(points) <= count:
        return np.arange(len(points))
    mean = points.mean(axis=0, dtype=float)
    parts = list(blocks(len(points), _ITEMS_AT_ONCE))
    scatter = sum((points[part] - mean).T @ (points[part] - mean) for part in parts)
    precision = np.linalg.pinv(scatter, 1e-9, hermitian=True)
    distances = np.concatenate([spreads(points[part] - mean, precision)[:, 0] for part in parts])
    return np.sort(np.argpartition(distances, -count)[-count:])
