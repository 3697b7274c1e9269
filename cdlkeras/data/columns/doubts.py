"""Checks that what was read looks like users and items. Each doubt names a flag that settles it."""

import numpy as np

from cdlkeras.data.columns.evidence import MOST_COLUMNS, may_be_people, share_that_varies
from cdlkeras.data.columns.joins import references_to
from cdlkeras.data.columns.roles import PairColumns
from cdlkeras.data.columns.values import IdColumn
from cdlkeras.data.formats.names import is_blank, name_fit, plain
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import ReadOptions

_NOBODY = ("0", "-1", "guest", "anonymous", "unknown")
_HANDFUL = 20
_CROWD = 50
_LARGE_SHARE = 0.2
_ROWS_TO_LOOK_AT = 1_000_000
_SMALL_NUMBER_DIGITS = 5


def crowd_under_one_id(users: IdColumn) -> str | None:
    """Find a user with so many more rows than the rest that the id seems to stand for many."""
    counts = np.bincount(users.codes[:_ROWS_TO_LOOK_AT])
    busiest = users.ids[int(counts.argmax())]
    if len(counts) < 2:
        return None
    next_most = max(np.sort(counts)[-2], 10)
    has_large_share = counts.max() >= _LARGE_SHARE * counts.sum()
    names_nobody = is_blank(busiest) or busiest.casefold() in _NOBODY
    times_as_many = 2 if names_nobody and has_large_share else 5
    stands_out = counts.max() > times_as_many * next_most
    return busiest if stands_out and (has_large_share or names_nobody) else None


def doubt_the_columns(
    table: Table, roles: PairColumns, users: IdColumn, options: ReadOptions
) -> None:
    """Warn of each sign that the user or the item is in another column."""
    unused = [name for name in table.columns if name not in (*roles, *table.nested)]
    unused = [name for name in unused[:MOST_COLUMNS] if name.isprintable()]
    crowd = crowd_under_one_id(users)
    if crowd is not None:
        share = np.mean(users.codes == users.ids.index(crowd))
        table.warn(
            f"the user {crowd!r} has far more rows than any other, {share:.0%} of all. If that "
            f"stands for all guests, or for the shop itself, give --not-users {crowd!r}."
        )
    if options.user_column is None and len(users.ids) <= _HANDFUL:
        _doubt_a_handful(table, roles, len(users.ids), unused)
    if options.item_column is None and table.has_header:
        _doubt_the_item(table, roles.item, unused)


def _doubt_a_handful(table: Table, roles: PairColumns, user_count: int, unused: list[str]) -> None:
    for name in unused:
        count = len(table.distinct(name, _ROWS_TO_LOOK_AT)[0])
        is_a_crowd = count >= max(_CROWD, 10 * user_count) and may_be_people(table, name)
        if is_a_crowd and share_that_varies(table, name, roles.item) > 0:
            table.warn(
                f"{roles.user!r} gives only {user_count} user(s), while {name!r} has {count:,} "
                f"values. If those are the users, give --user-column {name!r}; if not, "
                f"--user-column {roles.user!r}."
            )
            return


def _doubt_the_item(table: Table, item: str, unused: list[str]) -> None:
    for name in unused:
        if name_fit("item", name) < 1 or name_fit("item", item) >= 0.7:
            continue
        names_the_same = not (
            share_that_varies(table, name, item) > 0 or share_that_varies(table, item, name) > 0
        )
        if not names_the_same:
            table.warn(
                f"the item is read from {item!r}, and {name!r} is passed over. If that holds the "
                f"items, give --item-column {name!r}; if not, --item-column {item!r}."
            )
            return


def are_small_numbers(ids: list[str]) -> bool:
    """Tell whether ids would match any other column that counts from 0 or 1."""
    return all(one.isdecimal() and len(one) <= _SMALL_NUMBER_DIGITS for one in ids[:1000])


def doubt_the_match(table: Table, item: str, ids: list[str], items: Table, id_column: str) -> None:
    """Warn if nothing but small numbers says that a column holds the item table's ids."""
    is_named_so = name_fit("item", item) > 0 or plain(item) in references_to(items.name)
    has_same_name = plain(item) in (plain(id_column), "ref", "code") and plain(item) != "id"
    if table.has_header and not (is_named_so or has_same_name) and are_small_numbers(ids):
        table.warn(
            f"{item!r} is read as the item only because its small numbers are among those of "
            f"{id_column!r} in {items.name}. If that is right, give --item-column {item!r}."
        )
