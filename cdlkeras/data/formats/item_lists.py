"""Lines of a user's id and then their items, as research sets come."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile

_ID = re.compile(r"(?=\D*\d)\w[\w-]*", re.ASCII)
_SEPARATORS = (" ", "\t", ",")
_LINES_TO_JUDGE = 300
_LEAST_EVEN_WIDTH = 5
_LEAST_ITEMS = 20


def _fields(line: str, separator: str) -> list[str]:
    user, *items = [field.strip() for field in line.split(separator) if field.strip()]
    return [user.removesuffix(":"), *items]


def separator_of(file: TextFile) -> str | None:
    """Find what sets the ids apart, if the file is such a list, and not a table of numbers."""
    lines = [line for line in file.head()[:_LINES_TO_JUDGE] if line.strip(" \t,")]
    for separator in _SEPARATORS:
        rows = [_fields(line, separator) for line in lines]
        if len(rows) < 3 or not all(_ID.fullmatch(field) for row in rows for field in row):
            continue
        has_a_line_a_user = len({row[0] for row in rows}) == len(rows)
        if has_a_line_a_user and (_are_ragged(rows) or _are_all_of_one_kind(rows)):
            return separator
    return None


def _are_ragged(rows: list[list[str]]) -> bool:
    """Tell lists of any length from a table with a few broken rows."""
    widths = Counter(map(len, rows))
    return max(widths) > 3 and max(widths.values()) <= 0.8 * len(rows)


def _are_all_of_one_kind(rows: list[list[str]]) -> bool:
    """Tell whether the later fields hold the same ids, which a table's columns do not."""
    if min(map(len, rows)) < _LEAST_EVEN_WIDTH:
        return False
    columns = [set(column) for column in zip(*rows, strict=False)][1:]
    holders = Counter(value for column in columns for value in column)
    shares = [np.mean([holders[value] > 1 for value in column]) for column in columns]
    repeats_none = np.mean([len(set(row[1:])) == len(row) - 1 for row in rows]) > 0.5
    return bool(len(holders) > _LEAST_ITEMS and min(shares) > 0.3 and repeats_none)


def read(file: TextFile, separator: str) -> Table:
    """Make a table with a row for each user and item."""
    users = []
    items = []
    lengths = []
    without_items = 0
    for line in file.lines():
        user, *liked = _fields(line, separator) if line.strip(" \t,") else [""]
        users.append(user)
        items += liked
        lengths.append(len(liked))
        without_items += bool(user and not liked)
    lines = np.repeat(np.arange(len(users)), lengths)
    columns = {"1": pa.chunked_array([users]).take(lines), "2": pa.chunked_array([items])}
    notes = ["each line is a user and then their items; if those are oldest first, give --ordered"]
    if without_items:
        notes.append(f"left out {without_items:,} user(s) with no item")
    return Table(file.name, columns, lambda row: f"line {lines[row] + 1}", False, notes)
