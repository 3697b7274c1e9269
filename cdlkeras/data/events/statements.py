"""States what a table says of its pairs as facts, which can be merged with any others."""

import numpy as np

from cdlkeras.data.facts import Entries, Facts, Kind, LastTimes, Repeats, places_of, starts_run
from cdlkeras.data.times import UNKNOWN, is_dated


def exported(entries: Entries, last_times: np.ndarray, add_counts: bool = False) -> Facts:
    """State a table's merged pairs as facts: one for a like's first row, one for a pair's last."""
    keys, weights, _, live = entries
    first_times = np.fmax(entries.times, UNKNOWN)
    is_like = weights > 0
    kinds = np.where(is_like, Kind.MORE if add_counts else Kind.TOTAL, Kind.DISLIKE)
    last_rows = Facts.of(keys, np.fmax(first_times, last_times), kinds, weights, True, live)
    came_again = is_like & (last_times > first_times)
    if not came_again.any():
        return last_rows
    if add_counts:  # the count is added once, by the last row
        first_rows = Facts.of(keys, first_times, Kind.LIKE, np.minimum(weights, 1), True, live)
    else:
        first_rows = Facts.of(keys, first_times, Kind.TOTAL, weights, True, live)
    return Facts.joined(first_rows.take(came_again), last_rows)


def rows_between(repeats: Repeats) -> Facts:
    """State as likes the rows between each pair's first and last, which `exported` states."""
    is_between = np.zeros(len(repeats.keys), bool)
    is_between[1:-1] = repeats.keys[:-2] == repeats.keys[2:]
    rows = repeats.take(is_between & is_dated(repeats.times) & (repeats.strengths > 0))
    weights = np.minimum(rows.strengths, rows.totals)
    return Facts.of(rows.keys, rows.times, Kind.LIKE, weights, True, False)


def all_facts(entries: Entries, known: Facts, last_times: LastTimes) -> Facts:
    """Return the `known` facts, and those that the entries without any stand for."""
    plain = entries.take(places_of(known.keys, entries.keys) < 0)
    return Facts.joined(known, exported(plain, last_times.of(plain.keys)))


def of_account(facts: Facts, keys: np.ndarray) -> Facts:
    """Restate a guest's facts as those of their account's pairs."""
    return facts._replace(
        keys=keys,
        # A guest's total must not replace the account's own, nor an undated row beat anything.
        kinds=np.where(facts.kinds == Kind.TOTAL, np.int8(Kind.LIKE), facts.kinds),
        exported=facts.exported & is_dated(facts.times),
    )


def beyond_entries(facts: Facts) -> Facts:
    """Keep the sorted facts of the pairs that have any event which an entry cannot stand for."""
    is_special = (facts.forces > 0) | (facts.exported & (facts.kinds == Kind.UNDO))
    return facts.take(places_of(facts.keys[is_special], facts.keys) >= 0)


def stated(entries: Entries, last_times: np.ndarray, own: Facts, add_counts: bool = False) -> Facts:
    """State a table's sorted entries as facts. Some have their `own`: see `beyond_entries`."""
    is_plain = places_of(own.keys, entries.keys) < 0
    of_plain = exported(entries.take(is_plain), last_times[is_plain], add_counts)
    if not len(own.keys):
        return of_plain
    places = places_of(entries.keys, own.keys)
    # An undated pair's entry may have been given a time, or a later place in an order.
    entry_times = np.fmax(np.append(entries.times, np.nan)[places], UNKNOWN)
    own = own._replace(times=np.where(is_dated(own.times), own.times, entry_times))
    if add_counts:
        own = _with_counts_to_add(own, np.append(entries.weights, np.float32(0))[places])
    return Facts.joined(of_plain, own)


def _with_counts_to_add(facts: Facts, pair_weights: np.ndarray) -> Facts:
    """Replace the totals by one count for each liked pair, at its last like."""
    likes = np.flatnonzero((facts.kinds < Kind.UNDO) & (pair_weights > 0))
    lasts = likes[starts_run(facts.keys[likes][::-1])[::-1]]
    counts = facts.take(lasts)._replace(
        kinds=np.full(len(lasts), Kind.MORE, np.int8), weights=pair_weights[lasts]
    )
    return Facts.joined(facts.take(facts.kinds != Kind.TOTAL), counts)
