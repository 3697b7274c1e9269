"""The one way in for a change: checked, then written to any journal, and only then to memory."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.facts import Edits, Facts, pair_keys
from cdlkeras.data.history.item_facts import ItemFact, content_of, edited, facts_in
from cdlkeras.errors import CDLError, NoTextModel, examples
from cdlkeras.recommending.lock import SharedLock
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Change, Erasure, Event, as_events
from cdlkeras.storage.journal import Cursor, Journal, News, Transaction

_MOST_OF_LARGEST = 1000  # an outlier would set the scale of every item's vector at the next fit


class _Items(NamedTuple):
    """The slow part of a change, which is worked out while readers go on."""

    edits: dict[str, Edits]
    listed: dict[str, bool]
    content: tuple[list[str], Content, np.ndarray, np.ndarray] | None = None


class Intake:
    """Writers take turns, and hold up readers only for their last step.

    Attributes:
        journal: Where changes are read from; and written to, if that is `writable`.
        cursor: How far it has been read.
        left_out: By number, why each entry of it could not be taken in. They stay in the journal.
    """

    def __init__(
        self, state: State, lock: SharedLock, encoder: Callable[[Content], np.ndarray]
    ) -> None:
        self._state, self._lock, self.encoder = state, lock, encoder
        self.journal: Journal | None = None
        self.writable, self.cursor = False, Cursor()
        self.left_out: dict[int, str] = {}
        self._lost = False  # whether the journal lacks changes that were acknowledged

    def make(self, build: Callable[[State], Change], now: float = -np.inf) -> Change:
        """Take in the change that `build` makes of the state as it is then."""
        with self._lock.turn:
            journal = self.journal if self.writable else None
            with journal.writing() if journal else nullcontext() as transaction:
                cursor = self._caught_up(transaction) if transaction else self.cursor
                items = self._prepared((change := build(self._state)).items, warn=True)
                if transaction and change:
                    cursor = transaction.append(change, cursor)
            self.cursor, self._lost = cursor, self._lost and not journal
            self._apply(change, items, now)
        return change

    def follow(self, journal: Journal, writable: bool = False, until: int | None = None) -> None:
        """Take in a journal, whose entries may have been taken in before."""
        self.journal, self.writable, state = journal, writable, self._state
        with self._lock.turn:
            absorbed, news = state.absorbed or ("", 0), journal.read(Cursor())
            if until is not None:
                earlier = {number: own for number, own in news.changes.items() if number <= until}
                news = news._replace(changes=earlier, cursor=news.cursor._replace(number=until))
            self._take(news)
        if news.shortened > absorbed[1] * (absorbed[0] == news.cursor.name):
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
        self._take(transaction.read(self.cursor))
        if self._lost and (change := self._all_changes()):
            warnings.warn("The journal was deleted or replaced. Writing it again.", stacklevel=2)
            return transaction.append(change, self.cursor)
        return self.cursor

    def _take(self, news: News) -> None:
        state, (name, mark) = self._state, self._state.journal or ("", 0)
        held = {n for n in news.migrated if n <= mark and name == news.cursor.name}
        if changes := {n: own for n, own in news.changes.items() if n not in held}:
            self._take_changes(changes)
        self.cursor, self._lost = news.cursor, self._lost or news.lost
        if news.changes:
            state.absorbed = news.cursor.name, max(news.cursor.number, news.shortened)

    def _take_changes(self, changes: dict[int, Change]) -> None:
        whole, failed = Change.joined(changes.values()), {}
        try:
            self._apply(Change(), self._prepared(whole.items))
        except CDLError as first:
            for number, change in changes.items():
                try:
                    if isinstance(first, NoTextModel) and any(x.text for x in change.items):
                        raise first  # each try would take long
                    self._apply(Change(), self._prepared(change.items))
                except CDLError as error:
                    failed[number] = str(error)
        known = self._state.item_ids
        if lacking := {x for x in {event.item for event in whole.events} if x not in known}:
            whole.events = [event for event in whole.events if event.item not in lacking]
            for number, change in changes.items():
                if own := [event.item for event in change.events if event.item in lacking]:
                    failed.setdefault(number, f"The model has no item {examples(own)}.")
        self._apply(whole, _Items({}, {}))
        self.left_out |= failed
        if failed and self.journal:
            warnings.warn(
                f"{len(failed):,} change(s) cannot be taken in here, and stay in "
                f"{self.journal.path}. {next(iter(failed.values()))}",
                stacklevel=2,
            )

    def _current(self, ids: list[str]) -> tuple[list[ItemFact], Content]:
        state = self._state
        content = state.catalogue.take(rows := state.item_ids.find(ids))
        facts = zip(facts_in(ids, content, state.catalogue.form), rows, strict=True)
        return [x._replace(listed=bool(state.listed.array[row])) for x, row in facts], content

    def _prepared(self, facts: list[ItemFact], warn: bool = False) -> _Items:
        state, by_item, found = self._state, defaultdict(list), _Items({}, {})
        for fact in facts:
            by_item[fact.id].append(fact)
            if fact.vector is not None:
                _require_scale(fact, state.catalogue.largest_number)
        known = [id for id in by_item if id in state.item_ids]
        current = dict(zip(known, self._current(known)[0] if known else (), strict=True))
        changed = []
        for id, own in by_item.items():
            before = current.get(id, ItemFact(id, listed=True))
            after, found.edits[id] = edited(before, state.edits.get(id, {}), own)
            found.listed[id] = bool(after.listed)
            same = all(x is y for x, y in zip(before[:-2], after[:-2], strict=True))
            changed += [] if same and id in current else [after]
        if not changed:
            return found
        ids, content = [fact.id for fact in changed], content_of(changed, state.catalogue.form)
        codes, old = self.encoder(content), [id for id in ids if id in current]
        if not np.isfinite(codes).all():
            raise CDLError("The model cannot place this content. Check its vector or its counts.")
        if warn and len(blank := np.flatnonzero(~(content.has_any() & codes.any(axis=1)))):
            warnings.warn(
                f"{len(blank):,} item(s) have no word that the model knows, so it cannot tell whom "
                f"they suit: {examples(ids[row] for row in blank)}. Give more text, or retrain.",
                stacklevel=5,
            )
        old_codes = self.encoder(self._current(old)[1]) if old else codes[:0]
        return found._replace(content=(ids, content, codes, old_codes))

    def _apply(self, change: Change, items: _Items, now: float = -np.inf) -> None:
        if not (change or change.newcomers or items.edits):
            return
        state = self._state
        erased = [
            [x.user] if x.user else state.users.with_digest(x.digest) for x in change.erasures
        ]
        with self._lock.writing():
            if items.content:
                state.put_items(*items.content)
            if items.edits:
                state.put_edits(items.edits, items.listed)
            for erasure, ids in zip(change.erasures, erased, strict=True):
                state.erase(*erasure[:2], [id for id in ids if id in state.user_ids])
            if change.events or change.newcomers:
                self._put_events(change, now)

    def _put_events(self, change: Change, now: float) -> None:
        state, events = self._state, change.events
        if state.users.erased:
            ids = list({event.user for event in events})
            since = dict(zip(ids, state.users.ledger.erasure_times(ids).tolist(), strict=True))
            events = [event for event in events if event.time > since[event.user]]
        ids = list(dict.fromkeys([*change.newcomers, *(event.user for event in events)]))
        rows = state.users.rows_for(ids)
        users, items, *columns = zip(*events, strict=True) if events else [()] * len(Event._fields)
        keys = pair_keys(state.user_ids.find(users), state.item_ids.find(items))
        state.put_facts(np.sort(rows), Facts.of(keys, *columns, True), now)

    def _all_changes(self) -> Change:
        """Every change that the state knows of and that no fit has seen, and perhaps more."""
        state = self._state
        facts = state.users.facts_of(np.flatnonzero(state.users.changed.array))
        items = [
            ItemFact(item.id, edit.time, **{name: getattr(item, name)})
            for item in self._current(list(state.edits))[0]
            for name, edit in state.edits[item.id].items()
        ]
        erasures = [Erasure(*entry) for entry in state.users.erased.items()]
        return Change(
            as_events(facts.take(facts.live), state.user_ids, state.item_ids), items, erasures
        )


def _require_scale(fact: ItemFact, largest: float) -> None:
    own = float(np.abs(np.asarray(fact.vector, float)).max(initial=0))
    if largest and own > _MOST_OF_LARGEST * largest:
        raise CDLError(
            f"The vector of {examples([fact.id])} holds {own:.3g}, and those that the model knows "
            f"reach {largest:.3g}. Give it on their scale."
        )
