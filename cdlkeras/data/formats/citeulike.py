"""The CiteULike files: a line an entry, led by its length. Ids are 0-based line numbers."""

import math
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.bags import MAX_VOCABULARY
from cdlkeras.data.content import Content
from cdlkeras.data.formats.item_lists import separator_of
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.errors import CDLError

MAX_ID = 100_000_000
_ID_LINE = re.compile(r"\d+(\s+-?\d+)*", re.ASCII)
_BAG_LINE = re.compile(r"\d+(\s+-?\d+:\S+)+", re.ASCII)


def is_bag(file: TextFile) -> bool:
    """Tell whether lines are a count and that many `word:n`."""
    return any(_BAG_LINE.fullmatch(line.strip()) for line in file.head()[:100])


def is_id_lists(file: TextFile) -> bool:
    """Tell whether lines are a count and that many ids, and not a table of numbers."""
    lines = [line.strip() for line in file.head() if line.strip()]
    fields = [line.split() for line in lines if _ID_LINE.fullmatch(line)]
    counted = sum(line[0] == str(len(line) - 1) for line in fields)
    ragged = len({len(line) for line in fields}) > 1
    if file.suffix == ".dat" and any(" " in line for line in lines):
        # Lines that start with a user's id, and not with a count, are another format.
        starts_with_users = 2 * counted < len(lines) and separator_of(file) is not None
        return 2 * len(fields) >= len(lines) and (ragged or counted > 0) and not starts_with_users
    return counted > 0.9 * len(lines)


def read_id_lists(file: TextFile, limit: int = MAX_ID, of: str = "item") -> sp.coo_array:
    """Read `count id id ...` lines, in order and with repeats, as `[lines, largest id + 1]`."""
    ids: list[int] = []
    lengths = []
    for number, fields in _entries(file):
        ids.extend(_index(file, number, field, limit, of) for field in fields)
        lengths.append(len(fields))
    return _matrix(np.ones(len(ids)), ids, lengths, max(ids, default=-1) + 1)


def read_bag(file: TextFile, vocabulary: list[str] | None) -> Content:
    """Read `count word:n word:n ...` lines."""
    limit = MAX_VOCABULARY if vocabulary is None else len(vocabulary)
    words = []
    counts = []
    lengths = []
    for number, fields in _entries(file):
        for field in fields:
            word, _, written = field.partition(":")
            try:
                count = float(written)
            except ValueError:
                count = math.nan
            if not 0 < count < 1e30:
                raise file.error(number, f"{field[:40]!r} is not word:count with a count above 0.")
            words.append(_index(file, number, word, limit, "word"))
            counts.append(count)
        lengths.append(len(fields))
    width = max(words, default=-1) + 1 if vocabulary is None else len(vocabulary)
    return Content.from_bag(_matrix(np.array(counts), words, lengths, width), vocabulary)


def read_names(file: TextFile) -> list[str]:
    """Read a file with one name a line, such as a vocabulary."""
    names = [line.strip() for line in file.lines()]
    if len(names) > MAX_VOCABULARY:
        raise CDLError(f"{file.name} has over {MAX_VOCABULARY:,} entries. Keep the most frequent.")
    return names


def _entries(file: TextFile) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and entries, which must be as many as it says."""
    for number, line in enumerate(file.lines(), 1):
        if not line.strip():
            raise file.error(
                number, "the line is blank, but ids are line numbers. Remove it, or write 0."
            )
        count, *fields = line.split()
        if count != str(len(fields)):
            raise file.error(
                number,
                f"the line starts with {count[:40]!r} but holds {len(fields)} entries. "
                "It must start with their number.",
            )
        yield number, fields


def _index(file: TextFile, number: int, field: str, limit: int, of: str) -> int:
    if field.isascii() and field.isdigit() and len(field) < 19 and int(field) < limit:
        return int(field)
    raise file.error(
        number,
        f"the {of} id {field[:40]!r} is not a whole number from 0 to {limit - 1:,}. "
        "Check that ids start at 0 and that the files belong together.",
    )


def _matrix(values: np.ndarray, columns: list[int], lengths: list[int], width: int) -> sp.coo_array:
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return sp.coo_array((values, (rows, np.array(columns, np.int32))), shape=(len(lengths), width))
