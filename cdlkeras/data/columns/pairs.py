"""From rows of interactions to a matrix of likes: ratings, counts, events and repeats."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from cdlkeras.data.columns import scales
from cdlkeras.data.columns.events import leave_out_called_off, read_events, status_columns
from cdlkeras.data.columns.roles import PairColumns, id_columns, named, pair_columns
from cdlkeras.data.columns.values import (
    IdColumn,
    leave_out_rows_without,
    read_numbers,
    read_times_by,
)
from cdlkeras.data.facts import LastTimes, Ledger, pair_keys
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.splits import places_in_rows
from cdlkeras.errors import CDLError

_WEIGHTS = "\0weights"
_NOBODY = ("0", "-1", "guest", "anonymous", "unknown", "none")


@dataclass
class Pairs:
    """Interactions as they were read, a row each."""

    name: str
    users: IdColumn
    items: IdColumn
    item_column: str | None = None
    ratings: np.ndarray | None = None
    counts: np.ndarray | None = None
    times: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    weights: np.ndarray | None = None  # of events
    table: Table | None = None
    roles: Any = None


class Guess(NamedTuple):
    """What it takes to move a guessed threshold, in the order of the matrices' entries."""

    like_ratings: np.ndarray
    low_ratings: np.ndarray
    low_weights: np.ndarray
    low_times: np.ndarray | None


class Likes(NamedTuple):
    likes: sp.csr_array
    dismissed: sp.csr_array
    times: np.ndarray | None
    min_rating: float | None
    guess: Guess | None
    order: np.ndarray | None
    ledger: Ledger


def pairs_from_lists(file: TextFile, items: int | None) -> Pairs:
    lists = citeulike.read_id_lists(file, citeulike.MAX_ID if items is None else items)
    if items and items > 100 and lists.shape[0] == items and lists.shape[1] < 0.8 * items:
        raise CDLError(
            f"{file.name} has a line for each of the {items:,} items, so it seems transposed. "
            "Give the file with a line for each user."
        )
    used, codes = np.unique(lists.col, return_inverse=True)
    users = IdColumn([str(line) for line in range(lists.shape[0])], lists.row)
    return Pairs(file.name, users, IdColumn(list(map(str, used)), codes), notes=["a line a user"])


def pairs_from_table(table: Table, items: Collection[str], options: ReadOptions) -> Pairs:
    """`items` are the ids that the item table or a model has."""
    options = options.for_table(
        table.columns, [f"{x}_column" for x in (*PairColumns._fields, "status")]
    )
    roles = pair_columns(table, *id_columns(table, items, options), options)
    lenient = options.skip_bad_rows
    chosen = ", ".join(f"{role} = {name!r}" for role, name in roles._asdict().items() if name)
    others = [name for name in table.columns if name not in roles]
    if options.status_column is None:
        statuses = status_columns(table, others)
    else:
        statuses = [] if options.status_column == NONE else [named(table, options.status_column)]
    unused = [repr(name) for name in others if name not in statuses]
    table.notes.insert(0, chosen + (f"; not used: {', '.join(unused[:12])}" if unused else ""))
    leave_out_called_off(table, statuses)
    for column in filter(None, (roles.rating, roles.count)) if lenient else ():
        table.leave_out(
            np.isinf(read_numbers(table, column, True, True)),
            f"row(s) with no number in {column!r}",
        )
    weights = None
    if roles.event:
        weights = read_events(
            table, roles.event, options.events, options.remembered.get("events", {})
        )
        if not weights.all():
            table.leave_out(weights == 0, "row(s) of events that are not used")
            weights = weights[weights != 0]
        table.columns[_WEIGHTS] = pa.chunked_array([weights])  # so that it loses the same rows
    ids = leave_out_rows_without(table, roles[:2], "user or no item", lenient)
    _warn_of_guests(table, ids[0])
    pairs = Pairs(
        table.name, ids[0], ids[1], roles.item, notes=table.notes, table=table, roles=roles
    )
    if weights is not None:
        pairs.weights = table.columns.pop(_WEIGHTS).to_numpy()
    if roles.rating:
        pairs.ratings = _ratings(table, roles.rating, pairs.weights, options)
    if roles.count:
        pairs.counts = read_numbers(table, roles.count, blanks=True)
        pairs.counts[_noted(table, np.isnan(pairs.counts), "blank count(s) are read as 1")] = 1
    if roles.time:
        try:
            times = read_times_by(table, roles.time, options)
            pairs.times = (
                None if _noted(table, np.isnan(times), "row(s) have no time").all() else times
            )
        except CDLError as problem:
            if options.time_format or options.time_column not in (
                None,
                options.remembered.get("time_column"),
            ):
                raise
            table.warn(f"times are not used: {problem}")
    return pairs


def _warn_of_guests(table: Table, users: IdColumn) -> None:
    counts = np.bincount(users.codes[:1_000_000])
    id = users.ids[most := int(counts.argmax())]
    if id.casefold() not in _NOBODY:
        return
    next_most = np.sort(counts)[-2:].min()
    if counts[most] > 5 * max(next_most, 10):
        table.warn(
            f"the user {id!r} has far more rows than any other. If that stands for all guests, "
            "make it blank, or give another --user-column."
        )


def _noted(table: Table, rows: np.ndarray, what: str) -> np.ndarray:
    if rows.any():
        table.notes.append(f"{rows.sum():,} {what} (first at {table.place(int(rows.argmax()))})")
    return rows


def _ratings(
    table: Table, column: str, events: np.ndarray | None, options: ReadOptions
) -> np.ndarray:
    """A missing rating becomes an infinite one: above any threshold for a like, else below."""
    ratings = read_numbers(table, column, blanks=True)
    # In a log of events, only some kinds come with a rating.
    liked = options.unrated == "like" or (events is not None and np.isnan(ratings).mean() > 0.2)
    meaning = "likes" if liked else "only seen (--unrated like makes them likes)"
    unrated = _noted(table, np.isnan(ratings), f"unrated row(s) count as {meaning}")
    if (mark := scales.unrated_mark(ratings)) is not None:
        doubt = f"{(ratings == mark).sum():,} of {len(ratings):,} ratings are {mark:g}, "
        doubt += 'which often means "unrated"'
        (table.notes.append if liked else table.warn)(f"{doubt}. They count as {meaning}.")
        unrated = unrated | (ratings == mark)
    return np.where(unrated, np.float32(np.inf if liked else -np.inf), ratings)


def to_likes(pairs: Pairs, columns: np.ndarray, items: int, options: ReadOptions) -> Likes:
    """Merge repeated pairs and apply the threshold. `columns` places each of `pairs.items.ids`."""
    keys = pairs.users.codes.astype(np.int64) * items
    keys += columns[pairs.items.codes]
    # These arrays are as long as the file, so none is wider or lives longer than it must.
    has_values = any(
        x is not None for x in (pairs.ratings, pairs.counts, pairs.times, pairs.weights)
    )
    order = np.argsort(keys if has_values or options.ordered else [], kind="stable").astype(
        np.int32
    )
    keys.sort()
    is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
    starts = np.arange(len(keys), dtype=np.int32)[is_first]
    if repeats := len(keys) - len(starts):
        rule = "; the latest rating counts" if pairs.ratings is not None else ""
        pairs.notes.append(f"merged {repeats:,} repeated pair(s){rule}")
        keys = keys[starts]

    liked, min_rating = np.ones(len(keys), bool), None
    if pairs.ratings is not None:
        # A rating says more than a row without one, whichever came later.
        ratings = pairs.ratings[
            _latest_rows(order, starts, pairs.times, np.isfinite(pairs.ratings))
        ]
        may_be_none = bool(options.known_items) or bool(np.isposinf(ratings).any())
        min_rating = scales.threshold(
            pairs.name, ratings[np.isfinite(ratings)], options.min_rating, may_be_none
        )
        liked = ratings >= np.float32(min_rating)
        pairs.notes.append(
            f"ratings of {min_rating:g} or more are likes (--min-rating); "
            f"{(~liked).sum():,} lower one(s) count only as seen"
        )
    weights = np.ones(len(keys), np.float32)
    if pairs.counts is not None or options.count_repeats:
        counts = (
            np.ones(len(starts) + repeats, np.float32)
            if pairs.counts is None
            else pairs.counts[order]
        )
        totals = np.add.reduceat(counts, starts)
        liked &= totals > 0
        weights = np.where(totals > 1, 1 + np.log(np.maximum(totals, 1)), totals)
        none = (totals <= 0).sum()
        pairs.notes.append(
            "a count of n weighs 1 + ln n" + (f"; {none:,} of 0 or less are no likes" * bool(none))
        )
    if pairs.weights is not None:
        # A pair weighs as its weightiest event, unless its latest speaks against it.
        against = pairs.weights[_latest_rows(order, starts, pairs.times)] < 0
        weights = np.where(against, 0, weights * np.maximum.reduceat(pairs.weights[order], starts))
        liked &= ~against
    times, last_times = None, LastTimes()
    if pairs.times is not None:
        times = last = pairs.times[order]
        if repeats:
            times, last = np.fmin.reduceat(times, starts), np.fmax.reduceat(times, starts)
        noted = np.where(liked, last > times, last == last)
        last_times = LastTimes(pair_keys(*np.divmod(keys[noted], items)), last[noted])
    guess = None
    if pairs.ratings is not None and options.min_rating is None:
        low_times = None if times is None else times[~liked]
        guess = Guess(ratings[liked], ratings[~liked], weights[~liked], low_times)
    shape = (len(pairs.users.ids), items)
    dismissed = _matrix(keys[~liked], np.ones((~liked).sum(), np.float32), shape)
    if not liked.all():
        keys, weights = keys[liked], weights[liked]
        times = None if times is None else times[liked]
    likes, places = _matrix(keys, weights, shape), None
    if options.ordered:
        pairs.notes.append("each user's rows are oldest first (--ordered)")
        places = places_in_rows(likes, order[starts][liked]).astype(np.float64)
    return Likes(likes, dismissed, times, min_rating, guess, places, Ledger(last_times=last_times))


def _latest_rows(
    order: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray | None,
    preferred: np.ndarray | None = None,
) -> np.ndarray:
    """Of each pair's `preferred` rows, the one with the latest time; failing that, the last."""
    if len(starts) == len(order):
        return order
    kept = np.ones(len(order), bool)
    for values in (x for x in (preferred, times) if x is not None):
        own = np.where(kept, np.nan_to_num(values[order].astype(np.float64), nan=-1e300), -np.inf)
        kept = own == np.repeat(
            np.maximum.reduceat(own, starts), np.diff(starts, append=len(order))
        )
    return np.maximum.reduceat(np.where(kept, order, -1), starts)


def _matrix(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
    columns = np.remainder(keys, shape[1], out=np.empty(len(keys), np.int32), casting="unsafe")
    return sp.csr_array((values, columns, indptr), shape=shape)
