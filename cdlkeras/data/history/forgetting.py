"""What a fit forgets of a pair that came very often, so that traffic does not grow a model."""

from dataclasses import replace

import numpy as np

from cdlkeras.data.events.folding import bounded
from cdlkeras.data.events.same_events import CLOCKS_DIFFER_BY
from cdlkeras.data.facts import Facts, Repeats, Tallies, places_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.records import Data, Records

REMEMBERED = 16  # of a pair's rows, and of its facts


def after_fit(data: Data) -> Data:
    """Mark every like and fact as one that a fit has seen, and forget a pair's oldest repeats."""
    ledger = data.ledger
    facts = bounded(ledger.facts, REMEMBERED)
    repeats = ledger.repeats
    if len(repeats.keys):
        places = places_of(keys_of(data.likes), repeats.keys)
        liked_since = -np.inf if data.times is None else np.append(data.times, np.inf)[places]
        repeats = repeats.take((places >= 0) & ~(repeats.times < liked_since)).bounded(REMEMBERED)
    facts = facts._replace(live=np.zeros_like(facts.live))
    after = replace(data, live=None, ledger=replace(ledger, facts=facts, repeats=repeats))
    thinned = np.union1d(_thinned(ledger.facts, facts), _thinned(ledger.repeats, repeats))
    if not len(thinned):
        return after
    tallies = ledger.tallies.updated(_tallies(data, after, thinned))
    return replace(after, ledger=replace(after.ledger, tallies=tallies))


def _thinned(before: Facts | Repeats, after: Facts | Repeats) -> np.ndarray:
    """Find the pairs of which fewer are left."""
    keys, counts = np.unique(before.keys, return_counts=True)
    left = np.searchsorted(after.keys, keys, "right") - np.searchsorted(after.keys, keys)
    return keys[left < counts]


def _tallies(before: Records, after: Records, keys: np.ndarray) -> Tallies:
    """Count some pairs' purchases up to the last that is forgotten."""
    known = Occasions.of_pairs(before, keys)
    kept = Occasions.of_pairs(after, keys)
    is_forgotten = ~np.isin(_moments(known, keys), _moments(kept, keys))
    pairs = np.unique(known.keys[is_forgotten])
    places = places_of(pairs, known.keys)

    # The margin takes in a row that repeats a forgotten event.
    ends = np.where(is_forgotten, known.times + CLOCKS_DIFFER_BY, -np.inf)
    until = np.full(len(pairs), -np.inf)
    np.fmax.at(until, places[places >= 0], ends[places >= 0])
    earlier = before.ledger.tallies
    until = np.fmax(until, np.append(earlier.until, -np.inf)[places_of(earlier.keys, pairs)])

    early = known.take(known.times <= np.append(until, -np.inf)[places])
    counts = early.purchase_counts(before.origin.full_strength)
    counted = early.keys[early.is_first()]
    return Tallies(counted, until[places_of(pairs, counted)], counts.astype(np.float32))


def _moments(occasions: Occasions, keys: np.ndarray) -> np.ndarray:
    """Make one number of each occasion's pair and time, as the two parts of a complex one."""
    return np.searchsorted(keys, occasions.keys) + 1j * occasions.times
