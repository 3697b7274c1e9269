"""From rows of interactions to a matrix of likes: repeats, thresholds, counts and events."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns import scales
from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.columns.repeats import count_weights, repeats_in
from cdlkeras.data.facts import LastTimes, Ledger, Repeats, pair_keys
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.splits import places_in_rows


class Guess(NamedTuple):
    """What it takes to move a guessed threshold, in the order of the matrices' entries."""

    like_ratings: np.ndarray
    low_ratings: np.ndarray
    low_weights: np.ndarray
    low_times: np.ndarray | None


class Likes(NamedTuple):
    """The fields of a `Dataset` that come from the interactions."""

    likes: sp.csr_array
    dismissed: sp.csr_array
    times: np.ndarray | None
    min_rating: float | None
    guess: Guess | None
    order: np.ndarray | None
    ledger: Ledger


class _Grouping:
    """Groups the rows by pair. No array is wider, or lives longer, than it must.

    Attributes:
        keys: user × items + item, for each distinct pair, ascending.
        order: The rows, sorted by pair. Empty if no value of a row will be needed.
        starts: Where each pair begins in that order.
        repeats: How many rows repeat an earlier pair.
    """

    def __init__(self, pairs: Pairs, columns: np.ndarray, item_count: int, ordered: bool) -> None:
        keys = pairs.users.codes.astype(np.int64) * item_count
        keys += columns[pairs.items.codes]
        values = (pairs.ratings, pairs.counts, pairs.moments, pairs.weights)
        needs_order = ordered or any(column is not None for column in values)
        self.order = np.argsort(keys if needs_order else [], kind="stable").astype(np.int32)
        keys.sort()
        is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
        self.starts = np.arange(len(keys), dtype=np.int32)[is_first]
        self.repeats = len(keys) - len(self.starts)
        self.keys = keys[self.starts] if self.repeats else keys

    def reduce(self, ufunc: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce a value of each row to one of each pair."""
        return ufunc.reduceat(values[self.order], self.starts)

    def rows_of_repeats(self) -> np.ndarray:
        """Find all rows of the pairs that have several."""
        if not self.repeats:
            return self.order[:0]
        lengths = np.diff(self.starts, append=np.int32(len(self.order)))
        return self.order[np.repeat(lengths > 1, lengths)]

    def latest_rows(
        self, times: np.ndarray | None, preferred: np.ndarray | None = None
    ) -> np.ndarray:
        """Find, of each pair's `preferred` rows, the latest; failing that, the last in the file."""
        if not self.repeats:
            return self.order
        lengths = np.diff(self.starts, append=len(self.order))
        is_best = np.ones(len(self.order), bool)
        for values in (preferred, times):
            if values is not None:
                merits = np.nan_to_num(values[self.order].astype(np.float64), nan=-1e300)
                merits = np.where(is_best, merits, -np.inf)
                is_best = merits == np.repeat(np.maximum.reduceat(merits, self.starts), lengths)
        return np.maximum.reduceat(np.where(is_best, self.order, -1), self.starts)


def to_likes(pairs: Pairs, columns: np.ndarray, item_count: int, options: ReadOptions) -> Likes:
    """Merge repeated pairs and apply the threshold. `columns` places each of `pairs.items.ids`."""
    by_pair = _Grouping(pairs, columns, item_count, options.ordered)
    if by_pair.repeats:
        rule = "; the latest rating counts" if pairs.ratings is not None else ""
        pairs.notes.append(f"merged {by_pair.repeats:,} repeated pair(s){rule}")

    is_like = np.ones(len(by_pair.keys), bool)
    weights = np.ones(len(by_pair.keys), np.float32)
    min_rating = None
    if pairs.ratings is not None:
        # A rating says more than a row without one, whichever came later.
        ratings = pairs.ratings[by_pair.latest_rows(pairs.times, np.isfinite(pairs.ratings))]
        min_rating = _threshold(pairs, ratings, options)
        is_like = ratings >= np.float32(min_rating)
    if pairs.counts is not None or options.count_repeats:
        weights = _count_weights(pairs, by_pair)
        is_like &= weights > 0
    if pairs.weights is not None:
        # A pair weighs as its weightiest event, unless its latest speaks against it.
        is_against = pairs.weights[by_pair.latest_rows(pairs.times)] < 0
        weights = np.where(is_against, 0, weights * by_pair.reduce(np.maximum, pairs.weights))
        is_like &= ~is_against
    times, last_times = _first_and_last_times(pairs, by_pair, is_like, item_count)

    guess = None
    if pairs.ratings is not None and options.min_rating is None:
        low_times = None if times is None else times[~is_like]
        guess = Guess(ratings[is_like], ratings[~is_like], weights[~is_like], low_times)
    shape = (len(pairs.users.ids), item_count)
    dismissed = _matrix(by_pair.keys[~is_like], np.ones((~is_like).sum(), np.float32), shape)
    liked = slice(None) if is_like.all() else is_like  # a slice copies nothing
    likes = _matrix(by_pair.keys[liked], weights[liked], shape)
    like_times = None if times is None else times[liked]
    places = None
    if options.ordered:
        pairs.notes.append("each user's rows are oldest first (--ordered)")
        first_rows = by_pair.order[by_pair.starts]
        places = places_in_rows(likes, first_rows[liked]).astype(np.float64)
    repeats = Repeats()
    if pairs.moments is not None:
        # Without times, only these rows can say which likes were one order.
        rows = by_pair.order if pairs.times is None else by_pair.rows_of_repeats()
        repeats = repeats_in(pairs, rows, columns, min_rating, options.count_repeats)
    ledger = Ledger(last_times=last_times, repeats=repeats)
    return Likes(likes, dismissed, like_times, min_rating, guess, places, ledger)


def _threshold(pairs: Pairs, ratings: np.ndarray, options: ReadOptions) -> float:
    """Find the least rating that is a like, and note it."""
    may_have_none = bool(options.known_items) or bool(np.isposinf(ratings).any())
    real_ratings = ratings[np.isfinite(ratings)]
    least = scales.threshold(pairs.name, real_ratings, options.min_rating, may_have_none)
    pairs.notes.append(
        f"ratings of {least:g} or more are likes (--min-rating); "
        f"{np.sum(ratings < np.float32(least)):,} lower one(s) count only as seen"
    )
    return least


def _count_weights(pairs: Pairs, by_pair: _Grouping) -> np.ndarray:
    """Weigh each pair by its total count n: 1 + ln n, or n itself below 1."""
    if pairs.counts is None:
        totals = np.diff(by_pair.starts, append=len(pairs.users.codes)).astype(np.float32)
    else:
        totals = by_pair.reduce(np.add, pairs.counts)
    note = "a count of n weighs 1 + ln n"
    if (totals <= 0).any():
        note += f"; {(totals <= 0).sum():,} of 0 or less are no likes"
    pairs.notes.append(note)
    return count_weights(totals)


def _first_and_last_times(
    pairs: Pairs, by_pair: _Grouping, is_like: np.ndarray, item_count: int
) -> tuple[np.ndarray | None, LastTimes]:
    """Find each pair's first time; and the last, of dismissals and of likes that came again."""
    if pairs.times is None:
        return None, LastTimes()
    first = last = pairs.times[by_pair.order]
    if by_pair.repeats:
        first = np.fmin.reduceat(last, by_pair.starts)
        last = np.fmax.reduceat(last, by_pair.starts)
    needs_last = np.where(is_like, last > first, ~np.isnan(last))
    users, items = np.divmod(by_pair.keys[needs_last], item_count)
    return first, LastTimes(pair_keys(users, items), last[needs_last])


def _matrix(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
    columns = np.remainder(keys, shape[1], out=np.empty(len(keys), np.int32), casting="unsafe")
    return sp.csr_array((values, columns, indptr), shape=shape)
