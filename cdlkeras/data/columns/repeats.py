"""Keeps what merging a table's rows into pairs would lose: when a pair came, and in which order."""

import numpy as np

from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.facts import Repeats, pair_keys


def repeats_in(
    pairs: Pairs, rows: np.ndarray, columns: np.ndarray, least_rating: float | None, counts: bool
) -> Repeats:
    """State some rows of a table, each with its pair's weight as it stood just then.

    Args:
        pairs: The table.
        rows: All rows of some pairs.
        columns: The column of each of `pairs.items.ids`.
        least_rating: From which a rating is a like.
        counts: Whether a row counts as 1 in a table that has no counts.
    """
    moments = pairs.moments
    assert moments is not None
    keys = pair_keys(pairs.users.codes[rows], columns[pairs.items.codes[rows]].astype(np.int32))
    # A row without a time counts as earlier than the others.
    order = np.lexsort((rows, np.fmax(moments[rows], -np.inf), keys))
    rows = rows[order]
    keys = keys[order]
    firsts = np.searchsorted(keys, keys)  # for each row, the place of its pair's first

    totals = np.ones(len(rows))
    strengths = np.ones(len(rows), np.float32)
    if pairs.counts is not None or counts:
        amounts = np.ones(len(rows)) if pairs.counts is None else pairs.counts[rows].astype(float)
        totals = running_counts(amounts, firsts)
        strengths[amounts <= 0] = 0  # a return
    if pairs.events is not None:
        events = pairs.events.weights[rows]
        totals *= np.where(events < 0, 0, running_maximum(events, firsts))
        strengths *= events.clip(0)
    if pairs.ratings is not None and least_rating is not None:
        totals *= _latest_ratings(pairs.ratings[rows], firsts) >= np.float32(least_rating)

    strengths[totals == 0] = 0
    repeats = Repeats(keys, moments[rows], totals.astype(np.float32), strengths)
    return repeats.take(~np.isnan(repeats.times)).distinct()


def count_weights(counts: np.ndarray) -> np.ndarray:
    """Weigh each count n: 1 + ln n, or n itself below 1."""
    return np.where(counts > 1, 1 + np.log(np.maximum(counts, 1)), counts)


def running_counts(amounts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Weigh the count so far within each pair. `firsts` is the place of each one's pair's first."""
    sums = np.cumsum(amounts, dtype=float)
    return count_weights(sums - sums[firsts] + amounts[firsts]).clip(0)


def running_maximum(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Find the greatest value so far within each pair."""
    distinct, ranks = np.unique(values, return_inverse=True)
    # Each pair's ranks are lifted above those of all pairs before it.
    return distinct[np.maximum.accumulate(ranks + firsts * len(distinct)) % max(len(distinct), 1)]


def _latest_ratings(ratings: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Give a row that has no rating the last one of its pair, if there has been any."""
    places = np.arange(len(ratings))
    last_rated = np.maximum.accumulate(np.where(np.isfinite(ratings), places, -1))
    return ratings[np.where(last_rated >= firsts, last_rated, places)]
