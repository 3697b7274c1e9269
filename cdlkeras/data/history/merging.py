"""Puts an export together with what a model already holds. The later fact wins."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content, compact
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.facts import Edits, Ledger, items_of, pair_keys, places_of, users_of
from cdlkeras.data.history.folding import exported, with_facts
from cdlkeras.data.history.item_facts import ItemFact, content_of, facts_in, restated
from cdlkeras.data.history.pairs import Entries, History, keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.times import UNKNOWN, is_dated


def with_threshold(data: Dataset, min_rating: float | None) -> Dataset:
    """Replace a threshold that was guessed from these ratings alone by a model's own."""
    if data.guess is None or min_rating in (None, data.min_rating):
        return data
    like_ratings, low_ratings, low_weights, low_times = data.guess
    liked = np.concatenate([like_ratings, low_ratings]) >= np.float32(min_rating)
    weights = np.concatenate([data.likes.data, np.maximum(low_weights, 0)]) * liked
    timed = data.times is not None and low_times is not None
    times = np.concatenate([data.times, low_times]) if timed else np.full(len(liked), np.nan)
    keys = np.concatenate([keys_of(data.likes), keys_of(data.dismissed)])
    entries, (users, items) = Entries(keys, weights, times, liked & False), data.likes.shape
    history = History.from_entries(entries.sorted(), np.arange(users), items)
    return replace(history.put_in(data), min_rating=min_rating)


def renumbered(data: Dataset, matrix: sp.csr_array, users: Ids, items: Ids) -> sp.csr_array:
    """One of `data`'s matrices in the rows and columns of other ids, which include its own."""
    if users == data.user_ids and items == data.item_ids:
        return matrix
    pairs = matrix.tocoo()
    places = (users.find(data.user_ids)[pairs.row], items.find(data.item_ids)[pairs.col])
    return compact(sp.coo_array((pairs.data, places), shape=(len(users), len(items))))


def merged(old: Dataset, new: Dataset, add_counts: bool = False, trained: int = 0) -> Dataset:
    """Both data sets, in `old`'s rows and vocabulary.

    The first `trained` items have been through a fit, and so no longer count as just added.
    """
    if new.content is old.content and new.likes is old.likes and not add_counts:
        return old
    new = with_threshold(new, old.min_rating)
    items = old.item_ids.extended(new.item_ids)
    rows = items.find(new.item_ids)

    item_times = None
    if old.item_times is not None or new.item_times is not None:
        item_times = np.full(len(items), np.nan)
        for places, own in ((np.arange(len(old.item_ids)), old), (rows, new)):
            if own.item_times is not None:
                dated = ~np.isnan(own.item_times)
                item_times[places[dated]] = own.item_times[dated]
    added = flags(old.added, len(items))
    added[:trained], added[len(old.item_ids) :] = False, True

    users, stated, last = _stated(old, new, rows)
    entries, ledger = _merged_entries(old, stated, last, add_counts)
    content, edits = _merged_content(old, new, rows)
    both = replace(
        old,
        user_ids=users,
        item_ids=items,
        content=content,
        min_rating=new.min_rating if old.min_rating is None else old.min_rating,
        item_times=item_times,
        added=added,
        removed=flags(old.removed, len(items)),
        sampled=new.sampled,
        report="",
        ledger=replace(ledger, edits=edits),
        origin=replace(old.origin, reading=old.origin.reading | new.origin.reading),
    )
    return History.from_entries(entries, np.arange(len(users)), len(items)).put_in(both)


def _stated(old: Dataset, new: Dataset, columns: np.ndarray) -> tuple[Ids, Entries, np.ndarray]:
    """All users; `new`'s entries in their rows, but for erased ones; and each one's last time."""
    entries, ids = History.of(new).entries(), list(new.user_ids)
    owners, last = users_of(entries.keys), new.ledger.last_times.of(entries.keys)
    if old.ledger.erased:
        erased = old.ledger.erasure_times(ids)
        entries, kept = after_erasure(entries, last, erased[owners])
        entries, last, owners = entries.take(kept), last[kept], owners[kept]
        present = np.isinf(erased) | (np.bincount(owners, minlength=len(ids)) > 0)
        ids = new.user_ids.take(np.flatnonzero(present))
    users = old.user_ids.extended(ids)
    rows = users.find(new.user_ids)[owners]
    if old.order is not None and new.order is not None:
        # Each user's new rows come after their old ones.
        before = np.zeros(len(users))
        np.fmax.at(before, pair_rows(old.likes), old.order + 1)
        entries = entries._replace(times=entries.times + before[rows] * ~is_dated(entries.times))
    keys = pair_keys(rows, columns[items_of(entries.keys)])
    order = np.argsort(keys, kind="stable")
    return users, entries._replace(keys=keys).take(order), last[order]


def after_erasure(
    entries: Entries, last: np.ndarray, erased: np.ndarray
) -> tuple[Entries, np.ndarray]:
    """A table's entries as they stand after their users' erasures, and which of them remain."""
    earlier = np.fmax(entries.times, UNKNOWN) <= erased
    kept = ~earlier | (last > erased)
    if not kept.all():
        warnings.warn(
            f"Left out {np.sum(~kept):,} pair(s) of erased users that are not dated after the "
            "erasure. Remove them from your export too.",
            stacklevel=2,
        )
    return entries._replace(times=np.where(earlier, last, entries.times)), kept


def _merged_entries(
    old: Dataset, new: Entries, last: np.ndarray, add: bool
) -> tuple[Entries, Ledger]:
    """Only the pairs on which the two differ become facts."""
    entries, ledger = History.of(old).entries(), old.ledger
    places, dated = places_of(entries.keys, new.keys), is_dated(new.times)
    simple = places_of(ledger.facts.keys, new.keys) < 0
    fresh, same = simple & (places < 0) & ~(add & dated), simple & (places >= 0) & (not add)
    at, own = places[same], new.take(same)
    lasts = np.fmax(ledger.last_times.of(own.keys), own.times), np.fmax(last[same], own.times)
    same[same] = (entries.weights[at] == own.weights) & (
        ~dated[same] | (entries.times[at] == own.times) & np.equal(*lasts)
    )
    facts = exported(new.take(others := ~(fresh | same)), last[others], add)
    last_times = ledger.last_times.plus(new.keys[fresh], last[fresh])
    entries, facts = with_facts(entries.plus(new.take(fresh)), ledger.facts, last_times, facts)
    return entries, replace(ledger, facts=facts, last_times=last_times)


def _merged_content(
    old: Dataset, new: Dataset, rows: np.ndarray
) -> tuple[Content, dict[str, Edits]]:
    form, count, edits = old.content, len(old.item_ids), dict(old.ledger.edits)
    if new.content is form:
        return form, edits
    known = rows[rows < count]
    items = facts_in(old.item_ids.take(known), form.take(known), form)
    changed: dict[int, ItemFact] = {}
    for row, said in zip(rows.tolist(), facts_in(new.item_ids, new.content, form), strict=True):
        if row >= count:
            changed[row] = said
        elif (item := next(items)) and not new.content.incidental:
            after, own = restated(item, edits.get(item.id, {}), said)
            edits |= {item.id: own} if own else {}
            changed |= {} if after is item else {row: after}
    if not changed:
        return form, edits
    source = np.arange(max(count, max(changed) + 1))
    source[list(changed)] = count + np.arange(len(changed))
    both = form.followed_by(content_of(list(changed.values()), form)).take(source)
    return replace(both, columns=form.columns or new.content.columns), edits
