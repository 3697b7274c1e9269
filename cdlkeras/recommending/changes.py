"""Checks what a caller asks for, and states it as facts with times."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from cdlkeras.data import clock, times
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.events.statements import beyond_entries, rows_between, stated
from cdlkeras.data.facts import (
    Facts,
    Kind,
    digest,
    users_of,
)
from cdlkeras.data.history.future import without_future
from cdlkeras.data.history.item_edits import InTable, has_new_prose, in_table
from cdlkeras.data.history.item_facts import ItemFact, facts_in
from cdlkeras.data.history.merging import after_erasure, warn_of_erased_rows, with_threshold
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import Id, Ids, id_list, is_single, required_ids
from cdlkeras.data.items import (
    content_from,
    require_readable,
    with_cells,
    with_features,
    with_local_pictures,
    with_pictures_for,
)
from cdlkeras.data.orders import order_times
from cdlkeras.data.times import Time
from cdlkeras.errors import CDLError, UnknownId, examples
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.pipeline.request import rows_of
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Change, Erasure, Event, as_events

# "add" refuses a listed item, "update" keeps what is not given, and "put" also lists it again.
Mode = Literal["add", "update", "put"]
_NO_TIME = np.nan
_CLOCK_DRIFT = 300  # seconds

# Times


def horizon(state: State) -> float:
    """Return the time beyond which an event is refused, as being in the wrong unit."""
    return times.horizon(now(state))


def now(state: State) -> float:
    """Return the time now; or the end of a log that counts in a unit of its own."""
    return clock.latest(state.clock) if times.have_own_unit(state.clock) else time.time()


def on_arrival_if_ahead(state: State, given: list[float]) -> list[float]:
    """Take away each time that has yet to come, so that its event is dated on arrival."""
    if times.have_own_unit(state.clock):
        return given
    limit = time.time() + _CLOCK_DRIFT
    ahead = sum(when > limit for when in given)
    if ahead:
        warnings.warn(
            f"{ahead:,} time(s) lie in the future, and are taken as now. Check the sender's clock.",
            stacklevel=3,
        )
    return [_NO_TIME if when > limit else when for when in given]


def time_of(state: State, given: Time) -> float:
    """Read a caller's time as seconds since 1970. No time gives NaN."""
    if given is None:
        return _NO_TIME
    return on_arrival_if_ahead(state, [times.moment(given, horizon(state))])[0]


def _just_after(when: float) -> float:
    return math.nextafter(when, math.inf)


def _next_times(state: State, users: list[str]) -> list[float]:
    """Find for each user a time that is now, and after all that they have done."""
    after_latest = np.nextafter(state.users.latest(users, horizon(state)), np.inf)
    return list(np.maximum(after_latest, now(state)).tolist())


# Users


def events_of(by_user: Any, kind: Kind, when: float) -> tuple[list[str], list[Event]]:
    """Turn a mapping from users to items into the users' ids and their events."""
    if not hasattr(by_user, "items"):
        raise CDLError(f"Give the items by user id, as a dict, not as a {type(by_user).__name__}.")
    pairs = list(by_user.items())
    users = required_ids([user for user, _ in pairs], "user")
    weight = 1.0 if kind < Kind.UNDO else 0.0
    events = []
    for user, (_, items) in zip(users, pairs, strict=True):
        if items is not None:
            events += [Event(user, item, when, kind, weight) for item in id_list(items)]
    return users, events


def events_in(state: State, data: Dataset, when: float, add_counts: bool) -> list[Event]:
    """Turn a table's rows into events. A row with no time takes `when`, unless that is NaN."""
    data = with_threshold(data, state.min_rating)
    if not times.have_own_unit(state.clock) and len(state.clock):
        data = without_future(data)
    entries = History.of(data).entries()
    last_times = data.ledger.last_times.of(entries.keys)
    if not math.isnan(when):
        # Undated rows keep their order, a microsecond apart.
        in_order = when + 1e-6 * np.nan_to_num(entries.times - times.UNDATED)
        is_dated = times.is_dated(entries.times)
        entries = entries._replace(times=np.where(is_dated, entries.times, in_order))
    latest = np.fmax.reduce(np.fmax(entries.times, last_times), initial=0)
    times.moment(latest, horizon(state))  # refuses a time far in the future

    # A merged guest's rows stay here, since `Intake` gives them to the account.
    ledger = state.users.ledger
    erased_at = ledger.erasure_times(data.user_ids)
    erased_at[ledger.closing_times(data.user_ids) > erased_at] = -np.inf
    entries, is_kept = after_erasure(entries, last_times, erased_at[users_of(entries.keys)])
    warn_of_erased_rows(~is_kept)
    own_facts = beyond_entries(data.ledger.facts)
    own_facts = own_facts.take(own_facts.times > erased_at[users_of(own_facts.keys)])
    facts = stated(entries.take(is_kept), last_times[is_kept], own_facts, add_counts)
    facts = Facts.joined(facts, rows_between(data.ledger.repeats))
    return as_events(facts, data.user_ids, data.item_ids)


def in_orders(events: list[Event], order_ids: list[str | None]) -> list[Event]:
    """Give the dated events of each order one moment, which is what makes them an order."""
    if not any(order_ids):
        return events
    user_numbers = {user: number for number, user in enumerate({event.user for event in events})}
    numbers = {order: number for number, order in enumerate(sorted(set(filter(None, order_ids))))}
    moments = order_times(
        np.array([user_numbers[event.user] for event in events]),
        np.array([numbers.get(order or "", -1) for order in order_ids]),
        np.array([event.time for event in events]),
    )
    return [event._replace(time=when) for event, when in zip(events, moments.tolist(), strict=True)]


def checked(state: State, events: list[Event], unknown: Unknown) -> list[Event]:
    """Keep the events of known items, and give a time to those that have none."""
    items = [event.item for event in events]
    rows = rows_of(state.item_ids, items, unknown, "Add new items first.")
    of_known_items = [event for event, row in zip(events, rows.tolist(), strict=True) if row >= 0]
    return _with_times(state, of_known_items)


def _with_times(state: State, events: list[Event]) -> list[Event]:
    """Date each event that has no time: it is now, and after all that its user has done."""
    users = list(dict.fromkeys(event.user for event in events if math.isnan(event.time)))
    if not users:
        return events
    next_time = dict(zip(users, _next_times(state, users), strict=True))
    for event in events:
        if event.user in next_time and event.time >= next_time[event.user]:
            next_time[event.user] = _just_after(event.time)

    # Events of one call are one basket, but those of one pair keep their order.
    pair_times: dict[tuple[str, str], float] = {}
    dated = []
    for event in events:
        if math.isnan(event.time):
            pair = (event.user, event.item)
            after_previous = _just_after(pair_times.get(pair, -math.inf))
            pair_times[pair] = max(next_time[event.user], after_previous)
            event = event._replace(time=pair_times[pair])
        dated.append(event)
    return dated


def erasures(state: State, users: Id | Iterable[Id], unknown: Unknown) -> list[Erasure]:
    """Make erasures that are later than anything these users did, even with a stray time."""
    ids = list(dict.fromkeys(id_list(users)))
    advice = 'To record the erasure all the same, give unknown="ignore" (--unknown ignore).'
    rows_of(state.user_ids, ids, unknown, advice)
    erased_at = np.maximum(state.users.latest(ids, np.inf), _next_times(state, ids)).tolist()
    return [Erasure(digest(user), when, user) for user, when in zip(ids, erased_at, strict=True)]


def handed_over(state: State, guest: str, user: str) -> Change:
    """Erase a guest, even an unknown one, in favour of an account. It gets all that they did."""
    if guest == user:
        raise CDLError("A user cannot be merged into themselves. Give two ids.")
    erasure = erasures(state, guest, "ignore")[0]._replace(account=user)
    if guest in state.user_ids:
        return Change(erasures=[erasure], newcomers=[user])
    is_retry = state.users.accounts.get(erasure.digest) == user
    return Change() if is_retry else Change(erasures=[erasure])


def erased_again(state: State, erasures: list[Erasure]) -> Change:
    """Repeat on an older model the erasures that it lacks, with the merges that they ended."""
    erased = state.users.erased
    return Change(erasures=[one for one in erasures if one.time > erased.get(one.digest, -np.inf)])


# Items


def stamped(state: State, fact: ItemFact, listed: bool | None) -> ItemFact:
    """Date an item's fact now, and after every earlier edit of that item."""
    edits = state.edits.get(fact.id, {}).values()
    last_edit = max((edit.time for edit in edits), default=0)
    return fact._replace(time=max(time.time(), _just_after(last_edit)), listed=listed)


def removals(state: State, items: Id | Iterable[Id], unknown: Unknown) -> Change:
    """State that some items are listed no more."""
    rows = np.unique(rows_of(state.item_ids, items, unknown))
    rows = rows[rows >= 0]
    # One that is only missing from the export would come back with it, unless it is removed.
    removed = [
        item
        for item in state.item_ids.take(rows[~state.listed.array[rows]])
        if in_table(state.edits.get(item, {})) != InTable.NO_MORE
    ]
    if removed and unknown == "error":
        raise UnknownId(f"Already removed: item {examples(removed)}.")
    ids = state.item_ids.take(rows)
    return Change(items=[stamped(state, ItemFact(item), listed=False) for item in ids])


def item_facts(state: State, ids: list[str], content: Content, mode: Mode) -> list[ItemFact]:
    """State new content as dated facts, which also say which items become listed."""
    rows = state.item_ids.find(ids)
    is_listed = (rows >= 0) & state.listed.array[rows]
    if mode == "add" and is_listed.any():
        known = examples(ids[place] for place in np.flatnonzero(is_listed))
        raise CDLError(f"Already known: item {known}. To change one, use update_items.")
    facts = list(facts_in(ids, content, state.catalogue.form))
    becomes_listed = (rows < 0) | (mode != "update")
    removed = np.flatnonzero(~becomes_listed & ~is_listed)
    if len(removed):
        removed_facts = [facts[place] for place in removed]
        becomes_listed[removed] = _have_new_text(state, removed_facts, rows[removed])
    return [
        stamped(state, fact, True if listed else None)
        for fact, listed in zip(facts, becomes_listed.tolist(), strict=True)
    ]


def _have_new_text(state: State, facts: list[ItemFact], rows: np.ndarray) -> list[bool]:
    """Tell which removed items come back. A mere refresh of the catalogue says nothing new."""
    catalogue = state.catalogue
    old_facts = facts_in([""] * len(rows), catalogue.take(rows), catalogue.form)
    is_new = [
        has_new_prose(old, fact, catalogue.form) for fact, old in zip(facts, old_facts, strict=True)
    ]
    returning = [fact.id for fact, returns in zip(facts, is_new, strict=True) if returns]
    if returning:
        warnings.warn(
            f"{len(returning):,} removed item(s) have new text, and are listed again: "
            f"{examples(returning)}.",
            stacklevel=7,
        )
    return is_new


def _of_one_item(content: dict[str, Any], form: Content) -> dict[str, Any]:
    """Put one item's tags, vector, cells and features into lists of one, if they are not."""
    content = dict(content)
    tags = content.get("tags")
    if tags is not None and all(isinstance(tag, str) for tag in tags):
        content["tags"] = [tags]
    with suppress(ValueError):  # from uneven lists, which are refused later
        if np.ndim(content.get("vectors", 0)) == 1:
            content["vectors"] = [content["vectors"]]
    if isinstance(content.get("columns"), Mapping):
        # A list of one value is spelled as that value is.
        content["columns"] = {name: [value] for name, value in content["columns"].items()}
    if isinstance(content.get("features"), Mapping):
        content["features"] = {
            name: values if _has_row_axis(values, form.features.get(name)) else [values]
            for name, values in content["features"].items()
        }
    return content


def _has_row_axis(values: Any, known: np.ndarray | None) -> bool:
    with suppress(ValueError):  # from uneven lists, which are refused later
        return known is not None and np.ndim(values) == known.ndim
    return False


def given_content(form: Content, texts: Any, content: dict[str, Any], items: int = 0) -> Content:
    """Make `Content` of a caller's texts and keywords, for one item or for several.

    Args:
        form: What the model reads.
        texts: One text, several, or None.
        content: The keywords of `add_items`.
        items: How many there are, if only their columns or features could tell.
    """
    if texts is None and not content:
        raise CDLError("Give the items' texts, or their bag, tags, vectors, columns or features.")
    if isinstance(texts, str):
        texts = [texts]
        content = _of_one_item(content, form)
    content = dict(content)
    columns = _by_name("columns", content.pop("columns", None))
    features = _by_name("features", content.pop("features", None))
    if texts is not None:
        content = {"vocabulary": ()} | content  # the model's own words are found later

    lists = [content.get("tags"), *columns.values(), *features.values()]
    lengths = [len(values) for values in lists if not is_single(values) and values is not None]
    given = content_from(texts=texts, items=next(iter(lengths), items), **content)
    given = with_features(with_cells(given, columns), features)
    require_readable(form, given)
    return with_local_pictures(form, given)


def _by_name(keyword: str, given: Any) -> dict[str, Any]:
    """Read a dict or a frame of columns."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise CDLError(f"Give {keyword} by name, as a dict, not as a {type(given).__name__}.")
    return dict(given.items())


def given_items(
    form: Content, items: Any, texts: Any, content: dict[str, Any]
) -> tuple[list[str], Content]:
    """Read the arguments of `add_items` as ids and their content."""
    if isinstance(items, Dataset):
        return list(items.item_ids), with_pictures_for(form, items.content)
    if is_single(items) and texts is None:
        content = _of_one_item(content, form)
    ids = Ids(required_ids(items, "item"), "item")
    given = given_content(form, texts, content, len(ids))
    if len(ids) != len(given):
        raise CDLError(f"There are {len(ids):,} item ids, but content for {len(given):,} items.")
    return list(ids), with_pictures_for(form, given)
