"""Puts a later data set on top of an earlier one, for continued training."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content, compact
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import in_terms_of
from cdlkeras.data.splits import pair_rows


def summed_weights(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The weight of two counts together, from their own. A count n above 1 weighs 1 + ln n."""
    with np.errstate(divide="ignore"):
        total = np.logaddexp(*(np.where(w > 1, w - 1, np.log(w)) for w in (first, second)))
    return np.where(total > 0, 1 + total, np.exp(np.minimum(total, 0))).astype(np.float32)


def with_threshold(data: Dataset, min_rating: float | None) -> Dataset:
    """Replace a threshold that was guessed from these ratings alone by a model's own."""
    if data.guess is None or min_rating in (None, data.min_rating):
        return data
    like_ratings, low_ratings, low_weights, low_times = data.guess
    liked = np.concatenate([like_ratings, low_ratings]) >= np.float32(min_rating)
    weights = np.concatenate([data.likes.data, np.maximum(low_weights, 0)]) * liked
    timed = data.times is not None and low_times is not None
    times = np.concatenate([data.times, low_times]) if timed else np.full(len(liked), np.nan)
    keys = np.concatenate([keys_of(data.likes), keys_of(data.dismissed)])
    history = History.from_entries(keys, weights, times, data.likes.shape)
    return replace(history.put_in(data), min_rating=min_rating)


def renumbered(data: Dataset, matrix: sp.csr_array, users: Ids, items: Ids) -> sp.csr_array:
    """One of `data`'s matrices in the rows and columns of other ids, which include its own."""
    if users == data.user_ids and items == data.item_ids:
        return matrix
    pairs = matrix.tocoo()
    places = (users.find(data.user_ids)[pairs.row], items.find(data.item_ids)[pairs.col])
    return compact(sp.coo_array((pairs.data, places), shape=(len(users), len(items))))


def merged(old: Dataset, new: Dataset, add_counts: bool = False, trained: int = 0) -> Dataset:
    """Both data sets, in `old`'s rows and vocabulary. Where they differ, `new` is right.

    The first `trained` items have been through a fit, and so no longer count as just added.
    """
    if new.content is old.content and new.likes is old.likes and not add_counts:
        return old
    new = with_threshold(new, old.min_rating)
    users, items = old.user_ids.extended(new.user_ids), old.item_ids.extended(new.item_ids)
    rows = items.find(new.item_ids)
    item_times = None
    if old.item_times is not None or new.item_times is not None:
        item_times = np.full(len(items), np.nan)
        for places, own in ((np.arange(len(old.item_ids)), old), (rows, new)):
            if own.item_times is not None:
                dated = ~np.isnan(own.item_times)
                item_times[places[dated]] = own.item_times[dated]
    added = flags(old.added, len(items))
    added[:trained], added[len(old.item_ids) :] = False, True
    both = replace(
        old,
        user_ids=users,
        item_ids=items,
        content=_merged_content(old.content, new.content, rows, len(items)),
        min_rating=new.min_rating if old.min_rating is None else old.min_rating,
        item_times=item_times,
        added=added,
        removed=flags(old.removed, len(items)),
        sampled=new.sampled,
        report="",
    )
    return _merged_history(old, new, users, items, add_counts).put_in(both)


def _merged_history(old: Dataset, new: Dataset, users: Ids, items: Ids, add: bool) -> History:
    def entries(data: Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pairs, times, _ = History.of(data)
        rows = users.find(data.user_ids).astype(np.int64)[pair_rows(pairs)]
        keys = rows * len(items) + items.find(data.item_ids)[pairs.indices]
        return keys, pairs.data.copy(), times.copy()

    (keys, weights, times), (new_keys, new_weights, new_times) = entries(old), entries(new)
    _, before, again = np.intersect1d(keys, new_keys, assume_unique=True, return_indices=True)
    if add:
        total = summed_weights(weights[before], new_weights[again])
        new_weights[again] = total * (new_weights[again] > 0)
    # As in one file, a like's time is when it was first given.
    new_times[again] = np.fmin(new_times[again], np.where(weights > 0, times, np.nan)[before])
    pairs = ((keys, new_keys), (weights, new_weights), (times, new_times))
    keys, weights, times = (np.concatenate([np.delete(a, before), b]) for a, b in pairs)
    return History.from_entries(keys, weights, times, (len(users), len(items)))


def _merged_content(old: Content, new: Content, rows: np.ndarray, count: int) -> Content:
    if new is old:
        return old
    given = in_terms_of(old, new)
    # An item that comes again with no content keeps what it had.
    stated = (rows >= len(old)) | (given.has_any() & (not new.incidental))
    source = np.arange(count)
    source[rows[stated]] = len(old) + np.flatnonzero(stated)
    return old.followed_by(given).take(source) if stated.any() else old
