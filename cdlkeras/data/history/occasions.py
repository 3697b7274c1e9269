"""Each time that a user liked an item, as far as that is remembered."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.facts import Entries, Facts, Kind, Repeats, items_of, places_of, users_of
from cdlkeras.data.history.folding import bounded
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.records import Data, Records
from cdlkeras.data.times import is_dated

REMEMBERED = 16  # of a pair's rows, and of its facts, so that traffic does not grow a model


class Occasions(NamedTuple):
    """Likes with their repeats, by pair and then oldest first.

    Attributes:
        times: When. NaN if that is not known, and near `UNDATED` where only the order is.
        strengths: The event's weight, which tells a purchase from a view.
        live: Whether it came since the last fit.
    """

    keys: np.ndarray
    times: np.ndarray
    strengths: np.ndarray
    live: np.ndarray

    @classmethod
    def of(cls, entries: Entries, facts: Facts, repeats: Repeats) -> "Occasions":
        """Gather those of the sorted `entries` that are likes, since each became one."""
        likes = entries.take(entries.weights > 0)
        facts = facts.take((facts.kinds < Kind.UNDO) & is_dated(facts.times))
        plain = likes.take(~np.isnan(likes.times) | (places_of(repeats.keys, likes.keys) < 0))
        # Where several speak of one moment, the first of these knows it best.
        sources = (
            (repeats.keys, repeats.times, repeats.strengths, np.zeros(len(repeats.keys), bool)),
            (facts.keys, facts.times, facts.weights, facts.live),
            (plain.keys, plain.times, plain.weights, plain.live),
        )
        joined = cls(*map(np.concatenate, zip(*sources, strict=True)))
        joined = joined.take(np.lexsort((joined.times, joined.keys)))
        places = places_of(likes.keys, joined.keys)
        liked_since = np.append(likes.times, np.inf)[places]
        is_too_early = (joined.times < liked_since) & is_dated(liked_since)
        is_distinct = joined.is_first()
        is_distinct[1:] |= joined.times[1:] != joined.times[:-1]
        return joined.take(is_distinct & (places >= 0) & ~is_too_early & (joined.strengths > 0))

    @classmethod
    def none(cls) -> "Occasions":
        """Make an empty list of them."""
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.float32), np.zeros(0, bool))

    @classmethod
    def in_data(cls, data: Records) -> "Occasions":
        """Gather all of a data set's."""
        return cls.of(History.of_likes(data).entries(), data.ledger.facts, data.ledger.repeats)

    @classmethod
    def of_users(cls, data: Records, users: np.ndarray) -> "Occasions":
        """Gather some ascending users'. A key has the user's place among them."""
        ledger = data.ledger.of_users(users)
        return cls.of(History.of_likes(data, users).entries(), ledger.facts, ledger.repeats)

    @classmethod
    def repeated_in(cls, data: Records) -> "Occasions":
        """Gather those of a data set that are not their pair's first. Most pairs cost nothing."""
        ledger = data.ledger
        keys = np.union1d(ledger.facts.keys, ledger.repeats.keys)
        users = np.unique(users_of(keys))
        entries = History.of_likes(data, users).entries(users)
        entries = entries.take(places_of(keys, entries.keys) >= 0)
        return cls.of(entries, ledger.facts, ledger.repeats).again()

    def take(self, which: np.ndarray) -> "Occasions":
        """Pick some, by a mask or by their places."""
        return Occasions(*(column[which] for column in self))

    def is_first(self) -> np.ndarray:
        """Mark each pair's first."""
        is_first = np.ones(len(self.keys), bool)
        is_first[1:] = self.keys[1:] != self.keys[:-1]
        return is_first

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


def after_fit(data: Data) -> Data:
    """Mark every like and fact as one that a fit has seen, and forget a pair's oldest repeats."""
    ledger = data.ledger
    facts = bounded(ledger.facts, REMEMBERED)
    repeats = ledger.repeats
    if len(repeats.keys):
        places = places_of(keys_of(data.likes), repeats.keys)
        liked_since = -np.inf if data.times is None else np.append(data.times, np.inf)[places]
        repeats = repeats.take((places >= 0) & ~(repeats.times < liked_since)).bounded(REMEMBERED)
    ledger = replace(ledger, facts=facts._replace(live=np.zeros_like(facts.live)), repeats=repeats)
    return replace(data, live=None, ledger=ledger)
