"""Cuts a data set at a moment, so that nothing later shapes the earlier part."""

from dataclasses import replace

import numpy as np

from cdlkeras.data.columns.likes import Guess
from cdlkeras.data.events.folding import refolded
from cdlkeras.data.events.statements import beyond_entries
from cdlkeras.data.facts import Entries, Facts, Kind, LastTimes, Tallies, places_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.records import Data, with_pairs
from cdlkeras.data.splits import keep_pairs
from cdlkeras.data.times import is_dated


def until(data: Data, end: float) -> Data:
    """Make the data as it stood at `end`: its likes, their weights, and its dislikes."""
    assert data.times is not None
    ledger = data.ledger
    facts = ledger.facts.take(ledger.facts.times <= end)
    repeats = ledger.repeats.take(ledger.repeats.times <= end)
    tallies = ledger.tallies.take(ledger.tallies.until <= end)
    is_earlier = ledger.last_times.times <= end
    last_times = LastTimes(*(column[is_earlier] for column in ledger.last_times))
    is_like_kept = ~(data.times > end)
    is_dislike_kept = ~(ledger.last_times.of(keys_of(data.dismissed)) > end)
    past = replace(
        with_pairs(data, is_like_kept),
        dismissed=keep_pairs(data.dismissed, is_dislike_kept),
        guess=data.guess and _of_some_pairs(data.guess, is_like_kept, is_dislike_kept),
        ledger=replace(
            ledger, facts=facts, repeats=repeats, last_times=last_times, tallies=tallies
        ),
    )
    later_keys = (table.keys[table.times > end] for table in (ledger.facts, ledger.repeats))
    changed_later = np.union1d(*later_keys)
    return _with_earlier_standing(past, changed_later) if len(changed_later) else past


def _of_some_pairs(guess: Guess, likes: np.ndarray, dislikes: np.ndarray) -> Guess:
    low_times = None if guess.low_times is None else guess.low_times[dislikes]
    return Guess(
        guess.like_ratings[likes],
        guess.low_ratings[dislikes],
        guess.low_weights[dislikes],
        low_times,
    )


def _with_earlier_standing(past: Data, keys: np.ndarray) -> Data:
    """Work out some pairs again, from the facts and the rows that `past` still has of them."""
    facts = past.ledger.facts
    rows = past.ledger.repeats
    rows = rows.take((places_of(keys, rows.keys) >= 0) & is_dated(rows.times))
    kinds = np.where(rows.totals > 0, Kind.TOTAL, Kind.DISLIKE)
    # A row comes last, to correct an export's fact of its moment, which has the final weight.
    standing = refolded(
        Facts.joined(
            facts.take(places_of(keys, facts.keys) >= 0),
            Facts.of(rows.keys, rows.times, kinds, rows.totals, True, False),
        )
    )
    entries = History.of(past).entries()
    entries = entries.take(places_of(keys, entries.keys) < 0).plus(standing)
    users, items = past.likes.shape
    return History.from_entries(entries, np.arange(users), items).put_in(past)


def after(data: Data, end: float) -> Data:
    """Make the likes that came after `end`. Those that repeat an earlier one are `repeated`."""
    assert data.times is not None
    repeats = Occasions.repeated_in(data)
    repeats = repeats.take(repeats.times > end)
    repeats = repeats.take(repeats.is_first())
    facts, rows = beyond_entries(data.ledger.facts), data.ledger.repeats
    facts, rows = facts.take(facts.times > end), rows.take(rows.times > end)
    ledger = replace(data.ledger, facts=facts, repeats=rows, tallies=Tallies())
    later = replace(with_pairs(data, data.times > end), ledger=ledger)

    repeats = repeats.take(places_of(History.of(later).entries().keys, repeats.keys) < 0)
    if not len(repeats.keys):
        return later
    entries = Entries(repeats.keys, repeats.strengths, repeats.times, repeats.live)
    return replace(later, repeated=entries)


def with_repeats(data: Data) -> Data:
    """Count as likes, in the later part of a split by time, those that are `repeated`."""
    if data.repeated is None:
        return data
    entries = History.of(data).entries().plus(data.repeated)
    users, items = data.likes.shape
    return History.from_entries(entries, np.arange(users), items).put_in(data)


def next_orders(data: Data) -> Data:
    """Keep each user's likes of their first moment."""
    history = History.of_likes(data)
    lengths = np.diff(data.likes.indptr)
    firsts = np.fmin.reduceat(history.times, data.likes.indptr[:-1][lengths > 0])
    return with_pairs(data, ~(history.times > np.repeat(firsts, lengths[lengths > 0])))
