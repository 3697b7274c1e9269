"""A change to a model as plain facts with times, which is what a journal holds."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.facts import Facts, Force, Kind, Ledger, digest, items_of, pair_keys, users_of
from cdlkeras.data.history.item_facts import ItemFact
from cdlkeras.data.history.passages import Text
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import as_label, content_from
from cdlkeras.data.times import in_seconds


class Event(NamedTuple):
    """One fact about a user and an item, by their ids. See `Facts`.

    Only an event that a server with a holdout was sent has the last two: what it earned, and the
    digest of its order's id.
    """

    user: str
    item: str
    time: float
    kind: int
    weight: float = 1.0
    exported: bool = False
    force: int = Force.FIRM
    votes: int = 1
    value: float | None = None
    order: int | None = None

    def given_to(self, account: str) -> "Event":
        """Restate a guest's event as their account's, whose own total it must not replace."""
        kind = Kind.LIKE if self.kind == Kind.TOTAL else self.kind
        return self._replace(user=account, kind=kind, exported=False)


def as_events(facts: Facts, users: Ids, items: Ids) -> list[Event]:
    """Give facts their users' and items' ids."""
    user_ids = users.take(users_of(facts.keys).tolist())
    item_ids = items.take(items_of(facts.keys).tolist())
    details = (facts.times, facts.kinds, facts.weights, facts.exported, facts.forces, facts.votes)
    return list(map(Event, user_ids, item_ids, *(column.tolist() for column in details)))


def as_facts(events: list[Event], users: Ids, items: Ids) -> Facts:
    """Number the users and items of some events, which have come since the last fit."""
    columns = list(zip(*events, strict=True)) if events else [()] * len(Event._fields)
    user_ids, item_ids, times, kinds, weights, exported, forces, votes, *_ = columns
    keys = pair_keys(users.find(user_ids), items.find(item_ids))
    return Facts.of(keys, times, kinds, weights, exported, True, forces, votes)


class Erasure(NamedTuple):
    """When a user was erased.

    Attributes:
        user: Their id, which is known only where it was told, and is never written.
        account: Whom they were merged into, if they were a guest.
    """

    digest: int
    time: float
    user: str | None = None
    account: str | None = None


def erasures_in(ledger: Ledger) -> list[Erasure]:
    """Restate all of a ledger's erasures."""
    return [
        Erasure(hashed, when, account=ledger.account_of(hashed))
        for hashed, when in ledger.erased.items()
    ]


def with_owners(events: list[Event], ledger: Ledger) -> list[Event]:
    """Give a guest's late events to their account, and leave out an erased user's."""
    if not ledger.erased:
        return events
    ids = list({event.user for event in events})
    closed_at = dict(zip(ids, ledger.closing_times(ids).tolist(), strict=True))
    owned = []
    for event in events:
        if event.time > closed_at[event.user]:
            owned.append(event)
            continue
        account = ledger.account_of(digest(event.user))
        if account is not None and event.time > ledger.erasure_times([account])[0]:
            owned.append(event.given_to(account))
    return owned


@dataclass
class Change:
    """Events, item facts and erasures. They have no order, so changes can be joined.

    `newcomers` are users to know of, even if they have done nothing.
    """

    events: list[Event] = field(default_factory=list)
    items: list[ItemFact] = field(default_factory=list)
    erasures: list[Erasure] = field(default_factory=list)
    newcomers: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, changes: Iterable["Change"]) -> "Change":
        """Put changes together, as they were read from a journal."""
        whole = cls()
        for change in changes:
            whole.events += change.events
            whole.items += change.items
            whole.erasures += change.erasures
        return whole

    def __bool__(self) -> bool:
        return bool(self.events or self.items or self.erasures)

    def by_items(self, known: Ids) -> tuple["Change", "Change"]:
        """Split it into what a model with these items can take in, and what has to wait.

        Only a fact that says whether an item is listed adds one. A new price does not.
        """
        added = {fact.id for fact in self.items if fact.listed is not None}
        named = {event.item for event in self.events} | {fact.id for fact in self.items}
        unknown = {item for item in named - added if item not in known}
        if not unknown:
            return self, Change()
        events = [event for event in self.events if event.item not in unknown]
        items = [fact for fact in self.items if fact.id not in unknown]
        waiting = Change(
            [event for event in self.events if event.item in unknown],
            [fact for fact in self.items if fact.id in unknown],
        )
        return replace(self, events=events, items=items), waiting

    def user_digests(self) -> set[int]:
        """Hash every user's id that its entry in a journal spells out."""
        users = {event.user for event in self.events}
        users |= {erasure.account for erasure in self.erasures if erasure.account is not None}
        return set(map(digest, users))

    def after(self, ledger: Ledger) -> "Change":
        """Return what remains of this change after the ledger's erasures."""
        erasures = []
        for erasure in self.erasures:
            hashed = None if erasure.account is None else digest(erasure.account)
            if hashed is not None and ledger.erased.get(hashed, -np.inf) > erasure.time:
                erasure = erasure._replace(account=ledger.account_of(hashed))
            erasures.append(erasure)
        return replace(self, events=with_owners(self.events, ledger), erasures=erasures)

    def to_json(self) -> str:
        """Spell it as a journal's entry."""
        items = [fact._replace(embedding=None) for fact in self.items]
        erasures = [erasure._replace(user=None) for erasure in self.erasures]
        parts = (self.events, items, erasures)
        return json.dumps(parts, separators=(",", ":"), default=lambda array: array.tolist())

    @classmethod
    def from_json(cls, text: str) -> "Change":
        """Read a journal's entry."""
        events, items, erasures = json.loads(text)
        item_facts = [
            ItemFact(item, when, Text(*item_text) if item_text else None, *other_fields)
            for item, when, item_text, *other_fields in items
        ]
        return cls(
            [Event(*fields) for fields in events],
            item_facts,
            [Erasure(*fields) for fields in erasures],
        )


def from_format_1(rows: list[tuple[int, str, str, str]], now: float) -> list[Change]:
    """Migrate a journal that went by order, giving times that keep it. Only likes had their own.

    An item's changes come before any that has a real time. An erasure comes just before its user's
    next like, or else `now`.
    """
    changes = []
    next_like: dict[str, float] = {}
    for number, kind, subject, text in reversed(rows):
        details: dict[str, Any] = json.loads(text)
        if kind == "user":
            when = float(in_seconds(np.array([details["time"]], float))[0])
            next_like[subject] = min(when, next_like.get(subject, when))
            events = [Event(subject, item, when, Kind.LIKE) for item in details["liked"]]
            events += [Event(subject, item, when, Kind.DISLIKE, 0) for item in details["disliked"]]
            changes.append(Change(events))
        elif kind == "removed user":
            when = float(np.nextafter(next_like.get(subject, now), -np.inf))
            changes.append(Change(erasures=[Erasure(digest(subject), when)]))
        elif kind == "removed item":
            changes.append(Change(items=[ItemFact(subject, number, listed=False)]))
        else:
            changes.append(Change(items=[_item_from_format_1(subject, number, details)]))
    return changes[::-1]


def _item_from_format_1(item: str, when: float, details: dict[str, Any]) -> ItemFact:
    fact = ItemFact(item, when, vector=details["vectors"], listed=True)
    raw = details["texts"]
    if raw:
        title = content_from(texts=[raw], vocabulary=()).titles[0]
        fact = fact._replace(text=Text(raw, title, {}))
    if details["tags"] is not None:
        fact = fact._replace(tags=sorted(set(map(as_label, details["tags"])) - {""}))
    return fact
