"""A change to a model as plain facts with times, which is what a journal holds."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.facts import Facts, Kind, digest, items_of, users_of
from cdlkeras.data.history.item_facts import ItemFact, Text
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import as_label, content_from
from cdlkeras.data.times import in_seconds


class Event(NamedTuple):
    user: str
    item: str
    time: float
    kind: int
    weight: float = 1.0
    exported: bool = False


def as_events(facts: Facts, users: Ids, items: Ids) -> list[Event]:
    ids = users.take(users_of(facts.keys).tolist()), items.take(items_of(facts.keys).tolist())
    return list(map(Event, *ids, *(column.tolist() for column in facts[1:5])))


class Erasure(NamedTuple):
    """The `user` is known only to the process that was told of it, and is never written."""

    digest: int
    time: float
    user: str | None = None


@dataclass
class Change:
    """Its parts have no order, so changes can be joined and taken in at once.

    `newcomers` are users to know of, even if they have done nothing.
    """

    events: list[Event] = field(default_factory=list)
    items: list[ItemFact] = field(default_factory=list)
    erasures: list[Erasure] = field(default_factory=list)
    newcomers: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, changes: Iterable["Change"]) -> "Change":
        whole = cls()
        for change in changes:
            whole.events += change.events
            whole.items += change.items
            whole.erasures += change.erasures
        return whole

    def __bool__(self) -> bool:
        return bool(self.events or self.items or self.erasures)

    def to_json(self) -> str:
        items = [fact._replace(embedding=None) for fact in self.items]
        parts = self.events, items, [erasure[:2] for erasure in self.erasures]
        return json.dumps(parts, separators=(",", ":"), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "Change":
        events, items, erasures = json.loads(text)
        items = [ItemFact(id, time, own and Text(*own), *rest) for id, time, own, *rest in items]
        return cls([Event(*x) for x in events], items, [Erasure(*x) for x in erasures])


def from_format_1(rows: list[tuple[int, str, str, str]], now: float) -> list[Change]:
    """Format 1 went by order, and only its likes had times. The rest get some that keep the order.

    An item's changes come before any that has a real time. An erasure comes just before its user's
    next like, or else `now`.
    """
    changes, next_like = [], dict[str, float]()
    for number, kind, id, text in reversed(rows):
        details: dict[str, Any] = json.loads(text)
        if kind == "user":
            when = float(in_seconds(np.array([details["time"]], float))[0])
            next_like[id] = min(when, next_like.get(id, when))
            events = [Event(id, item, when, Kind.LIKE) for item in details["liked"]]
            events += [Event(id, item, when, Kind.DISLIKE, 0) for item in details["disliked"]]
            changes.append(Change(events))
        elif kind == "removed user":
            when = float(np.nextafter(next_like.get(id, now), -np.inf))
            changes.append(Change(erasures=[Erasure(digest(id), when)]))
        elif kind == "removed item":
            changes.append(Change(items=[ItemFact(id, number, listed=False)]))
        else:
            raw, tags = details["texts"], details["tags"]
            own = Text(raw, content_from(texts=[raw], vocabulary=()).titles[0], {}) if raw else None
            tags = None if tags is None else sorted({*map(as_label, tags)} - {""})
            fact = ItemFact(id, number, own, tags, None, details["vectors"], True)
            changes.append(Change(items=[fact]))
    return changes[::-1]
