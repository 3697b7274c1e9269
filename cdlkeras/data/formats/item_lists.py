"""Lines of a user's id and then their items, as research sets come."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile

_ID = re.compile(r"(?=\D*\d)\w[\w-]*", re.ASCII)
_WORD = re.compile(r"\w[\w-]*")
# The last has one mark after the user, and another between the items.
_SEPARATORS = (" ", "\t", ",", "[ \t,;|]")
_LINES_TO_JUDGE = 300
_LEAST_EVEN_WIDTH = 5
_LEAST_ITEMS = 20


def _fields(line: str, separator: str) -> list[str]:
    fields = [field.strip() for field in re.split(separator, line)]
    user, *items = list(filter(None, fields)) or [""]
    return [user.removesuffix(":"), *items]


def separator_of(file: TextFile) -> str | None:
    """Find what sets the ids apart, if the file is such a list, and not a table of numbers."""
    lines = [line for line in file.head()[:_LINES_TO_JUDGE] if line.strip(" \t,")]
    for separator in _SEPARATORS:
        rows = [_fields(line, separator) for line in lines]
        if len(rows) < 3 or not _are_ids(rows, may_be_words=separator == " "):
            continue
        has_a_line_a_user = len({row[0] for row in rows}) == len(rows)
        if has_a_line_a_user and (_are_ragged(rows) or _are_all_of_one_kind(rows)):
            return separator
    return None


def _are_ids(rows: list[list[str]], may_be_words: bool) -> bool:
    """Tell whether each field has a digit; or is a word, which no line repeats as prose would."""
    fields = [field for row in rows for field in row]
    if all(map(_ID.fullmatch, fields)):
        return True
    repeats_none = all(len(set(row)) == len(row) for row in rows)
    are_shared = 2 * len({item for row in rows for item in row[1:]}) < len(fields) - len(rows)
    return may_be_words and repeats_none and are_shared and all(map(_WORD.fullmatch, fields))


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
        user, *liked = _fields(line, separator)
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
