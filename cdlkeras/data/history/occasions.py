"""Each time that a user liked an item, as far as that is remembered."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.events.same_events import exact_times
from cdlkeras.data.facts import (
    Entries,
    Facts,
    Kind,
    Ledger,
    Repeats,
    items_of,
    places_of,
    starts_run,
    users_of,
)
from cdlkeras.data.history.pairs import History
from cdlkeras.data.records import Records
from cdlkeras.data.times import is_dated


class Occasions(NamedTuple):
    """Likes with their repeats, by pair and then oldest first.

    Attributes:
        times: When. NaN if that is not known, and near `UNDATED` where only the order is.
        strengths: The event's weight, which tells a purchase from a view.
        live: Whether it came since the last fit.
        tallies: If it is among a pair's early ones, of which some are forgotten, how many
            purchases those were in all. Otherwise 0.
    """

    keys: np.ndarray
    times: np.ndarray
    strengths: np.ndarray
    live: np.ndarray
    tallies: np.ndarray

    @classmethod
    def of(cls, entries: Entries, ledger: Ledger) -> "Occasions":
        """Gather those of the sorted `entries` that are likes, since each became one."""
        likes = entries.take(entries.weights > 0)
        joined = cls._in_sources(likes, ledger.facts, ledger.repeats)
        places = places_of(likes.keys, joined.keys)
        liked_since = np.append(likes.times, np.inf)[places]
        is_too_early = (joined.times < liked_since) & is_dated(liked_since)
        is_distinct = starts_run(joined.keys, joined.times)
        kept = joined.take(is_distinct & (places >= 0) & ~is_too_early & (joined.strengths > 0))
        if not len(ledger.tallies.keys):
            return kept
        return kept._replace(tallies=ledger.tallies.covering(kept.keys, kept.times))

    @classmethod
    def _in_sources(cls, likes: Entries, facts: Facts, repeats: Repeats) -> "Occasions":
        """Sort all that speaks of a like. Of several at one moment, the first knows it best."""
        facts = facts.take((facts.kinds < Kind.UNDO) & is_dated(facts.times))
        has_others = places_of(facts.keys, likes.keys) >= 0
        has_others |= np.isnan(likes.times) & (places_of(repeats.keys, likes.keys) >= 0)
        plain = likes.take(~has_others)
        sources = Facts.joined(
            Facts.of(repeats.keys, repeats.times, Kind.LIKE, repeats.strengths, True, False),
            facts.take(np.lexsort((-facts.weights, facts.kinds))),
            Facts.of(plain.keys, plain.times, Kind.LIKE, plain.weights, True, plain.live),
        )
        times = exact_times(sources.keys, sources.forces, sources.times, sources.exported)
        no_tallies = np.zeros(len(times), np.float32)
        joined = cls(sources.keys, times, sources.weights, sources.live, no_tallies)
        return joined.take(np.lexsort((times, sources.keys)))

    @classmethod
    def none(cls) -> "Occasions":
        """Make an empty list of them."""
        numbers = np.zeros(0, np.float32)
        return cls(np.zeros(0, np.int64), np.zeros(0), numbers, np.zeros(0, bool), numbers)

    @classmethod
    def in_data(cls, data: Records) -> "Occasions":
        """Gather all of a data set's."""
        return cls.of(History.of_likes(data).entries(), data.ledger)

    @classmethod
    def of_users(cls, data: Records, users: np.ndarray) -> "Occasions":
        """Gather some ascending users'. A key has the user's place among them."""
        return cls.of(History.of_likes(data, users).entries(), data.ledger.of_users(users))

    @classmethod
    def of_pairs(cls, data: Records, keys: np.ndarray) -> "Occasions":
        """Gather those of some ascending pairs."""
        users = np.unique(users_of(keys))
        entries = History.of_likes(data, users).entries(users)
        return cls.of(entries.take(places_of(keys, entries.keys) >= 0), data.ledger)

    @classmethod
    def repeated_in(cls, data: Records) -> "Occasions":
        """Gather those of a data set that are not their pair's first. Most pairs cost nothing."""
        keys = np.union1d(data.ledger.facts.keys, data.ledger.repeats.keys)
        return cls.of_pairs(data, keys).again()

    def take(self, which: np.ndarray) -> "Occasions":
        """Pick some, by a mask or by their places."""
        return Occasions(*(column[which] for column in self))

    def is_first(self) -> np.ndarray:
        """Mark each pair's first."""
        return starts_run(self.keys)

    def purchase_counts(self, full_strength: float) -> np.ndarray:
        """Count how often each pair was bought, forgotten times too. A lighter event is less."""
        starts = np.flatnonzero(self.is_first())
        shares = np.minimum(self.strengths / full_strength, 1)
        # An export may have brought back the forgotten ones, and more.
        early = np.add.reduceat(shares * (self.tallies > 0), starts)
        later = np.add.reduceat(shares * (self.tallies == 0), starts)
        return np.maximum(early, self.tallies[starts]) + later

    def again(self) -> "Occasions":
        """Keep those that are not their pair's first."""
        return self.take(~self.is_first())

    def order_numbers(self) -> np.ndarray:
        """Number the orders, by user and then by time. One whose time is unknown stands alone."""
        users = users_of(self.keys)
        by_time = np.lexsort((self.times, users))
        starts_order = np.ones(len(users), bool)
        starts_order[1:] = (np.diff(users[by_time]) != 0) | (np.diff(self.times[by_time]) != 0)
        numbers = np.empty(len(users), np.int64)
        numbers[by_time] = np.cumsum(starts_order) - 1
        return numbers

    def by_row(self, rows: np.ndarray, shape: tuple[int, int]) -> History:
        """Lay them out with each in the row that is given for it. An item may come repeatedly."""
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
        entries = (np.ones(len(order), np.float32), items_of(self.keys)[order], starts)
        return History(sp.csr_array(entries, shape), self.times[order], self.live[order])
