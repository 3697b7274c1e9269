"""Who the users are and what they did, held so that a fact costs only its own user's rows."""

from dataclasses import replace

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Facts, Ledger, digest, items_of, pair_keys, users_of
from cdlkeras.data.history.folding import all_facts, with_facts
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds
from cdlkeras.data.rows import Rows, SparseRows


def _laid_out(facts: Facts, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    starts = np.append(np.searchsorted(users_of(facts.keys), rows), len(facts.keys))
    return starts, items_of(facts.keys), *facts[1:]


class Users:
    """An erased user's row stays, empty and without an id.

    Attributes:
        changed: Which rows have had a fact since the last fit.
        erased: As a `Ledger`'s.
    """

    def __init__(self, data: Dataset) -> None:
        self.ids, everyone = ChangingIds(data.user_ids, "user"), np.arange(len(data.user_ids))
        self.history = SparseRows.of(*History.of(data))
        self.erased, facts = dict(data.ledger.erased), data.ledger.facts
        self.ledger = Ledger(last_times=data.ledger.last_times, erased=self.erased)
        self._facts = SparseRows(*_laid_out(facts, everyone))
        self.changed = Rows(
            np.bincount(users_of(facts.keys[facts.live]), minlength=len(everyone)) > 0
        )
        self._digests = Rows(np.zeros(0, np.int64))

    def history_of(self, rows: np.ndarray | slice, items: int) -> History:
        return History(*self.history.take(rows, items))

    def without_likes(self, rows: np.ndarray) -> np.ndarray:
        """A row of -1 has none either."""
        lengths, _, weights, *_ = self.history.entries(rows[known := np.flatnonzero(rows >= 0)])
        return np.bincount(np.repeat(known, lengths), weights, len(rows)) == 0

    def fans_of(self, item: int) -> np.ndarray:
        rows = self.history.rows_that_may_hold(item)
        lengths, items, weights, *_ = self.history.entries(rows)
        return np.repeat(rows, lengths)[(items == item) & (weights > 0)]

    def facts_of(self, rows: np.ndarray) -> Facts:
        """Those that are kept beside the history."""
        lengths, items, *others = self._facts.entries(rows)
        return Facts(pair_keys(np.repeat(rows, lengths), items), *others)

    def all_facts_of(self, rows: np.ndarray, items: int) -> Facts:
        entries = self.history_of(rows, items).entries(rows)
        return all_facts(entries, self.facts_of(rows), self.ledger.last_times)

    def latest(self, ids: list[str], horizon: float) -> np.ndarray:
        """When each last did anything, or was erased. A time past the `horizon` is a stray."""
        rows, latest = self.ids.find(ids), self.ledger.erasure_times(ids)
        known = np.flatnonzero(rows >= 0)
        for table, column in ((self.history, 3), (self._facts, 2)):
            found = table.entries(rows[known])
            times = np.where(found[column] <= horizon, found[column], -np.inf)
            np.maximum.at(latest, np.repeat(known, found[0]), times)
        return latest

    def with_digest(self, wanted: int) -> list[str]:
        """Only another process's erasure needs this, so the ids are hashed at the first."""
        done = len(self._digests.array)
        self._digests.put(slice(done, len(self.ids)), list(map(digest, self.ids[done:])))
        return [id for id in self.ids.take(np.flatnonzero(self._digests.array == wanted)) if id]

    def rows_for(self, ids: list[str]) -> np.ndarray:
        """Of distinct users, who are added if they are new."""
        rows = self.ids.find(ids)
        for index in np.flatnonzero(rows < 0).tolist():
            rows[index] = len(self.ids)
            self.ids.put(ids[index], len(self.ids))
        self.history.grow(len(self.ids))
        self._facts.grow(len(self.ids))
        self.changed.put(rows, True)
        return rows

    def take_in(
        self, rows: np.ndarray, new: Facts, items: int, now: float, afresh: bool = False
    ) -> tuple[History, History]:
        """New facts of these ascending rows; or, `afresh`, all that they have left.

        Returns their histories before and after.
        """
        before = self.history_of(rows, items)
        entries, known = before.entries(rows), self.facts_of(rows)
        if afresh:
            entries, known = entries.take(np.zeros(0, int)), Facts()
        entries, facts = with_facts(entries, known, self.ledger.last_times, new, now)
        after = History.from_entries(entries, rows, items)
        self.history.put(rows, *after)
        self._facts.put_entries(rows, *_laid_out(facts, rows))
        return before, after

    def ledger_of(self, rows: np.ndarray) -> Ledger:
        """A copy, for these ascending rows alone."""
        whole = replace(self.ledger, facts=self.facts_of(rows), erased=dict(self.erased))
        return whole.of_users(rows)
