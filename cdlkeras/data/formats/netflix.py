"""The Netflix Prize's files: a block of ratings for each movie, and a list of titles."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats.table import Table, text_columns
from cdlkeras.data.formats.textfile import TextFile

_MOVIE = r"^\s*(?P<movie>\d+):\s*$"
_RATING = r"^\s*(?P<user>\d+)\s*,\s*(?P<rating>[^,]+),(?P<date>[^,]+)$"
_TITLE = re.compile(r"(\d+),(\d{4}|NULL),(.*)")
_BYTES_AT_ONCE = 1 << 25


class _Part(NamedTuple):
    """Some ratings of one file, and the line of each."""

    columns: dict[str, pa.Array]
    file_name: str
    lines: np.ndarray


def is_blocks(file: TextFile) -> bool:
    """Tell whether the file starts with a `movie:` line."""
    return bool(re.match(rb"\s*\d+:\s*\n", file.data[:100]))


def read_blocks(name: str, files: Sequence[TextFile]) -> Table:
    """Read `movie:` lines, each followed by `user,rating,date` lines."""
    parts = [part for file in files for part in _parts(file)]
    columns = {
        column: pa.chunked_array([part.columns[column] for part in parts])
        for column in parts[0].columns
    }

    def place(row: int) -> str:
        for part in parts:
            if row < len(part.lines):
                line = f"line {part.lines[row]}"
                return line if part.file_name == name else f"{line} of {part.file_name}"
            row -= len(part.lines)
        raise IndexError(row)

    return Table(name, columns, place)


def _parts(file: TextFile) -> Iterator[_Part]:
    """Read a file a stretch at a time. Each goes on with the last movie of the one before."""
    first_line = 1
    last_movie = None
    for lines in _stretches(file.data):
        headings = pc.extract_regex(lines, _MOVIE)
        ratings = pc.extract_regex(lines, _RATING)
        is_heading = np.array(headings.is_valid())
        is_rating = np.array(ratings.is_valid())
        movies = [last_movie, *headings.drop_null().field("movie").to_pylist()]
        movie_of_line = np.cumsum(is_heading)

        is_blank = np.array(pc.equal(pc.utf8_trim_whitespace(lines), ""))
        has_movie = (movie_of_line > 0) | (last_movie is not None)
        bad_lines = np.flatnonzero(~(is_blank | is_heading | (is_rating & has_movie)))
        if len(bad_lines):
            problem = "expected `movie:`, or `user,rating,date` below such a line."
            raise file.error(first_line + bad_lines[0], problem)

        user, rating, date = ratings.drop_null().flatten()
        movie = pa.array(movies, pa.string()).take(movie_of_line[is_rating])
        columns = {"user_id": user, "movie_id": movie, "rating": rating, "date": date}
        yield _Part(columns, file.name, (first_line + np.flatnonzero(is_rating)).astype(np.int32))
        last_movie = movies[-1]
        first_line += len(lines)


def _stretches(data: bytes) -> Iterator[pa.Array]:
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BYTES_AT_ONCE)
        if end < 0:
            end = len(data)
        yield pc.split_pattern(pa.array([data[start:end].decode()]), "\n").flatten()
        start = end + 1


def is_titles(file: TextFile) -> bool:
    """Recognise `id,year,title` with no quoting, where a title's commas look like columns."""
    matches = [_TITLE.fullmatch(line) for line in file.head() if line.strip()]
    titles = [match[3] for match in matches if match and re.match(r".*[^\W\d]{2}", match[3])]
    counts = {title.count(",") for title in titles}
    return all(matches) and len(counts) > 1 and not any(title[0] == '"' for title in titles)


def read_titles(file: TextFile) -> Table:
    """Read `id,year,title` lines."""
    numbers = []
    rows = []
    for number, line in enumerate(file.lines(), 1):
        match = _TITLE.fullmatch(line)
        if match:
            numbers.append(number)
            rows.append(match.groups())
        elif line.strip():
            raise file.error(number, "expected `id,year,title`, like the lines above.")
    columns = dict(zip(("movie_id", "year", "title"), text_columns(rows, 3), strict=True))
    return Table(file.name, columns, lambda row: f"line {numbers[row]}")
