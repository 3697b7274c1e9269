"""Reads each row of interactions: its user and item, and any rating, count, event and time."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from cdlkeras.data.columns import scales, showing
from cdlkeras.data.columns.doubts import crowds_under_one_id, doubt_later_dates, doubt_the_columns
from cdlkeras.data.columns.event_names import Meaning
from cdlkeras.data.columns.events import (
    Events,
    leave_out_called_off,
    read_events,
    status_columns,
    warn_if_idle,
)
from cdlkeras.data.columns.roles import PairColumns, id_columns, named, pair_columns
from cdlkeras.data.columns.values import (
    IdColumn,
    bad_times_note,
    leave_out_rows_without,
    read_ids,
    read_numbers,
    read_times_by,
)
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import is_blank
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.orders import order_marks, order_times
from cdlkeras.errors import CDLError, examples

_EVENTS = "\0events"
_IF_UNRATED = "If that is right, give --rating-column {!r}."
_MOST_BAD_TIMES = 0.2  # as a share. More mean that the layout is wrong.


@dataclass
class Pairs:
    """Interactions as they were read, a row each."""

    name: str
    users: IdColumn
    items: IdColumn
    item_column: str | None = None
    ratings: np.ndarray | None = None
    counts: np.ndarray | None = None
    times: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    events: Events | None = None
    table: Table | None = None
    roles: Any = None
    marks: np.ndarray | None = None  # of the rows' orders, where there are no times
    cells_read: list[str] = field(default_factory=list)  # a line for each column

    @property
    def moments(self) -> np.ndarray | None:
        """What the rows of one order have in common: their time, or else their mark."""
        return self.marks if self.times is None else self.times


def pairs_from_lists(file: TextFile, items: int | None) -> Pairs:
    """Read a CiteULike file with a line a user. `items` is their number, if known."""
    lists = citeulike.read_id_lists(file, citeulike.MAX_ID if items is None else items)
    if items and items > 100 and lists.shape[0] == items and lists.shape[1] < 0.8 * items:
        raise CDLError(
            f"{file.name} has a line for each of the {items:,} items, so it seems transposed. "
            "Give the file with a line for each user."
        )
    used, codes = np.unique(lists.col, return_inverse=True)
    users = IdColumn([str(line) for line in range(lists.shape[0])], lists.row)
    return Pairs(file.name, users, IdColumn(list(map(str, used)), codes), notes=["a line a user"])


def pairs_from_table(table: Table, items: Collection[str], options: ReadOptions) -> Pairs:
    """Choose a table's columns, and read them. `items` are the ids of the item table or a model."""
    column_options = [f"{role}_column" for role in (*PairColumns._fields, "status")]
    options = options.for_table(table.columns, column_options)
    user_column, item_column = id_columns(table, items, options)
    roles = pair_columns(table, user_column, item_column, options)
    statuses = _status_columns(table, roles, options)
    table.notes.insert(0, _roles_note(table, roles, statuses))

    leave_out_called_off(table, statuses, is_guess=options.status_column is None)
    if options.skip_bad_rows:
        for column in filter(None, (roles.rating, roles.count)):
            numbers = read_numbers(table, column, blanks=True, lenient=True)
            table.leave_out(np.isinf(numbers), f"row(s) with no number in {column!r}")
    meanings = _weigh_events(table, roles.event, options) if roles.event else []
    users, liked = _users_and_items(table, roles, options)
    doubt_the_columns(table, roles, users, options)
    if options.status_column is None:
        doubt_later_dates(table, roles, statuses)
    _note_idle_flags(table, roles, options)

    pairs = Pairs(table.name, users, liked, roles.item, notes=table.notes, table=table, roles=roles)
    if roles.event:
        pairs.events = Events.of(meanings, table.columns.pop(_EVENTS).to_numpy())
    if roles.rating:
        pairs.ratings = _ratings(table, roles.rating, bool(roles.event), options)
    if roles.count:
        pairs.counts = _counts(table, roles.count, is_guess=options.count_column is None)
    if roles.time:
        pairs.times = _times(table, roles.time, options)
    pairs.cells_read = _cells_read(table, roles, pairs)
    if roles.order:
        _group_orders(pairs, read_ids(table, roles.order, blanks=True, lenient=True))
    return pairs


def _cells_read(table: Table, roles: PairColumns, pairs: Pairs) -> list[str]:
    lines = [
        showing.of_ids(roles.user, "the user", pairs.users.ids),
        showing.of_ids(roles.item, "the item", pairs.items.ids),
    ]
    by_role = {
        "the rating": (roles.rating, pairs.ratings),
        "the count": (roles.count, pairs.counts),
        "the time": (roles.time, pairs.times),
    }
    for role, (name, numbers) in by_role.items():
        if name and numbers is not None:
            lines.append(showing.of_numbers(name, role, numbers, partial(table.text_at, name)))
    if roles.event:
        lines.append(showing.of_names(roles.event, "the event", table.texts(roles.event)))
    return lines


def _note_idle_flags(table: Table, roles: PairColumns, options: ReadOptions) -> None:
    """Say which flags about ratings have none to work on. A model's later files inherit them."""
    is_given = {
        "--min-rating": options.min_rating is not None,
        "--unrated": options.unrated == "like",
    }
    for flag in is_given:
        if is_given[flag] and not (roles.rating or options.known_items):
            table.notes.append(f"{flag} changes nothing, since no column is read as the rating")


def _users_and_items(table: Table, roles: PairColumns, options: ReadOptions) -> list[IdColumn]:
    """Read both columns of ids, less the rows that lack one, or whose user is nobody."""
    columns = [roles.user, roles.item]
    users, liked = leave_out_rows_without(table, columns, "user or no item", options.skip_bad_rows)
    nobodies = set(options.not_users)
    if nobodies and not (nobodies & set(users.ids) or options.remembered):
        table.warn(f"--not-users changes nothing: {roles.user!r} has no {examples(nobodies)}.")
    # Such as R's "NA", which alone could be a name.
    nobodies.update(filter(is_blank, crowds_under_one_id(users)))
    codes = [code for code, user in enumerate(users.ids) if user in nobodies] if nobodies else []
    if not codes:
        return [users, liked]
    names = examples(users.ids[code] for code in codes)
    table.leave_out(np.isin(users.codes, codes), f"row(s) whose user is {names}")
    return [read_ids(table, column) for column in columns]


def _group_orders(pairs: Pairs, orders: IdColumn) -> None:
    """Give the lines of each order one moment."""
    if pairs.times is None:
        pairs.marks = order_marks(orders.ids)[orders.codes]
        return
    # Numbered by their ids, so that the order of the file's rows makes no difference.
    numbers = np.argsort(np.argsort(np.array(orders.ids, object))) - ("" in orders.ids)
    pairs.times = order_times(pairs.users.codes, numbers[orders.codes], pairs.times)


def _status_columns(table: Table, roles: PairColumns, options: ReadOptions) -> list[str]:
    if options.status_column is None:
        return status_columns(table, [name for name in table.columns if name not in roles])
    if options.status_column == NONE:
        return []
    column = named(table, options.status_column)
    if options.status_column != options.remembered.get("status_column"):
        warn_if_idle(table, column)
    return [column]


def _roles_note(table: Table, roles: PairColumns, statuses: list[str]) -> str:
    """Say in one line which column is read as what."""
    note = ", ".join(f"{role} = {name!r}" for role, name in roles._asdict().items() if name)
    unused = [repr(name) for name in table.columns if name not in (*roles, *statuses)]
    return f"{note}; not used: {', '.join(unused[:12])}" if unused else note


def _weigh_events(table: Table, column: str, options: ReadOptions) -> list[Meaning]:
    """Drop the rows of unused events. The codes join the table, to lose the same rows later."""
    remembered = options.remembered.get("events", {})
    meanings, codes = read_events(table, column, options.events, remembered)
    is_unused = np.array([not meaning.weight for meaning in meanings])[codes]
    table.leave_out(is_unused, "row(s) of events that are not used")
    table.columns[_EVENTS] = pa.chunked_array([codes[~is_unused]])
    return meanings


def _counts(table: Table, column: str, is_guess: bool) -> np.ndarray:
    counts = read_numbers(table, column, blanks=True)
    has_none = np.isnan(counts)
    _note_rows(table, has_none, "blank count(s) are read as 1")
    counts[has_none] = 1
    is_nothing = counts <= 0
    if is_guess and is_nothing.any():
        account = f"{column!r} is read as counts, and is 0 or less in {is_nothing.sum():,} row(s)"
        remedy = f"If those are no likes, give --count-column {column!r}; if they are, none."
        table.note_guess(is_nothing, account, remedy)
    return counts


def _times(table: Table, column: str, options: ReadOptions) -> np.ndarray | None:
    """Read the times. Many bad ones are an error only if the user named the column or format."""
    try:
        times = read_times_by(table, column, options, _MOST_BAD_TIMES)
    except CDLError as problem:
        was_named = options.time_column not in (None, options.remembered.get("time_column"))
        if was_named or options.time_format:
            raise
        table.warn(f"times are not used: {problem}")
        return None
    _note_rows(table, np.isnan(times), "row(s) have no time")
    note = bad_times_note(table, column, times)
    if note:
        table.warn(note)
    return None if np.isnan(times).all() else times


def _note_rows(table: Table, rows: np.ndarray, what: str, remedy: str | None = None) -> None:
    if rows.any():
        account = f"{rows.sum():,} {what} (first at {table.place(int(rows.argmax()))})"
        table.note_guess(rows, account, remedy)


def _ratings(table: Table, column: str, has_events: bool, options: ReadOptions) -> np.ndarray:
    """Read the ratings. A missing one becomes infinite: above any threshold, or below it."""
    ratings = read_numbers(table, column, blanks=True)
    is_unrated = np.isnan(ratings)
    # In a log of events, only some kinds come with a rating.
    are_likes = options.unrated == "like" or (has_events and is_unrated.mean() > 0.2)
    meaning = "likes" if are_likes else "only seen (--unrated like makes them likes)"
    remedy = None if are_likes or options.rating_column else _IF_UNRATED.format(column)
    _note_rows(table, is_unrated, f"unrated row(s) count as {meaning}", remedy)
    mark = scales.unrated_mark(ratings)
    if mark is not None:
        is_marked = ratings == mark
        is_unrated |= is_marked
        doubt = (
            f"{is_marked.sum():,} of {len(ratings):,} ratings are {mark:g}, which often means "
            f'"unrated". They count as {meaning}.'
        )
        if are_likes:
            table.notes.append(doubt)
        else:
            table.warn(doubt)
    return np.where(is_unrated, np.float32(np.inf if are_likes else -np.inf), ratings)
