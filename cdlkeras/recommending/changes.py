"""Checks what a caller asks for, and states it as facts with times."""

import math
import time
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from cdlkeras.data import clock, times
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Kind, digest, users_of
from cdlkeras.data.history.folding import exported
from cdlkeras.data.history.item_facts import ItemFact, facts_in, says_the_same
from cdlkeras.data.history.merging import after_erasure, with_threshold
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import Id, Ids, id_list, is_single, required_ids
from cdlkeras.data.items import content_from
from cdlkeras.data.times import Time
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending.controls import Unknown, rows_of
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Change, Erasure, Event, as_events

Mode = Literal["add", "update", "put"]
_NO_TIME = np.nan


def horizon(state: State) -> float:
    return times.horizon(clock.latest(state.clock))


def now(state: State) -> float:
    return max(time.time(), clock.latest(state.clock))


def time_of(state: State, given: Time) -> float:
    return _NO_TIME if given is None else times.moment(given, horizon(state))


def events_of(by_user: Any, kind: Kind, when: float) -> tuple[list[str], list[Event]]:
    """From items by user: the users, and their events."""
    if not hasattr(by_user, "items"):
        raise CDLError(f"Give the items by user id, as a dict, not as a {type(by_user).__name__}.")
    pairs, weight = list(by_user.items()), float(kind < Kind.UNDO)
    users = required_ids([user for user, _ in pairs], "user")
    lists = (id_list(() if items is None else items) for _, items in pairs)
    both = zip(users, lists, strict=True)
    return users, [Event(user, item, when, kind, weight) for user, own in both for item in own]


def events_in(state: State, data: Dataset, when: float, add: bool) -> list[Event]:
    """A table's rows, of which those with no time keep none unless one is given."""
    data = with_threshold(data, state.min_rating)
    entries = History.of(data).entries()
    last, own = data.ledger.last_times.of(entries.keys), entries.times
    if when == when:
        own = np.where(times.is_dated(own), own, when + 1e-6 * np.nan_to_num(own - times.UNDATED))
    times.moment(np.fmax.reduce(np.fmax(own, last), initial=0), horizon(state))
    erased = state.users.ledger.erasure_times(data.user_ids)[users_of(entries.keys)]
    entries, kept = after_erasure(entries._replace(times=own), last, erased)
    facts = exported(entries.take(kept), last[kept], add)
    return as_events(facts, data.user_ids, data.item_ids)


def checked(state: State, events: list[Event], unknown: Unknown) -> list[Event]:
    """Those of known items. One with no time is now, and after all that its user has done."""
    rows = rows_of(state.item_ids, [x.item for x in events], unknown, "Add new items first.")
    events = [event for event, row in zip(events, rows.tolist(), strict=True) if row >= 0]
    if users := list(dict.fromkeys(event.user for event in events if event.time != event.time)):
        latest = dict(zip(users, _next_times(state, users), strict=True))
        for event in events:
            if event.user in latest and event.time >= latest[event.user]:
                latest[event.user] = math.nextafter(event.time, math.inf)
        # Events of one call are one basket, but those of one pair keep their order.
        stamps: dict[tuple[str, str], float] = {}
        for number, event in enumerate(events):
            if event.time != event.time:
                before = math.nextafter(stamps.get(event[:2], -math.inf), math.inf)
                stamps[event[:2]] = when = max(latest[event.user], before)
                events[number] = event._replace(time=when)
    return events


def _next_times(state: State, users: list[str]) -> list[float]:
    latest = np.nextafter(state.users.latest(users, horizon(state)), np.inf)
    return list(np.maximum(latest, now(state)).tolist())


def erasures(state: State, users: Id | Iterable[Id], unknown: Unknown) -> list[Erasure]:
    ids = known_among(state.user_ids, users, unknown)
    latest = np.maximum(state.users.latest(ids, np.inf), _next_times(state, ids)).tolist()
    return list(map(Erasure, map(digest, ids), latest, ids))


def handed_over(state: State, guest: str, user: str) -> Change:
    """All that a guest did, as another user's, and the guest's erasure."""
    facts = state.users.all_facts_of(state.user_ids.rows([guest]), len(state.item_ids))
    kinds = np.where(facts.kinds == Kind.TOTAL, Kind.LIKE, facts.kinds)
    events = as_events(facts._replace(kinds=kinds), state.user_ids, state.item_ids)
    events = [event._replace(user=user, exported=False) for event in events]
    return Change(events, erasures=erasures(state, guest, "error"), newcomers=[user])


def stamped(state: State, fact: ItemFact, listed: bool | None) -> ItemFact:
    before = max((edit.time for edit in state.edits.get(fact.id, {}).values()), default=0)
    return fact._replace(time=max(time.time(), math.nextafter(before, math.inf)), listed=listed)


def item_facts(state: State, ids: list[str], content: Content, mode: Mode) -> list[ItemFact]:
    """Only new text lists a removed item again in an update, since a refresh says nothing new."""
    form, rows = state.catalogue.form, state.item_ids.find(ids)
    listed = (rows >= 0) & state.listed.array[rows]
    if mode == "add" and listed.any():
        known = examples(ids[place] for place in np.flatnonzero(listed))
        raise CDLError(f"Already known: item {known}. To change one, use update_items.")
    facts, back = list(facts_in(ids, content, form)), (rows < 0) | (mode != "update")
    if mode == "update" and len(removed := np.flatnonzero(~back & ~listed)):
        old = facts_in([""] * len(removed), state.catalogue.take(rows[removed]), form)
        for place, item in zip(removed, old, strict=True):
            text = facts[place].text
            back[place] = text is not None and not says_the_same(item.text, text)
        if again := [ids[place] for place in removed if back[place]]:
            warnings.warn(
                f"{len(again):,} removed item(s) have new text, and are listed again: "
                f"{examples(again)}.",
                stacklevel=6,
            )
    return [stamped(state, x, own or None) for x, own in zip(facts, back.tolist(), strict=True)]


def given_content(texts: Any, content: dict[str, Any]) -> Content:
    if texts is None and not content:
        raise CDLError("Give the items' texts, or their bag, tags or vectors.")
    if isinstance(texts, str):
        tags = content.get("tags")
        flat = tags is not None and all(isinstance(tag, str) for tag in tags)
        texts, content = [texts], content | {"tags": [tags]} if flat else content
    if texts is not None:
        content = {"vocabulary": ()} | content  # the model's own words are found later
    count = 0 if content.get("tags") is None else len(content["tags"])
    return content_from(texts=texts, items=count, **content)


def given_items(items: Any, texts: Any, content: dict[str, Any]) -> tuple[list[str], Content]:
    if isinstance(items, Dataset):
        return list(items.item_ids), items.content
    if (
        is_single(items)
        and texts is None
        and all(isinstance(x, str) for x in content.get("tags", [0]))
    ):
        content = content | {"tags": [content["tags"]]}
    ids, new = Ids(required_ids(items, "item"), "item"), given_content(texts, content)
    if len(ids) != len(new):
        raise CDLError(f"There are {len(ids):,} item ids, but content for {len(new):,} items.")
    return list(ids), new


def known_among(ids: Ids, given: Id | Iterable[Id], unknown: Unknown) -> list[str]:
    rows = np.unique(rows_of(ids, given, unknown))
    return ids.take(rows[rows >= 0])
