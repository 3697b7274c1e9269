"""Results go to standard output, as CSV or a table; everything else to standard error."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any, TextIO

from cdlkeras.files import as_cell_text, replacing

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return _CONTROLS.sub(" ", text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def write_rows(header: Sequence[str], rows: Iterable[Sequence[Any]], path: str | None) -> None:
    if path is not None:
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            _write_csv(header, rows, file)
    elif sys.stdout.isatty():
        show_table(header, rows)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        _write_csv(header, rows, sys.stdout)


def _write_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], file: TextIO) -> None:
    """Titles are kept from becoming formulas. Ids are not touched, so that they read back."""
    plain = csv.writer(file, lineterminator="\n")
    # With that terminator, a bare carriage return in an id would go unquoted.
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(header)
    title = header.index("title") if "title" in header else None
    ids = [index for index, name in enumerate(header) if name.endswith("_id")]
    for row in rows:
        cells = [f"{cell:.8g}" if type(cell) is float else cell for cell in row]
        if title is not None and cells[title]:
            cells[title] = as_cell_text(cells[title])
        (quoted if "\r" in cells[ids[0]] + cells[ids[-1]] else plain).writerow(cells)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns are as wide as the first rows need, so that a long table streams."""
    lines = (
        [f"{cell:.4f}" if isinstance(cell, float) else " ".join(str(cell).split()) for cell in row]
        for row in chain([header], rows)
    )
    first = list(islice(lines, 200))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for cells in chain(first, lines):
        show("  ".join(c.ljust(width) for c, width in zip(cells, widths, strict=True)).rstrip())
