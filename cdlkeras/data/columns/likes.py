"""From rows of interactions to a matrix of likes: repeats, thresholds, counts and events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns import scales
from cdlkeras.data.columns.event_facts import weighed
from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.columns.repeats import count_weights, repeats_in
from cdlkeras.data.facts import Facts, Force, Kind, LastTimes, Ledger, Repeats, pair_keys, places_of
from cdlkeras.data.formats.table import warning
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.splits import places_in_rows
from cdlkeras.data.times import UNDATED, UNKNOWN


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
        self._item_count = item_count
        keys = pairs.users.codes.astype(np.int64) * item_count
        keys += columns[pairs.items.codes]
        values = (pairs.ratings, pairs.counts, pairs.moments, pairs.events)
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

    def lengths(self) -> np.ndarray:
        """Count each pair's rows."""
        return np.diff(self.starts, append=np.int32(len(self.starts) + self.repeats))

    def rows_of(self, is_wanted: np.ndarray) -> np.ndarray:
        """Find all rows of some pairs."""
        return self.order[np.repeat(is_wanted, self.lengths())]

    def pair_keys(self, which: np.ndarray | slice) -> np.ndarray:
        """Spell some pairs as a ledger does."""
        return pair_keys(*np.divmod(self.keys[which], self._item_count))

    def latest_rows(
        self, times: np.ndarray | None, preferred: np.ndarray | None = None
    ) -> np.ndarray:
        """Find, of each pair's `preferred` rows, the latest; failing that, the last in the file."""
        if not self.repeats:
            return self.order
        lengths = self.lengths()
        is_best = np.ones(len(self.order), bool)
        for values in (preferred, times):
            if values is not None:
                merits = np.nan_to_num(values[self.order].astype(np.float64), nan=-1e300)
                merits = np.where(is_best, merits, -np.inf)
                is_best = merits == np.repeat(np.maximum.reduceat(merits, self.starts), lengths)
        return np.maximum.reduceat(np.where(is_best, self.order, -1), self.starts)


@dataclass
class _Standing:
    """How each distinct pair stands, `[pairs]`. One that was undone is neither liked nor seen."""

    is_like: np.ndarray
    is_seen: np.ndarray
    weights: np.ndarray
    times: np.ndarray | None


def to_likes(pairs: Pairs, columns: np.ndarray, item_count: int, options: ReadOptions) -> Likes:
    """Merge repeated pairs and apply the threshold. `columns` places each of `pairs.items.ids`."""
    by_pair = _Grouping(pairs, columns, item_count, options.ordered)
    if by_pair.repeats:
        rule = "; the latest rating counts" if pairs.ratings is not None else ""
        pairs.notes.append(f"merged {by_pair.repeats:,} repeated pair(s){rule}")

    count = len(by_pair.keys)
    times = None if pairs.times is None else by_pair.reduce(np.fmin, pairs.times)
    now = _Standing(np.ones(count, bool), np.ones(count, bool), np.ones(count, np.float32), times)
    if pairs.counts is not None or options.count_repeats:
        now.weights = _count_weights(pairs, by_pair)
        now.is_like = now.weights > 0
    facts = Facts()
    has_dated_facts = np.zeros(count, bool)
    if pairs.events is not None:
        facts, has_dated_facts = _apply_events(pairs, by_pair, now, options.count_repeats)
    min_rating = None
    if pairs.ratings is not None:
        # A rating says more than a row without one, whichever came later.
        ratings = pairs.ratings[by_pair.latest_rows(pairs.times, np.isfinite(pairs.ratings))]
        min_rating = _threshold(pairs, ratings, options)
        now.is_like &= ratings >= np.float32(min_rating)

    is_low = now.is_seen & ~now.is_like
    liked = slice(None) if now.is_like.all() else now.is_like  # a slice copies nothing
    like_times = None if times is None else times[liked]
    guess = None
    if pairs.ratings is not None and options.min_rating is None:
        low_times = None if times is None else times[is_low]
        guess = Guess(ratings[now.is_like], ratings[is_low], now.weights[is_low], low_times)
    shape = (len(pairs.users.ids), item_count)
    dismissed = _matrix(by_pair.keys[is_low], np.ones(is_low.sum(), np.float32), shape)
    likes = _matrix(by_pair.keys[liked], now.weights[liked], shape)

    places = None
    if options.ordered:
        pairs.notes.append("each user's rows are oldest first (--ordered)")
        first_rows = by_pair.order[by_pair.starts]
        places = places_in_rows(likes, first_rows[liked]).astype(np.float64)
        facts = _with_places(facts, by_pair.pair_keys(liked), places)
    repeats = Repeats()
    if pairs.moments is not None:
        # Without times, only these rows can say which likes were one order.
        is_told = (by_pair.lengths() > 1) & ~has_dated_facts if pairs.times is not None else None
        rows = by_pair.order if is_told is None else by_pair.rows_of(is_told)
        repeats = repeats_in(pairs, rows, columns, min_rating, options.count_repeats)
    ledger = Ledger(facts, _last_times(pairs, by_pair, now), repeats=repeats)
    return Likes(likes, dismissed, like_times, min_rating, guess, places, ledger)


def _apply_events(
    pairs: Pairs, by_pair: _Grouping, now: _Standing, counts_rows: bool
) -> tuple[Facts, np.ndarray]:
    """Weigh the pairs by their events. Returns the facts to keep, and which pairs' are dated."""
    events = pairs.events
    assert events is not None
    # A pair weighs as its weightiest event, unless its latest speaks against it.
    is_against = events.weights[by_pair.latest_rows(pairs.times)] < 0
    now.weights = np.where(is_against, 0, now.weights * by_pair.reduce(np.maximum, events.weights))
    now.is_like &= ~is_against

    # That does not hold where the events differ in force.
    is_special = (events.forces != Force.FIRM) | (events.kinds == Kind.UNDO)
    is_mixed = by_pair.reduce(np.logical_or, is_special)
    if not is_mixed.any():
        return Facts(), is_mixed
    keys = by_pair.pair_keys(is_mixed)
    row_keys = np.repeat(keys, by_pair.lengths()[is_mixed])
    entries, facts, dated = weighed(pairs, by_pair.rows_of(is_mixed), row_keys, counts_rows)
    places = places_of(entries.keys, keys)
    now.is_seen[is_mixed] = places >= 0
    now.weights[is_mixed] = np.append(entries.weights, 0)[places]
    now.is_like[is_mixed] = now.weights[is_mixed] > 0
    is_dated = np.zeros(len(is_mixed), bool)
    is_dated[is_mixed] = places_of(dated, keys) >= 0
    if now.times is not None:
        now.times[is_dated] = np.append(entries.times, np.nan)[places[is_dated[is_mixed]]]
    if pairs.ratings is None:
        return facts, is_dated
    # A rating decides, and its meaning may change with the threshold.
    is_rated = by_pair.reduce(np.logical_or, ~np.isposinf(pairs.ratings))
    return facts.take(places_of(by_pair.pair_keys(is_rated), facts.keys) < 0), is_dated & ~is_rated


def _with_places(facts: Facts, like_keys: np.ndarray, places: np.ndarray) -> Facts:
    """Give the undated facts of likes their places in their users' orders."""
    likes = places_of(like_keys, facts.keys)
    has_place = (likes >= 0) & (facts.times == UNKNOWN)
    return facts._replace(
        times=np.where(has_place, UNDATED + np.append(places, 0)[likes], facts.times)
    )


def _threshold(pairs: Pairs, ratings: np.ndarray, options: ReadOptions) -> float:
    """Find the least rating that is a like, and note it."""
    may_have_none = bool(options.known_items) or bool(np.isposinf(ratings).any())
    real_ratings = ratings[np.isfinite(ratings)]
    least, doubt = scales.threshold(pairs.name, real_ratings, options.min_rating, may_have_none)
    if doubt:
        remedy = f"Give the least rating that is a like, as with --min-rating {least:g}."
        pairs.notes.append(warning(pairs.name, f"{doubt}. {remedy}"))
    pairs.notes.append(
        f"ratings of {least:g} or more are likes (--min-rating); "
        f"{np.sum(ratings < np.float32(least)):,} lower one(s) count only as seen"
    )
    return least


def _count_weights(pairs: Pairs, by_pair: _Grouping) -> np.ndarray:
    """Weigh each pair by its total count n: 1 + ln n, or n itself below 1."""
    if pairs.counts is None:
        totals = by_pair.lengths().astype(np.float32)
    else:
        totals = by_pair.reduce(np.add, pairs.counts)
    note = "a count of n weighs 1 + ln n"
    if (totals <= 0).any():
        note += f"; {(totals <= 0).sum():,} of 0 or less are no likes"
    pairs.notes.append(note)
    return count_weights(totals)


def _last_times(pairs: Pairs, by_pair: _Grouping, now: _Standing) -> LastTimes:
    """Find the last time of each dismissal, and of each like that came again."""
    if pairs.times is None or now.times is None:
        return LastTimes()
    last = by_pair.reduce(np.fmax, pairs.times) if by_pair.repeats else now.times
    needs_last = np.where(now.is_like, last > now.times, now.is_seen & ~np.isnan(last))
    return LastTimes(by_pair.pair_keys(needs_last), last[needs_last])


def _matrix(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
    columns = np.remainder(keys, shape[1], out=np.empty(len(keys), np.int32), casting="unsafe")
    return sp.csr_array((values, columns, indptr), shape=shape)
