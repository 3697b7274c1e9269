"""Keeps the rows of a log of events that a later event may have to be weighed against.

A pair with only likes, dislikes and purchases needs none, since its latest row decides.
"""

from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.columns.repeats import running_counts, running_maximum
from cdlkeras.data.events.folding import distinct, folded
from cdlkeras.data.events.precedence import counted
from cdlkeras.data.facts import MOST_VOTES, Entries, Facts, Force, Kind, places_of, starts_run
from cdlkeras.data.times import UNKNOWN


class Weighed(NamedTuple):
    """How some pairs' events came out.

    Attributes:
        entries: How each pair stands. One that was undone has none.
        facts: Each row, if all of the pair's are dated; and otherwise one for all, with no time.
        dated: The keys of the pairs whose rows are all dated.
    """

    entries: Entries
    facts: Facts
    dated: np.ndarray


def weighed(pairs: Pairs, rows: np.ndarray, keys: np.ndarray, counts_rows: bool) -> Weighed:
    """Weigh all `rows` of some pairs, which are sorted by their `keys`, against each other."""
    times = np.full(len(rows), np.nan) if pairs.times is None else pairs.times[rows]
    order = np.lexsort((rows, np.fmax(times, -np.inf), keys))
    rows = rows[order]
    times = times[order]
    # A row without a time comes first, and a pair that has one goes by this order alone.
    is_dated = ~np.isnan(times[np.searchsorted(keys, keys)])
    times = np.where(is_dated, times, np.arange(len(rows)))

    facts = _facts_of_rows(pairs, rows, keys, times, counts_rows)
    entries = folded(facts)
    dated = keys[is_dated & starts_run(keys)]
    has_times = places_of(dated, facts.keys) >= 0
    if not has_times.all():
        summaries = _summaries(counted(facts.take(~has_times)), entries)
        facts = Facts.joined(facts.take(has_times), summaries).sorted()
    return Weighed(entries, facts, dated)


def _facts_of_rows(
    pairs: Pairs, rows: np.ndarray, keys: np.ndarray, times: np.ndarray, counts_rows: bool
) -> Facts:
    """State each row; and in a table with counts, each like's pair's weight so far too."""
    assert pairs.events is not None
    weights, kinds, forces = (column[rows] for column in pairs.events)
    if pairs.ratings is not None:  # a rating is firm, whatever its event is called
        forces = np.where(np.isfinite(pairs.ratings[rows]) & (weights > 0), Force.FIRM, forces)
    facts = Facts.of(keys, times, kinds, weights.clip(0), True, False, forces)
    totals = Facts()
    if pairs.counts is not None or counts_rows:
        is_like = kinds == Kind.LIKE
        amounts = is_like * (1.0 if pairs.counts is None else pairs.counts[rows])
        firsts = np.searchsorted(keys, keys)
        so_far = running_counts(amounts, firsts) * running_maximum(facts.weights, firsts)
        totals = Facts.of(keys, times, Kind.TOTAL, so_far, True, False, forces).take(is_like)
        facts.weights[amounts <= 0] = 0  # a return
    return distinct(Facts.joined(_with_votes(facts), totals))


def _with_votes(facts: Facts) -> Facts:
    """Make one fact of a pair's like events of one moment, which has the greatest weight."""
    order = np.lexsort((facts.weights, facts.forces, facts.kinds, facts.times, facts.keys))
    facts = facts.take(order)
    starts = np.flatnonzero(starts_run(facts.keys, facts.times, facts.kinds, facts.forces))
    votes = np.diff(starts, append=len(order))
    return facts.take(starts + votes - 1)._replace(votes=votes.clip(1, MOST_VOTES).astype(np.uint8))


def _summaries(facts: Facts, entries: Entries) -> Facts:
    """Sum up each pair's counted facts in one, as firm as the firmest that still stands."""
    is_first = starts_run(facts.keys)
    starts = np.flatnonzero(is_first)
    lasts = facts.take(np.append(starts[1:], len(is_first)) - 1)
    places = np.arange(len(is_first))
    last_against = np.maximum.reduceat(np.where(facts.kinds >= Kind.UNDO, places, -1), starts)
    is_standing = (places > last_against[np.cumsum(is_first) - 1]) & (facts.kinds == Kind.LIKE)
    likes = np.add.reduceat(is_standing, starts)
    firm_likes = np.add.reduceat(is_standing & (facts.forces == Force.FIRM), starts)

    weights = np.append(entries.weights, 0)[places_of(entries.keys, lasts.keys)]
    kinds = np.where(weights > 0, Kind.TOTAL, np.where(likes > 0, Kind.DISLIKE, lasts.kinds))
    forces = np.where(firm_likes > 0, Force.FIRM, lasts.forces)
    votes = np.where(firm_likes > 0, firm_likes, likes).clip(1, MOST_VOTES)
    return Facts.of(lasts.keys, UNKNOWN, kinds, weights, True, False, forces, votes)
