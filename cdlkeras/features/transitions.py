"""What is liked next, after the user's likes. Each live like adds to the table."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import blocks
from cdlkeras.data.splits import spans
from cdlkeras.features.cooccurrence import CosineTable, strongest, table_arrays
from cdlkeras.features.feature import Needs, TableFeature
from cdlkeras.features.item_knn import GROUP
from cdlkeras.features.source import NO_ITEMS, Arrays, Changed, TrainingLog
from cdlkeras.features.visits import Visits

WINDOW = 10  # a like follows so many earlier ones
_UNIT = 4096  # counts are whole multiples of its inverse, so that taking one back is exact
_ROWS_AT_ONCE = 1024
_LIKES_AT_ONCE = 200_000


class _Steps(NamedTuple):
    """Pairs of an item and one that was liked after it, and how much each pair counts."""

    earlier_items: np.ndarray
    later_items: np.ndarray
    weights: np.ndarray


def _steps_to(visits: Visits, likes: np.ndarray) -> _Steps:
    """Pair some likes with those just before their visit.

    A pair counts less for each visit between the two, and for large baskets.
    """
    visit_starts = visits.starts[visits.numbers[likes]]
    earlier_counts = np.minimum(visit_starts - visits.bounds[visits.users[likes]], WINDOW)
    earlier = spans(visit_starts - earlier_counts, earlier_counts)
    later = np.repeat(likes, earlier_counts)

    earlier_visits = visits.numbers[earlier]
    later_visits = visits.numbers[later]
    basket_sizes = np.diff(visits.starts)
    both_sizes = basket_sizes[earlier_visits] * basket_sizes[later_visits]
    weights = 1 / (later_visits - earlier_visits) / np.sqrt(both_sizes)
    return _Steps(visits.items[earlier], visits.items[later], np.ceil(weights * _UNIT) / _UNIT)


class Transitions(CosineTable):
    """From an item to those that were liked soon after it."""

    arrays = table_arrays("next")
    exact_type = np.float64

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        visits = log.visits
        items = len(log.data.item_ids)
        like_counts = np.bincount(visits.items, minlength=items)
        all_likes = np.arange(len(visits.items))
        table = sp.csr_array((items, items), dtype=np.float32)
        for likes in np.array_split(all_likes, 1 + len(all_likes) // _LIKES_AT_ONCE):
            earlier, later, weights = _steps_to(visits, likes)
            table += sp.csr_array((weights.astype(np.float32), (earlier, later)), (items, items))
        return cls.as_saved(strongest(table, like_counts), like_counts)

    def update(self, before: Visits, after: Visits, are_repeats: bool) -> Changed:
        """Take back what the users' live likes had added, and add what they add now."""
        items = len(self._counts.array)
        signed_pairs = []
        for sign, visits in ((-1, before), (1, after)):
            self._counts.add(visits.items[visits.live], sign)
            earlier, later, weights = _steps_to(visits, np.flatnonzero(visits.live))
            signed_pairs.append((earlier.astype(np.int64) * items + later, sign * weights))
        changed_keys, changes = _summed_by_key(*signed_pairs)

        changed_rows, firsts = np.unique(changed_keys // items, return_index=True)
        firsts = np.append(firsts, len(changed_keys))
        for block in blocks(len(changed_rows), _ROWS_AT_ONCE):
            rows = changed_rows[block]
            own = slice(firsts[block.start], firsts[block.start + len(rows)])
            lengths, columns, counts = self._table.entries(rows)
            old_keys = np.repeat(rows, lengths) * items + columns
            keys, counts = _summed_by_key((old_keys, counts), (changed_keys[own], changes[own]))
            starts = np.searchsorted(keys, np.append(rows, items) * items)
            self._table.put_entries(rows, starts, keys % items, counts)
        return NO_ITEMS


def _summed_by_key(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Sum some pairs of keys and values. The result is in order of key, and has no zeros."""
    all_keys = np.concatenate([keys for keys, _ in parts])
    all_values = np.concatenate([values for _, values in parts])
    keys, places = np.unique(all_keys, return_inverse=True)
    sums = np.bincount(places, all_values, len(keys))
    return keys[sums != 0], sums[sums != 0]


FEATURES = (
    TableFeature("next", GROUP, Transitions, fade=0.3, power=0.5, needs=Needs.ORDER),
    TableFeature("next_slowly", GROUP, Transitions, fade=0.8, power=0.5, needs=Needs.ORDER),
    TableFeature("next_close", GROUP, Transitions, fade=0.3, power=1.0, needs=Needs.ORDER),
)
