"""Who the users are and what they did, held so that a fact costs only its own user's rows."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.events.folding import with_facts
from cdlkeras.data.events.statements import all_facts, rows_between
from cdlkeras.data.facts import (
    Facts,
    Ledger,
    Repeats,
    Tallies,
    digest,
    items_of,
    pair_keys,
    places_of_users,
    users_of,
)
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds
from cdlkeras.data.rows import Rows, SparseRows

_Table = TypeVar("_Table", Repeats, Tallies)


def _by_row(facts: Facts, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lay out sorted facts as `SparseRows` takes them: row starts, items, and the other columns."""
    starts = np.append(np.searchsorted(users_of(facts.keys), rows), len(facts.keys))
    return starts, items_of(facts.keys), *facts[1:]


def _of_rows(table: _Table, rows: np.ndarray) -> _Table:
    """Pick some users' entries, and give each user their place in `rows` as their number."""
    if not len(table.keys):
        return table
    places, lengths = places_of_users(table.keys, rows)
    keys = pair_keys(np.repeat(np.arange(len(rows)), lengths), items_of(table.keys[places]))
    return table.take(places)._replace(keys=keys)


class Users:
    """Holds each user's history and facts. An erased user's row stays, empty and without an id.

    Attributes:
        changed: Which rows have had a fact since the last fit.
        erased, accounts: As a `Ledger`'s.
    """

    def __init__(self, data: Dataset) -> None:
        count = len(data.user_ids)
        facts = data.ledger.facts
        self.ids = ChangingIds(data.user_ids, "user")
        self.history = SparseRows.of(*History.of(data))
        self.erased = dict(data.ledger.erased)
        self.accounts = dict(data.ledger.accounts)
        self.ledger = Ledger(
            last_times=data.ledger.last_times,
            erased=self.erased,
            repeats=data.ledger.repeats,
            accounts=self.accounts,
            tallies=data.ledger.tallies,
        )
        self.changed = Rows(np.bincount(users_of(facts.keys[facts.live]), minlength=count) > 0)
        self._facts = SparseRows(*_by_row(facts, np.arange(count)))
        self._digests = Rows(np.zeros(0, np.int64))

    def history_of(self, rows: np.ndarray | slice, item_count: int) -> History:
        """Return what these users have liked and disliked."""
        return History(*self.history.take(rows, item_count))

    def without_likes(self, rows: np.ndarray) -> np.ndarray:
        """Tell which of these users have no like. A row of -1 has none."""
        known = np.flatnonzero(rows >= 0)
        lengths, _, weights, *_ = self.history.entries(rows[known])
        return np.bincount(np.repeat(known, lengths), weights, len(rows)) == 0

    def fans_of(self, item: int) -> np.ndarray:
        """Find the rows of the users who like an item."""
        rows = self.history.rows_that_may_hold(item)
        lengths, items, weights, *_ = self.history.entries(rows)
        return np.repeat(rows, lengths)[(items == item) & (weights > 0)]

    def facts_of(self, rows: np.ndarray) -> Facts:
        """Return the facts that are kept beside these users' histories."""
        lengths, items, *details = self._facts.entries(rows)
        return Facts(pair_keys(np.repeat(rows, lengths), items), *details)

    def all_facts_of(self, rows: np.ndarray, item_count: int) -> Facts:
        """Return those, and the facts that the histories themselves stand for."""
        entries = self.history_of(rows, item_count).entries(rows)
        return all_facts(entries, self.facts_of(rows), self.ledger.last_times)

    def further_rows_of(self, rows: np.ndarray) -> Facts:
        """Return the tables' rows of these users that lie between a pair's first and its last."""
        repeats = self.ledger.repeats
        return rows_between(repeats.take(places_of_users(repeats.keys, rows)[0]))

    def occasions_of(self, rows: np.ndarray, item_count: int) -> Occasions:
        """Return these users' likes with their repeats. A key has the user's place in `rows`."""
        entries = self.history_of(rows, item_count).entries()
        lengths, items, *details = self._facts.entries(rows)
        facts = Facts(pair_keys(np.repeat(np.arange(len(rows)), lengths), items), *details)
        repeats = _of_rows(self.ledger.repeats, rows)
        tallies = _of_rows(self.ledger.tallies, rows)
        return Occasions.of(entries, Ledger(facts, repeats=repeats, tallies=tallies))

    def latest(self, ids: list[str], horizon: float) -> np.ndarray:
        """Find when each user last did anything, or was erased, up to the `horizon`."""
        rows = self.ids.find(ids)
        known = np.flatnonzero(rows >= 0)
        latest = self.ledger.erasure_times(ids)
        history_lengths, _, _, history_times, *_ = self.history.entries(rows[known])
        fact_lengths, _, fact_times, *_ = self._facts.entries(rows[known])
        for lengths, times in ((history_lengths, history_times), (fact_lengths, fact_times)):
            plausible = np.where(times <= horizon, times, -np.inf)
            np.maximum.at(latest, np.repeat(known, lengths), plausible)
        return latest

    def with_digests(self, wanted: list[int]) -> dict[int, list[str]]:
        """Find the users with these digests. Ids are hashed only now, since few models need it."""
        by_digest: dict[int, list[str]] = {hashed: [] for hashed in wanted}
        if not wanted:
            return by_digest
        done = len(self._digests.array)
        self._digests.put(slice(done, len(self.ids)), list(map(digest, self.ids[done:])))
        rows = np.flatnonzero(np.isin(self._digests.array, wanted))
        for hashed, user in zip(
            self._digests.array[rows].tolist(), self.ids.take(rows), strict=True
        ):
            if user:
                by_digest[hashed].append(user)
        return by_digest

    def rows_for(self, ids: list[str]) -> np.ndarray:
        """Return the rows of distinct users, who are added if new, and are marked as changed."""
        rows = self.ids.find(ids)
        for place in np.flatnonzero(rows < 0).tolist():
            rows[place] = len(self.ids)
            self.ids.put(ids[place], len(self.ids))
        self.history.grow(len(self.ids))
        self._facts.grow(len(self.ids))
        self.changed.put(rows, True)
        return rows

    def take_in(
        self, rows: np.ndarray, new: Facts, item_count: int, now: float, afresh: bool = False
    ) -> tuple[History, History]:
        """Fold facts into the histories of these ascending rows.

        With `afresh`, the facts are all that the users have left. Returns their histories before
        and after.
        """
        before = self.history_of(rows, item_count)
        entries = before.entries(rows)
        known = self.facts_of(rows)
        if afresh:
            entries = entries.take(np.zeros(0, int))
            known = Facts()
        ledger = self.ledger
        entries, facts = with_facts(entries, known, ledger.last_times, new, now, ledger.repeats)
        after = History.from_entries(entries, rows, item_count)
        self.history.put(rows, *after)
        self._facts.put_entries(rows, *_by_row(facts, rows))
        return before, after

    def ledger_of(self, rows: np.ndarray) -> Ledger:
        """Copy the ledger, for these ascending rows alone."""
        whole = replace(
            self.ledger,
            facts=self.facts_of(rows),
            erased=dict(self.erased),
            accounts=self.ledger.standing_accounts(),
        )
        return whole.of_users(rows)
