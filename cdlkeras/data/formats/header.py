"""Finds where a table starts in a text file or sheet, and whether it has a header."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from cdlkeras.data.formats.names import is_usual, look_of, plain

_MAX_PREAMBLE = 20
_MAX_NAMES = 300


class Layout(NamedTuple):
    skipped: int  # rows of titles, remarks and counts above the table
    names: list[str]
    has_header: bool

    def notes(self) -> list[str]:
        return [f"skipped {self.skipped} row(s) above the table"] if self.skipped else []


def find_layout(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Layout:
    """From the first non-blank rows, trimmed. `wanted` are column names that the user gave."""
    asked = {plain(name) for name in wanted if not name.isdecimal()}
    width = Counter(map(len, rows[::-1])).most_common(1)[0][0]

    def names_in(row: Sequence[str]) -> int:
        """A name does not come again in its own column, unless the whole header does."""
        others = [other for other in rows if other != row]
        return sum(
            (is_usual(cell) or plain(cell[:200]) in asked)
            and not any(other[index : index + 1] == [cell] for other in others)
            for index, cell in enumerate(row[:_MAX_NAMES])
        )

    def is_remark(row: Sequence[str]) -> bool:
        sparse = sum(map(bool, row)) <= 1 or len(row) < width
        # A lone number above a wider table counts its rows.
        return width > 1 and sparse and (len(row) == 1 or not _numbers_in(row[:1]))

    top = rows[:_MAX_PREAMBLE]
    start = next((index for index, row in enumerate(top) if not is_remark(row)), 0)
    # Two usual names mark a header even below remarks that are as wide as the table.
    for index, row in enumerate(top):
        if names_in(row) >= 2 and not _numbers_in(row):
            return Layout(index, _unique(row), True)
        if (
            (index >= start and _numbers_in(row[:1]))
            or (index >= start and names_in(row))
            or index > start + 2
        ):
            break
    first, below = rows[start], rows[start + 1 : start + 200]
    starts_with_id = _numbers_in(first[:1]) or (
        look_of(first[:1]) == look_of([row[0] for row in below]) == "code"
    )
    if (names_in(first) and not starts_with_id) or _stands_out(first, below):
        return Layout(start, _unique(first), True)
    return Layout(start, [str(n) for n in range(1, len(first) + 1)], False)


def _numbers_in(row: Sequence[str]) -> bool:
    return any(cell and look_of([cell]) in ("number", "date") for cell in row[:_MAX_NAMES])


def _stands_out(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has only words, and one of them tops a column of something else."""
    if _numbers_in(first):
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
