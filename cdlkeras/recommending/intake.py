"""The one way in for a change: checked, then written to any journal, and only then to memory."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cdlkeras.data.facts import Kind, digest
from cdlkeras.data.history.item_edits import InTable, in_table
from cdlkeras.data.history.item_facts import ItemFact
from cdlkeras.data.times import is_dated
from cdlkeras.errors import CDLError, NoTextModel, examples
from cdlkeras.recommending.encoding import Encoder
from cdlkeras.recommending.item_changes import (
    PreparedItems,
    current_facts,
    prepare_items,
    with_codes,
)
from cdlkeras.recommending.lock import SharedLock
from cdlkeras.recommending.state import State
from cdlkeras.storage import outcomes
from cdlkeras.storage.changes import Change, as_events, as_facts, erasures_in, with_owners
from cdlkeras.storage.journal import Cursor, Journal, News, Transaction
from cdlkeras.storage.outcomes import Outcome


class Progress(NamedTuple):
    """How far a journal was taken in, and the numbers of the entries that were left out."""

    cursor: Cursor
    left_out: set[int]


class Intake:
    """Takes in changes. Writers take turns, and hold up readers only for their last step.

    Attributes:
        journal: Where changes are read from; and written to, if that is `writable`.
        cursor: How far it has been read.
        left_out: By number, why each entry of it could not be taken in. They stay in the journal.
    """

    def __init__(self, state: State, lock: SharedLock, encoder: Encoder) -> None:
        self._state = state
        self._lock = lock
        self.encoder = encoder
        self.journal: Journal | None = None
        self.writable = False
        self.cursor = Cursor()
        self.left_out: dict[int, str] = {}
        self._lost = False  # whether the journal lacks changes that were acknowledged

    def make(self, build: Callable[[State], Change], now: float = -np.inf) -> Change:
        """Take in the change that `build` makes of the state as it is then."""
        with self._lock.turn:
            journal = self.journal if self.writable else None
            with journal.writing() if journal else nullcontext() as transaction:
                cursor = self._caught_up(transaction) if transaction else self.cursor
                change = self._with_owners(build(self._state))
                items = prepare_items(self._state, self.encoder, change.items, warn=True)
                if transaction and change:
                    change = replace(change, items=with_codes(change.items, self._state, items))
                    cursor = transaction.append(change, cursor)
            self.cursor = cursor
            if journal:
                self._lost = False
            self._apply(change, items, now)
        return change

    def note_shown(self, shown: list[Outcome]) -> None:
        """Add users to a holdout's record. Some may have signed in or been erased meanwhile."""
        assert self.journal is not None
        with self._lock.turn, self.journal.writing() as transaction:
            self._take(transaction.read(self.cursor))
            outcomes.note_shown(transaction.db, shown)
            ledger = self._state.users.ledger
            for hashed in {digest(one.user or "") for one in shown} & ledger.erased.keys():
                when = ledger.erased[hashed]
                outcomes.forget(transaction.db, hashed, when, ledger.account_of(hashed))

    def _with_owners(self, change: Change) -> Change:
        """Keep the ids of erased users and merged guests from being written again."""
        ledger = self._state.users.ledger
        has_returned = time.time() > ledger.closing_times(change.newcomers)
        newcomers = list(compress(change.newcomers, has_returned))
        return replace(change.after(ledger), newcomers=newcomers)

    # Reading a journal

    def follow(
        self,
        journal: Journal,
        writable: bool = False,
        until: int | None = None,
        trained: Progress | None = None,
    ) -> None:
        """Take in a journal, up to entry `until`. Its entries may have been taken in before.

        Those that were `trained` on are passed over, or the repeats that a fit forgot would return.
        """
        self.journal = journal
        self.writable = writable
        with self._lock.turn:
            absorbed_name, absorbed_number = self._state.absorbed or ("", 0)
            news = journal.read(Cursor())
            if until is not None:
                earlier = {n: change for n, change in news.changes.items() if n <= until}
                news = news._replace(changes=earlier, cursor=news.cursor._replace(number=until))
            if trained and not journal.read(trained.cursor).lost:
                held = {n for n in news.changes if n <= trained.cursor.number} - trained.left_out
                news = news._replace(changes=news.changes | dict.fromkeys(held, Change()))
            self._take(news)
        already_held = absorbed_number if absorbed_name == news.cursor.name else 0
        if news.shortened > already_held:
            warnings.warn(
                f"{journal.path} was shortened for another model, so this one may lack earlier "
                "changes. Use `cdlkeras retrain` on that one, in place of training anew.",
                stacklevel=2,
            )
        if writable:
            self.make(lambda _: Change())  # so that a journal that cannot be written shows at once

    def catch_up(self) -> None:
        """Take in what others have written, and write again whatever the journal has lost."""
        if self.journal:
            with self._lock.turn:
                self._take(self.journal.read(self.cursor))
            if self._lost and self.writable:
                self.make(lambda _: Change())

    def _caught_up(self, transaction: Transaction) -> Cursor:
        """Do the same within a transaction, and return where its next entry goes."""
        self._take(transaction.read(self.cursor))
        lost_changes = self.all_changes() if self._lost else None
        if lost_changes:
            warnings.warn("The journal was deleted or replaced. Writing it again.", stacklevel=2)
            return transaction.append(lost_changes, self.cursor)
        return self.cursor

    def _take(self, news: News) -> None:
        """Take in what was read from the journal, and move the cursor."""
        state = self._state
        # Entries from a format-1 journal cannot be applied twice, so the model marks its last.
        marked_name, mark = state.journal or ("", 0)
        held = set()
        if marked_name == news.cursor.name:
            held = {number for number in news.migrated if number <= mark}
        changes = {number: change for number, change in news.changes.items() if number not in held}
        if changes:
            self._take_changes(changes)
        self.cursor = news.cursor
        self._lost = self._lost or news.lost
        if news.changes:
            state.absorbed = news.cursor.name, max(news.cursor.number, news.shortened)

    def _take_changes(self, changes: dict[int, Change]) -> None:
        """Apply numbered entries together, and note those that this model cannot take."""
        whole = Change.joined(changes.values())
        failures: dict[int, str] = {}
        takeable, waiting = whole.by_items(self._state.item_ids)
        unknown_items = {fact.id for fact in waiting.items}
        try:
            self._apply_items(takeable.items)
        except CDLError as error:
            failures = self._apply_items_one_by_one(changes, unknown_items, error)

        # An item that could not be added is unknown too.
        whole, waiting = replace(whole, items=[]).by_items(self._state.item_ids)
        unknown_items |= {event.item for event in waiting.events}
        for number, change in changes.items() if unknown_items else ():
            named = [event.item for event in change.events] + [fact.id for fact in change.items]
            lacking = [item for item in named if item in unknown_items]
            if lacking:
                failures.setdefault(number, f"The model has no item {examples(lacking)}.")
        self._apply(whole, PreparedItems({}, {}))

        self.left_out |= failures
        if failures and self.journal:
            warnings.warn(
                f"{len(failures):,} change(s) cannot be taken in here, and stay in "
                f"{self.journal.path}. {next(iter(failures.values()))}",
                stacklevel=2,
            )

    def _apply_items_one_by_one(
        self, changes: dict[int, Change], passed_over: set[str], first_error: CDLError
    ) -> dict[int, str]:
        """Apply each entry's item facts apart, and return why any of them failed."""
        failures = {}
        for number, change in changes.items():
            has_text = any(fact.text for fact in change.items)
            if has_text and isinstance(first_error, NoTextModel):
                failures[number] = str(first_error)  # each new try would take long
                continue
            try:
                self._apply_items([fact for fact in change.items if fact.id not in passed_over])
            except CDLError as error:
                failures[number] = str(error)
        return failures

    # Changing the state

    def _apply_items(self, facts: list[ItemFact]) -> None:
        self._apply(Change(), prepare_items(self._state, self.encoder, facts))

    def _apply(self, change: Change, items: PreparedItems, now: float = -np.inf) -> None:
        """Change the state in one step that no reader sees a part of."""
        if not (change or change.newcomers or items.edits):
            return
        state = self._state
        erased = state.users.erased
        erasures = [one for one in change.erasures if one.time > erased.get(one.digest, -np.inf)]
        erasures.sort(key=lambda one: one.time)  # since an account may be merged in its turn
        by_digest = state.users.with_digests([one.digest for one in erasures if not one.user])
        accounts = {digest(one.account): [one.account] for one in erasures if one.account}
        with self._lock.writing():
            if items.content:
                state.put_items(*items.content)
            if items.edits:
                state.put_edits(items.edits, items.listed)
            for erasure in erasures:
                ids = [erasure.user] if erasure.user else by_digest[erasure.digest]
                ids = ids or accounts.get(erasure.digest, [])  # who may have only just come
                state.erase(erasure, [user for user in ids if user in state.user_ids])
            if change.events or change.newcomers:
                self._put_events(change, now)

    def _put_events(self, change: Change, now: float) -> None:
        state = self._state
        events = with_owners(change.events, state.users.ledger)
        ids = list(dict.fromkeys([*change.newcomers, *(event.user for event in events)]))
        rows = state.users.rows_for(ids)
        state.put_facts(np.sort(rows), as_facts(events, state.user_ids, state.item_ids), now)

    def all_changes(self, with_trained: bool = False) -> Change:
        """Restate every change that no fit has seen; `with_trained`, earlier single ones too."""
        state = self._state
        users = state.users
        rows = np.arange(len(users.ids)) if with_trained else np.flatnonzero(users.changed.array)
        facts = users.facts_of(rows)
        # A fit sums a pair's old counts, which would then be added again.
        was_told = with_trained & ~facts.exported & (facts.kinds != Kind.MORE)
        was_told &= is_dated(facts.times)  # or else it is a merged guest's row
        events = as_events(facts.take(facts.live | was_told), state.user_ids, state.item_ids)
        items = [
            ItemFact(item.id, edit.time).with_field(name, item.field(name))
            for item in current_facts(state, list(state.edits))
            for name, edit in state.edits[item.id].items()
            if edit.time > -np.inf
            if name != "listed" or in_table(state.edits[item.id]) != InTable.NO_MORE
        ]
        return Change(events, items, erasures_in(users.ledger))
