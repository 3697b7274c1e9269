"""Finds where a table starts in a text file or sheet, and whether it has a header."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from cdlkeras.data.formats.names import is_usual, look_of, plain

_MAX_PREAMBLE = 20
_MAX_NAMES = 300


class Layout(NamedTuple):
    """Where a table starts, and what its columns are called."""

    skipped: int  # rows of titles, remarks and counts above the table
    names: list[str]
    has_header: bool

    def notes(self) -> list[str]:
        """Say what was skipped, for the report."""
        return [f"skipped {self.skipped} row(s) above the table"] if self.skipped else []


def find_layout(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Layout:
    """Judge the first non-blank rows, trimmed. `wanted` are column names that the user gave."""
    asked = {plain(name) for name in wanted if not name.isdecimal()}
    start = _first_row_of_table(rows)
    # Two usual names mark a header even below remarks that are as wide as the table.
    for index, row in enumerate(rows[:_MAX_PREAMBLE]):
        name_count = _count_names(row, rows, asked)
        if name_count >= 2 and not _has_numbers(row):
            return Layout(index, _unique(row), True)
        table_has_begun = index >= start and (name_count or _has_numbers(row[:1]))
        if table_has_begun or index > start + 2:
            break

    first = rows[start]
    below = rows[start + 1 : start + 200]
    starts_with_code = look_of(first[:1]) == look_of([row[0] for row in below]) == "code"
    starts_with_id = starts_with_code or _has_numbers(first[:1])
    if (_count_names(first, rows, asked) and not starts_with_id) or _stands_out(first, below):
        return Layout(start, _unique(first), True)
    return Layout(start, [str(position) for position in range(1, len(first) + 1)], False)


def _first_row_of_table(rows: Sequence[Sequence[str]]) -> int:
    """Find the first row that is no title or remark."""
    width, _ = Counter(map(len, rows[::-1])).most_common(1)[0]
    for index, row in enumerate(rows[:_MAX_PREAMBLE]):
        is_sparse = sum(map(bool, row)) <= 1 or len(row) < width
        # A lone number above a wider table counts its rows.
        starts_like_data = len(row) > 1 and _has_numbers(row[:1])
        if width <= 1 or not is_sparse or starts_like_data:
            return index
    return 0


def _count_names(row: Sequence[str], rows: Sequence[Sequence[str]], asked: set[str]) -> int:
    """Count a row's column names. One does not recur in its column, unless the whole row does."""
    others = [other for other in rows if other != row]
    count = 0
    for index, cell in enumerate(row[:_MAX_NAMES]):
        is_name = is_usual(cell) or plain(cell[:200]) in asked
        if is_name and not any(other[index : index + 1] == [cell] for other in others):
            count += 1
    return count


def _has_numbers(row: Sequence[str]) -> bool:
    return any(cell and look_of([cell]) in ("number", "date") for cell in row[:_MAX_NAMES])


def _stands_out(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Tell whether the first row has only words, and one tops a column of something else."""
    if _has_numbers(first):
        return False
    for index, cell in enumerate(first[:_MAX_NAMES]):
        look = look_of([row[index] for row in below if index < len(row) and row[index]])
        if look_of([cell]) == "text" and look not in ("text", "nothing"):
            return True
    return False


def _unique(header: Sequence[str]) -> list[str]:
    """Name blank columns by position. Repeats gain spaces, and so stay rivals for a role."""
    names: list[str] = []
    for position, cell in enumerate(header, 1):
        name = cell or str(position)
        while name in names:
            name += " "
        names.append(name)
    return names
