"""Counts how often two items met in users' histories, and keeps each item's strongest ties."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import keep_pairs, pair_rows, spans
from cdlkeras.scoring.visits import Visits

STRONGEST = 100  # entries that each item keeps
SHRINKAGE = 3  # likes that are added to each item's, so that one meeting is no close tie
PRODUCTS_AT_ONCE = 2_000_000
_MOST_TOGETHER = 512  # a longer history is cut into stretches, so that it costs no square
_MOST_FANS = 500  # of an item, whose likes are counted for its row
_WINDOW = 10  # a like follows so many earlier ones
_UNIT = 4096  # counts are whole multiples of its inverse, so that taking one back is exact


class Meetings(NamedTuple):
    """How often items met, `[items, items]`, and how often each was liked."""

    table: sp.csr_array
    like_counts: np.ndarray


class Followings(NamedTuple):
    """Pairs of an item and one that was liked after it, and how much each pair counts."""

    earlier_items: np.ndarray
    later_items: np.ndarray
    weights: np.ndarray


def strongest(table: sp.csr_array, like_counts: np.ndarray, kept: int = STRONGEST) -> sp.csr_array:
    """Keep each row's entries of the greatest cosine. Those that tie at the cut all go."""
    lengths = np.diff(table.indptr)
    # The row's own count is the same throughout, and so does not change the order.
    cosines = (table.data / np.sqrt(like_counts + SHRINKAGE)[table.indices]).astype(np.float32)
    bars = np.zeros(len(lengths), np.float32)
    for row in np.flatnonzero(lengths > kept).tolist():
        row_cosines = cosines[table.indptr[row] : table.indptr[row + 1]]
        bars[row] = np.sort(row_cosines)[-kept - 1]  # quicker than a partition, with many ties
    return keep_pairs(table, cosines > np.repeat(bars, lengths))


# Two terms need the same counts, so they are kept for as long as the visits are.
_counted: WeakKeyDictionary[Visits, Meetings] = WeakKeyDictionary()


def liked_together(visits: Visits) -> Meetings:
    """Count how often each two items were liked by one user."""
    if visits not in _counted:
        _counted[visits] = _count_together(visits)
    return _counted[visits]


def _count_together(visits: Visits) -> Meetings:
    items = visits.history.pairs.shape[1]
    stretches = _weighted_stretches(visits)  # [stretches, items]
    like_counts = np.bincount(visits.items, stretches.data, items)
    fans = _sampled_fans(stretches)  # [items, stretches]

    # The whole product could be vast, so it is made and cut down a block of items at a time.
    stretch_lengths = np.diff(stretches.indptr)
    work = np.cumsum(np.bincount(pair_rows(fans), stretch_lengths[fans.indices], items))
    block_starts = np.flatnonzero(np.diff(work // PRODUCTS_AT_ONCE)) + 1
    blocks = []
    for rows in np.split(np.arange(items), block_starts):
        block = fans[rows] @ stretches
        is_itself = block.indices == rows[pair_rows(block)]
        block.data[is_itself] = 0
        blocks.append(strongest(block, like_counts))
    return Meetings(sp.vstack(blocks, format="csr"), like_counts)


def _weighted_stretches(visits: Visits) -> sp.csr_array:
    """Lay out the likes with a row for each user, or for each stretch of a long history."""
    places_in_history = np.arange(len(visits.items)) - visits.bounds[visits.owners]
    starts = np.flatnonzero(places_in_history % _MOST_TOGETHER == 0)
    starts = np.append(starts, len(visits.items))
    lengths = np.diff(starts)
    # Someone who likes everything says less about any two items.
    weights = np.repeat(lengths**-0.5, lengths)
    weights = (weights / weights.mean()).astype(np.float32)
    shape = (len(lengths), visits.history.pairs.shape[1])
    return sp.csr_array((weights, visits.items, starts), shape)


def _sampled_fans(stretches: sp.csr_array) -> sp.csr_array:
    """Keep every nth fan of a very popular item, and let each of them stand for n."""
    fans = stretches.T.tocsr()
    item_of_entry = pair_rows(fans)
    steps = np.ceil(np.diff(fans.indptr) / _MOST_FANS).astype(np.int32)[item_of_entry]
    fans.data = steps.astype(np.float32)
    places_in_row = np.arange(fans.nnz) - fans.indptr[item_of_entry]
    return keep_pairs(fans, places_in_row % steps == 0)


def followings(visits: Visits, likes: np.ndarray) -> Followings:
    """Pair some likes with those just before their visit.

    A pair counts less for each visit between the two, and for large baskets.
    """
    visit_starts = visits.starts[visits.numbers[likes]]
    earlier_counts = np.minimum(visit_starts - visits.bounds[visits.owners[likes]], _WINDOW)
    earlier = spans(visit_starts - earlier_counts, earlier_counts)
    later = np.repeat(likes, earlier_counts)

    earlier_visits = visits.numbers[earlier]
    later_visits = visits.numbers[later]
    basket_sizes = np.diff(visits.starts)
    both_sizes = basket_sizes[earlier_visits] * basket_sizes[later_visits]
    weights = 1 / (later_visits - earlier_visits) / np.sqrt(both_sizes)
    return Followings(visits.items[earlier], visits.items[later], np.ceil(weights * _UNIT) / _UNIT)
