"""Puts an export together with what a model already holds. The later fact wins."""

import warnings
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content, compact
from cdlkeras.data.events.folding import with_facts
from cdlkeras.data.events.statements import beyond_entries, of_account, stated
from cdlkeras.data.facts import (
    Edits,
    Entries,
    Facts,
    Ledger,
    Repeats,
    digest,
    items_of,
    pair_keys,
    places_of,
    users_of,
)
from cdlkeras.data.history.future import without_future
from cdlkeras.data.history.item_edits import InTable, in_table, restated, with_in_table
from cdlkeras.data.history.item_facts import ItemFact, content_of, facts_in
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import warn_of_unread_cells
from cdlkeras.data.records import Data, Records, flags
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.times import UNKNOWN, have_own_unit, is_dated

_Rows = TypeVar("_Rows", Facts, Repeats)


def with_threshold(data: Data, min_rating: float | None) -> Data:
    """Replace a threshold that was guessed from these ratings alone by a model's own."""
    if data.guess is None or min_rating in (None, data.min_rating):
        return data
    # Each of these has the old likes' entries, and then the old dismissals'.
    like_ratings, low_ratings, low_weights, low_times = data.guess
    keys = np.concatenate([keys_of(data.likes), keys_of(data.dismissed)])
    is_like = np.concatenate([like_ratings, low_ratings]) >= np.float32(min_rating)
    weights = np.concatenate([data.likes.data, np.maximum(low_weights, 0)]) * is_like
    times = np.full(len(keys), np.nan)
    if data.times is not None and low_times is not None:
        times = np.concatenate([data.times, low_times])

    entries = Entries(keys, weights, times, live=np.zeros(len(keys), bool)).sorted()
    user_count, item_count = data.likes.shape
    history = History.from_entries(entries, np.arange(user_count), item_count)
    # The repeats' weights were those of the old threshold.
    data = replace(data, ledger=replace(data.ledger, repeats=Repeats()))
    return replace(history.put_in(data), min_rating=min_rating)


def renumbered(data: Records, matrix: sp.csr_array, users: Ids, items: Ids) -> sp.csr_array:
    """Move one of `data`'s matrices to the rows and columns of ids that include its own."""
    if users == data.user_ids and items == data.item_ids:
        return matrix
    pairs = matrix.tocoo()
    places = (users.find(data.user_ids)[pairs.row], items.find(data.item_ids)[pairs.col])
    return compact(sp.coo_array((pairs.data, places), shape=(len(users), len(items))))


def merged(old: Data, new: Records, add_counts: bool = False, trained: int = 0) -> Data:
    """Merge two data sets, in `old`'s rows and vocabulary.

    The first `trained` items have been through a fit, and so no longer count as just added.
    """
    if new.content is old.content and new.likes is old.likes and not add_counts:
        return old
    new = with_threshold(new, old.min_rating)
    if old.times is not None and not have_own_unit(old.times):
        new = without_future(new)
    items = old.item_ids.extended(new.item_ids)
    new_item_rows = items.find(new.item_ids)
    is_added = flags(old.added, len(items))
    is_added[:trained] = False
    is_added[len(old.item_ids) :] = True

    users, incoming, last_times = _incoming_entries(old, new, new_item_rows)
    own_facts = _renumbered_rows(beyond_entries(new.ledger.facts), old, new, users, new_item_rows)
    repeats = old.ledger.repeats
    if len(new.ledger.repeats.keys):
        repeats = repeats.plus(_renumbered_rows(new.ledger.repeats, old, new, users, new_item_rows))
    entries, ledger = _merged_entries(old, incoming, last_times, own_facts, repeats, add_counts)
    if ledger.accounts:
        users, of_guests = _guests_rows(ledger, new, users, new_item_rows)
        entries, facts = with_facts(
            entries, ledger.facts, ledger.last_times, of_guests, repeats=repeats
        )
        ledger = replace(ledger, facts=facts)
    content, edits = _merged_content(old, new, new_item_rows)
    removed = flags(old.removed, len(items))
    removed[items.find(_confirmed(edits, new))] = False
    both = replace(
        old,
        user_ids=users,
        item_ids=items,
        content=content,
        min_rating=new.min_rating if old.min_rating is None else old.min_rating,
        item_times=_merged_item_times(old, new, new_item_rows, len(items)),
        added=is_added,
        removed=removed,
        sampled=new.sampled,
        report="",
        ledger=replace(ledger, edits=edits),
        origin=replace(old.origin, reading=old.origin.reading | new.origin.reading),
    )
    return History.from_entries(entries, np.arange(len(users)), len(items)).put_in(both)


def _renumbered_rows(
    rows: _Rows, old: Records, new: Records, users: Ids, new_item_rows: np.ndarray
) -> _Rows:
    """Renumber some of `new`'s rows for the merged data, less what erased users did."""
    if not len(rows.keys):
        return rows
    owners = users_of(rows.keys)
    keys = pair_keys(users.find(new.user_ids)[owners], new_item_rows[items_of(rows.keys)])
    kept = np.flatnonzero(
        (rows.times > old.ledger.closing_times(new.user_ids)[owners]) & (keys >= 0)
    )
    return rows._replace(keys=keys).take(kept[np.argsort(keys[kept], kind="stable")])


def _confirmed(edits: dict[str, Edits], new: Records) -> list[str]:
    """Note in the `edits` which items `new`'s table has. Returns those that had left it."""
    said = {item: in_table(own) for item, own in edits.items() if in_table(own) != InTable.YES}
    confirmed = said.keys() & set(new.described_items() if said else ())
    edits |= {item: with_in_table(edits[item], InTable.YES) for item in confirmed}
    return [item for item in confirmed if said[item] == InTable.NO_MORE]


def _merged_item_times(
    old: Records, new: Records, new_item_rows: np.ndarray, item_count: int
) -> np.ndarray | None:
    if old.item_times is None and new.item_times is None:
        return None
    times = np.full(item_count, np.nan)
    if old.item_times is not None:
        times[: len(old.item_times)] = old.item_times
    if new.item_times is not None:
        has_time = ~np.isnan(new.item_times)
        times[new_item_rows[has_time]] = new.item_times[has_time]
    return times


def _incoming_entries(
    old: Records, new: Records, new_item_rows: np.ndarray
) -> tuple[Ids, Entries, np.ndarray]:
    """Renumber `new`'s entries for the merged data, less what erased users did.

    Returns:
        All users, the sorted entries, and when the table last spoke of each.
    """
    entries = History.of(new).entries()
    last_times = new.ledger.last_times.of(entries.keys)
    user_ids = list(new.user_ids)
    if old.ledger.erased:
        erased_at = old.ledger.closing_times(user_ids)
        owners = users_of(entries.keys)
        entries, is_kept = after_erasure(entries, last_times, erased_at[owners])
        is_guest = erased_at > old.ledger.erasure_times(user_ids)
        warn_of_erased_rows(~is_kept & ~is_guest[owners])
        entries = entries.take(is_kept)
        last_times = last_times[is_kept]
        has_entries = np.bincount(users_of(entries.keys), minlength=len(user_ids)) > 0
        user_ids = new.user_ids.take(np.flatnonzero(np.isinf(erased_at) | has_entries))

    users = old.user_ids.extended(user_ids)
    user_rows = users.find(new.user_ids)[users_of(entries.keys)]
    if old.order is not None and new.order is not None:
        # Each user's new rows come after their old ones.
        old_rows_of_user = np.zeros(len(users))
        np.fmax.at(old_rows_of_user, pair_rows(old.likes), old.order + 1)
        shift = old_rows_of_user[user_rows] * ~is_dated(entries.times)
        entries = entries._replace(times=entries.times + shift)
    keys = pair_keys(user_rows, new_item_rows[items_of(entries.keys)])
    order = np.argsort(keys, kind="stable")
    return users, entries._replace(keys=keys).take(order), last_times[order]


def _guests_rows(
    ledger: Ledger, new: Records, users: Ids, new_item_rows: np.ndarray
) -> tuple[Ids, Facts]:
    """State what merged guests did in a table as their accounts' facts. Adds any new account."""
    entries = History.of(new).entries()
    closed_at = ledger.closing_times(new.user_ids)
    guests = np.flatnonzero(closed_at > ledger.erasure_times(new.user_ids))
    entries = entries.take(np.isin(users_of(entries.keys), guests))
    own_facts = new.ledger.facts.take(np.isin(users_of(new.ledger.facts.keys), guests))
    facts = stated(entries, new.ledger.last_times.of(entries.keys), beyond_entries(own_facts))

    accounts = [ledger.account_of(digest(guest)) or "" for guest in new.user_ids.take(guests)]
    places = np.searchsorted(guests, users_of(facts.keys))
    is_kept = facts.times <= closed_at[guests][places]
    is_kept &= facts.times > ledger.erasure_times(accounts)[places]
    is_kept &= np.array(list(map(bool, accounts)), bool)[places]
    facts = facts.take(is_kept)
    owners = [accounts[place] for place in places[is_kept].tolist()]
    users = users.extended(dict.fromkeys(owners))
    keys = pair_keys(users.find(owners), new_item_rows[items_of(facts.keys)])
    return users, of_account(facts, keys)


def after_erasure(
    entries: Entries, last_times: np.ndarray, erased_at: np.ndarray
) -> tuple[Entries, np.ndarray]:
    """Return a table's entries as they stand after their users' erasures, and which remain."""
    began_earlier = np.fmax(entries.times, UNKNOWN) <= erased_at
    is_kept = ~began_earlier | (last_times > erased_at)
    return entries._replace(times=np.where(began_earlier, last_times, entries.times)), is_kept


def warn_of_erased_rows(is_left_out: np.ndarray) -> None:
    """Say how many of a table's pairs were left out, if any were."""
    count = np.count_nonzero(is_left_out)
    if count:
        warnings.warn(
            f"Left out {count:,} pair(s) of erased users that are not dated after the erasure. "
            "Remove them from your export too.",
            stacklevel=3,
        )


def _merged_entries(
    old: Records,
    incoming: Entries,
    incoming_last_times: np.ndarray,
    own_facts: Facts,
    repeats: Repeats,
    add_counts: bool,
) -> tuple[Entries, Ledger]:
    """Merge the pairs. Only those on which the two differ become facts, which are costly."""
    entries = History.of(old).entries()
    ledger = old.ledger
    old_places = places_of(entries.keys, incoming.keys)
    is_known = old_places >= 0
    has_no_facts = places_of(ledger.facts.keys, incoming.keys) < 0
    has_no_facts &= places_of(own_facts.keys, incoming.keys) < 0

    # A dated count needs a fact, so that it is not added again when the same file comes twice.
    is_new = has_no_facts & ~is_known & ~(add_counts & is_dated(incoming.times))
    is_repeat = np.zeros(len(is_new), bool)
    if not add_counts:
        compared = has_no_facts & is_known
        held = entries.take(old_places[compared])
        is_repeat[compared] = _are_the_same(
            held,
            ledger.last_times.of(held.keys),
            incoming.take(compared),
            incoming_last_times[compared],
        )
    differs = ~(is_new | is_repeat)
    new_facts = stated(incoming.take(differs), incoming_last_times[differs], own_facts, add_counts)

    entries = entries.plus(incoming.take(is_new))
    last_times = ledger.last_times.plus(incoming.keys[is_new], incoming_last_times[is_new])
    entries, facts = with_facts(entries, ledger.facts, last_times, new_facts, repeats=repeats)
    return entries, replace(ledger, facts=facts, last_times=last_times, repeats=repeats)


def _are_the_same(
    held: Entries, held_last_times: np.ndarray, incoming: Entries, incoming_last_times: np.ndarray
) -> np.ndarray:
    """Tell which pairs an export repeats: their weight and, if it has them, their times."""
    same_first_time = held.times == incoming.times
    held_until = np.fmax(held_last_times, incoming.times)
    incoming_until = np.fmax(incoming_last_times, incoming.times)
    same_times = same_first_time & (held_until == incoming_until)
    return (held.weights == incoming.weights) & (same_times | ~is_dated(incoming.times))


def _are_written_otherwise(known: Content, new: Content) -> bool:
    """Tell whether a table reads one of a model's columns as another kind, or in another unit."""
    theirs = new.attributes.columns
    return any(
        name not in theirs or (theirs[name].kind, theirs[name].unit) != (column.kind, column.unit)
        for name, column in known.attributes.columns.items()
        if name in new.attributes.cells
    )


def _merged_content(
    old: Records, new: Records, new_item_rows: np.ndarray
) -> tuple[Content, dict[str, Edits]]:
    """Add the new items' content, and restate the known items'."""
    content = old.content
    edits = dict(old.ledger.edits)
    if new.content is content:
        return content, edits
    if _are_written_otherwise(content, new.content):  # or else the table's report has said so
        warn_of_unread_cells(content, new.content)
    old_count = len(old.item_ids)
    known_rows = new_item_rows[new_item_rows < old_count]
    known_items = facts_in(old.item_ids.take(known_rows), content.take(known_rows), content)
    incoming_items = facts_in(new.item_ids, new.content, content)

    changed: dict[int, ItemFact] = {}
    for row, incoming in zip(new_item_rows.tolist(), incoming_items, strict=True):
        if row >= old_count:
            changed[row] = incoming
        elif not new.content.incidental:
            before = next(known_items)
            after, item_edits = restated(before, edits.get(before.id, {}), incoming, content)
            if item_edits:
                edits[before.id] = item_edits
            if after is not before:
                changed[row] = after
    if not changed:
        return content, edits

    # The changed items go after all old ones, and are then picked into their rows.
    extended = content.followed_by(content_of(list(changed.values()), content))
    sources = np.arange(max(old_count, max(changed) + 1))
    sources[list(changed)] = old_count + np.arange(len(changed))
    return replace(extended.take(sources), columns=content.columns or new.content.columns), edits
