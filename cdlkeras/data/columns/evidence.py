"""Scores each column as the user or the item, by its name and by its values."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.formats.names import (
    is_blank,
    look_of,
    name_fit,
    named_as_id,
    named_as_measure,
    words_of,
)
from cdlkeras.data.formats.table import Table
from cdlkeras.errors import CDLError, examples

Scores = dict[str, float]  # by column. About 1 for a plain name, and 0 for no candidate.

MOST_COLUMNS = 300
_ROWS_TO_COMPARE = 200_000
_ROWS_TO_REPEAT = 100
_CLOSE = 0.12  # a rival within this of the best score gets a warning
_FIT_OF_AN_ADDRESS = 0.55
_MOST_STAFF = 30
_CROWD = 20  # times as many as the staff
_AMOUNT = re.compile(r"\b(price|cost|total|amount|discount|tax|year|age|position|rank|index)s?$")
_OF_A_VARIANT = re.compile(r"\b(sku|ean|upc|barcode)$")
_OCCASION = re.compile(
    r"^(order|cart|basket|invoice|transaction|review|event|row|line)? ?(id|no|number)?$"
)


def chosen(table: Table, role: str, scores: Scores, flag: str | None = None) -> str | None:
    """Pick the best candidate. A close rival that would be read differently is named."""
    ranked = sorted(scores, key=lambda name: -scores[name])
    if not ranked or scores[ranked[0]] <= 0:
        return None
    best = ranked[0]
    advice = f"--{flag or role}-column"
    close_rivals = [name for name in ranked[1:] if scores[name] > max(scores[best] - _CLOSE, 0)]
    for rival in close_rivals:
        if share_that_varies(table, best, rival) == share_that_varies(table, rival, best) == 0:
            continue  # they name the same things
        if scores[rival] == scores[best]:
            raise CDLError(
                f"{table.name}: the {role} could be in {best!r} or {rival!r}. "
                f"Choose one with {advice}."
            )
        table.warn(
            f"the {role} is read from {best!r}, but could be in {rival!r}. Say which with {advice}."
        )
        break
    return best


def missing(table: Table, role: str, flag: str | None = None) -> CDLError:
    """Make the error for a role that no column has."""
    if len(table.columns) == 1 and table.place(0).startswith("line"):
        (column,) = table.columns
        return CDLError(
            f"{table.name} reads as one column, such as {examples(table.sample(column), 1)}. "
            "If a character splits its fields, name that with --delimiter."
        )
    message = (
        f"{table.name}: cannot tell which column holds the {role}. The columns are "
        f"{examples(table.columns, 20)}. Name it with --{flag or role}-column."
    )
    if role in ("user", "item"):
        message += (
            " If another table has it, give the folder or file that holds both, to be joined."
        )
    return CDLError(message)


def share_that_varies(table: Table, column: str, within: str) -> float:
    """Measure, of the values of `within` on several rows, the share whose `column` differs.

    It is NaN if no value comes twice.
    """
    groups = table.distinct(within, _ROWS_TO_COMPARE)[1].astype(np.int64)
    values = table.distinct(column, _ROWS_TO_COMPARE)[1].astype(np.int64)
    has_several_rows = np.bincount(groups) > 1
    if not has_several_rows.any():
        return np.nan
    distinct_pairs = np.unique(groups << 32 | values)
    values_in_group = np.bincount(distinct_pairs >> 32)
    return float(np.mean(values_in_group[has_several_rows] > 1))


def _follows(table: Table, column: str, other: str) -> bool:
    """Tell whether `other` decides `column`."""
    return not share_that_varies(table, column, other) > 0


def filled_share(table: Table, column: str) -> float:
    """Measure the share of a column's cells that hold a value."""
    return float(np.mean([not is_blank(cell) for cell in table.sample(column, blanks=True)]))


def _holds_dates(table: Table, column: str) -> bool:
    return look_of(table.sample(column)) == "date"


def _by_name(table: Table, role: str, free: Sequence[str]) -> Scores:
    """Score columns by their names; without a header, by their places. A date is never an id."""
    flat = [name for name in free[:MOST_COLUMNS] if name not in table.nested]
    if not table.has_header:
        flat = [name for name in flat if not _holds_dates(table, name)]
        return {name: 1 if name == flat[0] else 0.1 for name in flat}
    fits = {name: name_fit(role, name) for name in flat}
    return {name: fit for name, fit in fits.items() if fit and not _holds_dates(table, name)}


class _UserColumn(NamedTuple):
    """What is known of one column that may hold the user."""

    name: str
    fit: float  # of its name
    distinct: int
    filled: float


def _holds_names(table: Table, column: str) -> bool:
    """Tell whether a column holds people's names, which two people may share."""
    cells = table.sample(column)
    are_words = look_of(cells) == "text" and 2 * sum(" " in cell for cell in cells) > len(cells)
    return are_words or bool(re.search(r"(?<!user )\bname$", words_of(column)))


def _addresses_beside(table: Table, free: Sequence[str], names: str) -> list[str]:
    """Find the columns of e-mail addresses that belong to the people in a column of `names`."""
    return [
        column
        for column in free[:MOST_COLUMNS]
        if look_of(table.sample(column)) == "mail" and _follows(table, names, column)
    ]


def user_scores(table: Table, free: Sequence[str]) -> Scores:
    """Score the columns so that the most lasting id that is mostly filled in comes first."""
    fits = _by_name(table, "user", free)
    of_names = [name for name in fits if table.has_header and _holds_names(table, name)]
    if of_names:
        fits = dict.fromkeys(_addresses_beside(table, free, of_names[0]), _FIT_OF_AN_ADDRESS) | fits
    if len(fits) < 2 or not table.has_header:
        return fits
    columns = [
        _UserColumn(
            name,
            fit,
            distinct=len(table.distinct(name, _ROWS_TO_COMPARE)[0]),
            filled=filled_share(table, name),
        )
        for name, fit in fits.items()
    ]
    occasions = [name for name in free[:MOST_COLUMNS] if _OCCASION.match(words_of(name))]
    most_distinct = max(column.distinct for column in columns)
    has_addresses = any(
        column.filled > 0.9 and look_of(table.sample(column.name)) == "mail" for column in columns
    )

    scores = {}
    for column in columns:
        bonus = 0.01 if words_of(column.name).endswith("id") else 0.0
        if any(_outlasts(table, column, rival, occasions) for rival in columns):
            bonus += 0.35
        score = column.fit + bonus
        if _is_staff(column, columns) or (has_addresses and column.name in of_names):
            score *= 0.5
        is_the_shops_own = column.distinct == 1 and most_distinct > 1
        if column.filled < 0.5 or is_the_shops_own:
            score *= 0.3
        scores[column.name] = score
    return scores


def _outlasts(
    table: Table, column: _UserColumn, rival: _UserColumn, occasions: Sequence[str]
) -> bool:
    """Tell whether a column names the people for whom a better-named rival has several ids."""
    is_contender = 0.8 <= column.fit < rival.fit and column.filled >= rival.filled
    if not is_contender or column.distinct >= rival.distinct:
        return False
    if not _follows(table, column.name, rival.name):
        return False
    # Far fewer values than the rival's are groups, unless the rival lasts for one order only.
    has_nearly_as_many = column.distinct >= rival.distinct / 2
    return has_nearly_as_many or any(_follows(table, name, rival.name) for name in occasions)


def _is_staff(column: _UserColumn, all_columns: Sequence[_UserColumn]) -> bool:
    """Tell whether a column is a handful beside a crowd. Some systems call their staff users."""
    return column.distinct <= _MOST_STAFF and any(
        other.fit > 0.5 and other.distinct > _CROWD * column.distinct for other in all_columns
    )


def may_be_people(table: Table, name: str) -> bool:
    """Tell whether a column that is not named for users could hold them: its values come again."""
    other_roles = ("item", "order", "time", "count", "rating", "span", "status", "event")
    if name in table.nested or any(name_fit(role, name) for role in other_roles):
        return False
    cells = table.sample(name)
    look = look_of(cells)
    are_amounts = look == "number" and not all(cell.isdecimal() for cell in cells)
    if named_as_measure(name) or are_amounts or look in ("date", "link", "nothing"):
        return False
    values, codes = table.distinct(name, _ROWS_TO_COMPARE)
    return 1 < len(values) < len(codes)


def only_other_id(table: Table, free: Sequence[str], known: str) -> str | None:
    """Find the user or the item by elimination: the one id that does not go with the `known`."""
    names = [name for name in free[:MOST_COLUMNS] if name != known and may_be_people(table, name)]
    names = [name for name in names if share_that_varies(table, name, known) != 0]
    plain_ids = [
        name for name in names if named_as_id(name) or look_of(table.sample(name)) == "mail"
    ]
    ids = plain_ids or [name for name in names if _holds_many_codes(table, name)]
    return ids[0] if len(ids) == 1 else None


def _holds_many_codes(table: Table, name: str) -> bool:
    cells = table.sample(name)
    return look_of(cells) in ("code", "number") and len(set(cells)) > _MOST_STAFF


def item_scores(table: Table, free: Sequence[str], items: Collection[str]) -> Scores:
    """Score the columns by name, and above all by how well their values match the `items`."""
    scores = _by_name(table, "item", free)
    if len(scores) > 1 and table.has_header:
        for name in scores:
            if _OF_A_VARIANT.search(words_of(name)):
                scores[name] -= 0.02
            if filled_share(table, name) < 0.5 or _numbers_rows(table, name):
                scores[name] *= 0.5
    if items:
        for name in free[:MOST_COLUMNS]:
            name_score = scores.get(name, 0)
            share = _matching_share(table, name, items, is_well_named=name_score >= 0.3)
            if share > 0.2 or name in scores:
                scores[name] = name_score + 1.5 * share

    flat = [name for name in free if name not in table.nested]
    if not scores and len(flat) == 1 and not _holds_dates(table, flat[0]):
        return {flat[0]: 0.1}
    return scores


def _matching_share(table: Table, name: str, items: Collection[str], is_well_named: bool) -> float:
    """Measure the share of a column's cells that are known items, less what chance explains."""
    cells = [] if name in table.nested else table.sample(name)
    matching = [cell for cell in cells if clean_id(cell) in items]
    if not matching:
        return 0
    share = len(matching) / len(cells) * filled_share(table, name)
    if is_well_named:
        return share
    # Any small numbers match ids that count from 1, but only ids are as varied as those.
    variety = len(set(matching)) / min(len(items), len(cells) / 2)
    return share * (min(3 * variety, 1) * _may_be_ids(table, name))


def _numbers_rows(table: Table, name: str) -> bool:
    """Tell whether a column is the row's own id, or its place in an order: 1, 2, 3, 1, 2, 1."""
    values, codes = table.distinct(name, _ROWS_TO_COMPARE)
    never_repeats = len(values) == len(codes) >= _ROWS_TO_REPEAT
    counts_up = np.all((codes[1:] == codes[:-1] + 1) | (codes[1:] == 0))
    restarts = str(values[0]) in ("0", "1") and np.sum(codes == 0) > 5
    return bool(never_repeats or (counts_up and restarts))


def _may_be_ids(table: Table, name: str) -> float:
    """Judge from 0 to 1 whether a column that is not named for items could still hold them."""
    words = words_of(name.rpartition(".")[2])
    other_roles = ("user", "time", "count", "rating", "span")
    if _AMOUNT.search(words) or any(name_fit(role, name) for role in other_roles):
        return 0
    if table.has_header and _numbers_rows(table, name):
        return 0
    if table.has_header and _OCCASION.match(words):
        if words != "id":
            return 0
        # A plain "id" is mostly the row's own, though less often inside an object.
        return 0.5 if "." in name else 0.25
    return 0 if _holds_dates(table, name) else 1
