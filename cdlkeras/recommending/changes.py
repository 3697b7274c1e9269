"""Checks a change, and works out the rows that `State` then takes."""

import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdlkeras.data import clock
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.merging import summed_weights, with_threshold
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import Id, Ids, id_list, is_single
from cdlkeras.data.items import content_from, with_tags
from cdlkeras.data.splits import pair_rows
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending.controls import Unknown, rows_of
from cdlkeras.recommending.state import State


@dataclass(frozen=True)
class Events:
    """Users' likes and dismissals, an entry each. A dismissal has the weight 0."""

    users: list[str]
    items: list[str]
    weights: np.ndarray
    times: np.ndarray
    counted: bool = False  # whether a table gave the weights. A bare like keeps a pair's count.

    @classmethod
    def of(cls, by_user: Iterable[tuple[Id, Any]], weight: float, when: float | None) -> "Events":
        if when is not None and not (is_single(when) and np.isfinite(when)):
            raise CDLError(f"time must be a number of seconds since 1970; got {when!r}.")
        pairs = [(user, item) for user, items in by_user for item in id_list(items)]
        users, items = id_list([user for user, _ in pairs]), [item for _, item in pairs]
        times = np.full(len(pairs), np.nan if when is None else when, np.float64)
        return cls(users, items, np.full(len(pairs), weight, np.float32), times)

    @classmethod
    def in_dataset(cls, data: Dataset, min_rating: float | None, when: float | None) -> "Events":
        pairs, times, _ = History.of(with_threshold(data, min_rating))
        ids = data.user_ids.take(pair_rows(pairs)), data.item_ids.take(pairs.indices)
        times = times if when is None else np.nan_to_num(times, nan=when)
        return cls(*ids, pairs.data, times, counted=True)


def histories_after(
    state: State, users: list[str], events: Iterable[Events], add_counts: bool, unknown: Unknown
) -> History:
    """The whole histories of distinct `users`. Of two events for one pair, the later holds."""
    rows, width = state.user_ids.find(users), len(state.item_ids)
    pairs, times, live = state.history_of(rows[rows >= 0])
    keys = np.flatnonzero(rows >= 0)[pair_rows(pairs)] * width + pairs.indices
    values = zip(pairs.data.tolist(), times.tolist(), live.tolist(), strict=True)
    entries = dict(zip(keys.tolist(), values, strict=True))
    place = {user: index * width for index, user in enumerate(users)}
    now = max(time.time(), clock.latest(state.clock))
    for own in events:
        columns = rows_of(state.item_ids, own.items, unknown, "Add new items with add_items first.")
        given = zip(
            own.users, columns.tolist(), own.weights.tolist(), own.times.tolist(), strict=True
        )
        for user, column, weight, when in given:
            if column < 0:
                continue
            before, first, was_live = entries.get(place[user] + column, (0.0, np.nan, False))
            if before and weight:
                if add_counts:
                    weight = float(summed_weights(np.array(before), np.array(weight)))
                elif not own.counted:
                    weight = before
                when = first if first == first else when
            entries[place[user] + column] = (
                weight,
                when if when == when else now,
                was_live if before and weight else weight > 0,
            )
    weights, times, live = np.array(list(entries.values()), np.float64).reshape(-1, 3).T
    keys = np.array(list(entries), np.int64)
    return History.from_entries(
        keys, weights.astype(np.float32), times, (len(users), width), live > 0
    )


def given_content(texts: Any, content: dict[str, Any]) -> Content:
    if texts is None and not content:
        raise CDLError("Give the items' texts, or their bag, tags or vectors.")
    if isinstance(texts, str):
        tags = content.get("tags")
        flat = tags is not None and all(isinstance(tag, str) for tag in tags)
        texts, content = [texts], content | {"tags": [tags]} if flat else content
    if texts is not None:
        content = {"vocabulary": ()} | content  # the model's own words are found later
    return content_from(texts=texts, items=len(content.get("tags") or ()), **content)


def given_items(items: Any, texts: Any, content: dict[str, Any]) -> tuple[list[str], Content]:
    if isinstance(items, Dataset):
        return list(items.item_ids), items.content
    ids, new = Ids(id_list(items), "item"), given_content(texts, content)
    if len(ids) != len(new):
        raise CDLError(f"There are {len(ids):,} item ids, but content for {len(new):,} items.")
    return list(ids), new


def with_old_tags(new: Content, old: Content, known: np.ndarray) -> Content:
    """Items that come again without tags keep their own. `old` has a row for each `known` one."""
    if new.labels is not None or old.labels is None:
        return new
    kept = iter(old.labels)
    return with_tags(new, [next(kept) if again else () for again in known])


def known_among(ids: Ids, given: Id | Iterable[Id], unknown: Unknown) -> list[str]:
    rows = np.unique(rows_of(ids, given, unknown))
    return ids.take(rows[rows >= 0])


def warn_of_blanks(ids: list[str], codes: np.ndarray, content: Content) -> None:
    if len(blank := np.flatnonzero(~(content.has_any() & codes.any(axis=1)))):
        warnings.warn(
            f"{len(blank):,} item(s) have no word that the model knows, so it cannot tell whom "
            f"they suit: {examples(ids[row] for row in blank)}. Give more text, or train afresh.",
            stacklevel=4,
        )
