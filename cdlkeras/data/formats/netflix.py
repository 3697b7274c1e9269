"""The Netflix Prize's files: a block of ratings for each movie, and a list of titles."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats.table import Table, text_columns
from cdlkeras.data.formats.textfile import TextFile

_MOVIE = r"^\s*(?P<movie>\d+):\s*$"
_RATING = r"^\s*(?P<user>\d+)\s*,\s*(?P<rating>[^,]+),(?P<date>[^,]+)$"
_TITLE = re.compile(r"(\d+),(\d{4}|NULL),(.*)")
_BYTES_AT_ONCE = 1 << 25


def is_blocks(file: TextFile) -> bool:
    return bool(re.match(rb"\s*\d+:\s*\n", file.data[:100]))


def read_blocks(name: str, files: Sequence[TextFile]) -> Table:
    """Read `movie:` lines, each followed by `user,rating,date` lines."""
    parts = [part for file in files for part in _parts(file)]
    names = ("user_id", "movie_id", "rating", "date")
    columns = {n: pa.chunked_array([part[i] for part, *_ in parts]) for i, n in enumerate(names)}

    def place(row: int) -> str:
        for _, source, lines in parts:
            if row < len(lines):
                return f"line {lines[row]}" + (f" of {source}" if source != name else "")
            row -= len(lines)
        raise IndexError(row)

    return Table(name, columns, place)


def _parts(file: TextFile) -> list[tuple[list[pa.Array], str, np.ndarray]]:
    parts, start, first_line, movies = [], 0, 1, [None]
    while start < len(file.data):
        end = file.data.find(b"\n", start + _BYTES_AT_ONCE)
        end = len(file.data) if end < 0 else end
        lines = pc.split_pattern(pa.array([file.data[start:end].decode()]), "\n").flatten()
        headings, ratings = (pc.extract_regex(lines, pattern) for pattern in (_MOVIE, _RATING))
        is_heading, is_rating = (np.array(found.is_valid()) for found in (headings, ratings))
        owners = np.cumsum(is_heading)
        filled = np.array(pc.not_equal(pc.utf8_trim_whitespace(lines), ""))
        orphans = (owners == 0) & (movies[-1] is None)
        if len(bad := np.flatnonzero(filled & ~is_heading & (~is_rating | orphans))):
            raise file.error(
                first_line + bad[0], "expected `movie:`, or `user,rating,date` below such a line."
            )
        movies = [movies[-1], *headings.drop_null().field("movie").to_pylist()]
        user, rating, date = ratings.drop_null().flatten()
        movie = pa.array(movies, pa.string()).take(owners[is_rating])
        numbers = (first_line + np.flatnonzero(is_rating)).astype(np.int32)
        parts.append(([user, movie, rating, date], file.name, numbers))
        start, first_line = end + 1, first_line + len(lines)
    return parts


def is_titles(file: TextFile) -> bool:
    """`id,year,title` with no quoting, so that a title's commas would look like more columns."""
    found = [_TITLE.fullmatch(line) for line in file.head() if line.strip()]
    titles = [match[3] for match in found if match and re.match(r".*[^\W\d]{2}", match[3])]
    counts = {title.count(",") for title in titles}
    return all(found) and len(counts) > 1 and not any(title[0] == '"' for title in titles)


def read_titles(file: TextFile) -> Table:
    numbers, rows = [], []
    for number, line in enumerate(file.lines(), 1):
        if match := _TITLE.fullmatch(line):
            numbers.append(number)
            rows.append(match.groups())
        elif line.strip():
            raise file.error(number, "expected `id,year,title`, like the lines above.")
    columns = dict(zip(("movie_id", "year", "title"), text_columns(rows, 3), strict=True))
    return Table(file.name, columns, lambda row: f"line {numbers[row]}")
