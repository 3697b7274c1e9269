"""From rows of interactions to a matrix of likes: ratings, counts and repeats."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns.roles import pair_columns
from cdlkeras.data.columns.values import IdColumn, read_ids, read_numbers, read_times
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError

_LIKE_FROM_SHARE_OF_TOP = 0.8
_MIN_SHARE_OF_LIKES = 0.02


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


def pairs_from_table(table: Table, items: Table | None, options: ReadOptions) -> Pairs:
    roles = pair_columns(table, items, options)
    chosen = ", ".join(f"{role} = {name!r}" for role, name in roles._asdict().items() if name)
    unused = [repr(name) for name in table.columns if name not in roles]
    notes = [chosen + (f"; not used: {', '.join(unused[:12])}" if unused else ""), *table.notes]
    ids = read_ids(table, roles.user), read_ids(table, roles.item)
    pairs = Pairs(table.name, *ids, roles.item, notes=notes)
    if roles.rating:
        pairs.ratings = read_numbers(table, roles.rating)
    if roles.count:
        pairs.counts = read_numbers(table, roles.count)
    if roles.time:
        try:
            pairs.times = read_times(table, roles.time, options.time_format)
        except CDLError as problem:
            if options.time_column or options.time_format:
                raise
            notes.append(f"times are not used: {problem}")
    return pairs


def to_likes(pairs: Pairs, columns: np.ndarray, items: int, options: ReadOptions) -> Likes:
    """Merge repeated pairs and apply the threshold. `columns` places each of `pairs.items.ids`."""
    keys = pairs.users.codes.astype(np.int64) * items
    keys += columns[pairs.items.codes]
    # These arrays are as long as the file, so none is wider or lives longer than it must.
    has_values = any(x is not None for x in (pairs.ratings, pairs.counts, pairs.times))
    order = np.argsort(keys if has_values else [], kind="stable").astype(np.int32)
    keys.sort()
    is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
    starts = np.arange(len(keys), dtype=np.int32)[is_first]
    if repeats := len(keys) - len(starts):
        rule = "; the latest rating counts" if pairs.ratings is not None else ""
        pairs.notes.append(f"merged {repeats:,} repeated pair(s){rule}")
        keys = keys[starts]

    liked, min_rating = np.ones(len(keys), bool), None
    if pairs.ratings is not None:
        ratings = pairs.ratings[_latest_rows(order, starts, pairs.times)]
        min_rating = _threshold(pairs, ratings, options.min_rating)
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
    times = None
    if pairs.times is not None:
        times = np.minimum.reduceat(pairs.times[order], starts)
    guess = None
    if pairs.ratings is not None and options.min_rating is None:
        low_times = None if times is None else times[~liked]
        guess = Guess(ratings[liked], ratings[~liked], weights[~liked], low_times)
    shape = (len(pairs.users.ids), items)
    dismissed = _matrix(keys[~liked], np.ones((~liked).sum(), np.float32), shape)
    if not liked.all():
        keys, weights = keys[liked], weights[liked]
        times = None if times is None else times[liked]
    return Likes(_matrix(keys, weights, shape), dismissed, times, min_rating, guess)


def _latest_rows(order: np.ndarray, starts: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Of each pair's rows, the one with the latest time; failing that, the last in the file."""
    if len(starts) == len(order):
        return order
    if times is not None:
        own = times[order]
        latest = np.repeat(np.maximum.reduceat(own, starts), np.diff(starts, append=len(order)))
        order = np.where(own == latest, order, -1)
    return np.maximum.reduceat(order, starts)


def _threshold(pairs: Pairs, ratings: np.ndarray, given: float | None) -> float:
    top = float(ratings.max())
    threshold = round(_LIKE_FROM_SHARE_OF_TOP * top, 6) if given is None else float(given)
    share = float(np.mean(ratings >= np.float32(threshold)))
    if not share or (given is None and (top <= 0 or share < _MIN_SHARE_OF_LIKES)):
        raise CDLError(
            f"{pairs.name}: ratings run from {ratings.min():g} to {top:g}, and {share:.1%} reach "
            f"{threshold:g}. Set --min-rating; or use --rating-column none if every row is a like."
        )
    return threshold


def _matrix(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
    columns = np.remainder(keys, shape[1], out=np.empty(len(keys), np.int32), casting="unsafe")
    return sp.csr_array((values, columns, indptr), shape=shape)
