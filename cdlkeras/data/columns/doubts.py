"""Checks that what was read looks like users and items. Each doubt names a flag that settles it."""

import numpy as np

from cdlkeras.data.columns.evidence import (
    MOST_COLUMNS,
    filled_share,
    may_be_people,
    share_that_varies,
)
from cdlkeras.data.columns.joins import references_to
from cdlkeras.data.columns.roles import PairColumns
from cdlkeras.data.columns.values import IdColumn
from cdlkeras.data.formats.names import is_blank, look_of, name_fit, plain
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import ReadOptions

_NOBODY = ("0", "-1", "guest", "anonymous", "unknown")
_HANDFUL = 50
_MOST_CROWDS = 3  # ids that each stand for many, such as "WALKIN" and "ONLINE"
_CROWD = 50
_LARGE_SHARE = 0.2
_FEW_ROWS = 0.5
_ROWS_TO_LOOK_AT = 1_000_000
_SMALL_NUMBER_DIGITS = 5


def crowds_under_one_id(users: IdColumn) -> list[str]:
    """Find the users with so many more rows than the rest that each id seems to stand for many."""
    counts = np.bincount(users.codes[:_ROWS_TO_LOOK_AT])
    busiest = np.argsort(-counts, kind="stable")[: _MOST_CROWDS + 1].tolist()
    # The crowds are the busiest few, down to the last that towers over the user after it.
    for size in range(len(busiest) - 1, 0, -1):
        ids = [users.ids[code] for code in busiest[:size]]
        has_large_share = counts[busiest[:size]].sum() >= _LARGE_SHARE * counts.sum()
        name_nobody = all(is_blank(one) or one.casefold() in _NOBODY for one in ids)
        times_as_many = 2 if name_nobody else 5
        stands_out = counts[busiest[size - 1]] > times_as_many * max(counts[busiest[size]], 10)
        if stands_out and (has_large_share or name_nobody):
            return ids
    return []


def doubt_the_columns(
    table: Table, roles: PairColumns, users: IdColumn, options: ReadOptions
) -> None:
    """Warn of each sign that the user or the item is in another column."""
    unused = [name for name in table.columns if name not in (*roles, *table.nested)]
    unused = [name for name in unused[:MOST_COLUMNS] if name.isprintable()]
    crowds = crowds_under_one_id(users)
    if crowds:
        share = np.isin(users.codes, [users.ids.index(crowd) for crowd in crowds]).mean()
        table.warn(
            f"the user {' or '.join(map(repr, crowds))} has far more rows than any other, "
            f"{share:.0%} of all. If that stands for all guests, or for the shop itself, give "
            f"--not-users {' '.join(map(repr, crowds))}."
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


def doubt_later_dates(table: Table, roles: PairColumns, statuses: list[str]) -> None:
    """Warn of an unused date that only some rows have, such as that of a withdrawal."""
    for name in list(table.columns)[:MOST_COLUMNS]:
        if name in (*roles, *statuses, *table.nested) or not name.isprintable():
            continue
        share = filled_share(table, name)
        if not (0 < share < _FEW_ROWS and look_of(table.sample(name)) == "date"):
            continue
        # A birthday belongs to the user, and the day of a recall to the item.
        if all(share_that_varies(table, name, column) != 0 for column in (roles.user, roles.item)):
            table.warn(
                f"{name!r} has a date in only {share:.0%} of the rows. If those were withdrawn or "
                f"sent back, give --status-column {name!r}; if not, --status-column none."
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
