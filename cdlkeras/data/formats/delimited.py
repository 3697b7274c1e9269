"""CSV and its relatives. pyarrow reads tidy files; the csv module reads the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cdlkeras.data.formats.header import Layout, find_layout
from cdlkeras.data.formats.names import is_usual
from cdlkeras.data.formats.table import Table, left_out, owned, text_columns
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES, TextFile
from cdlkeras.data.options import ReadOptions

_DOUBLE_COLON = "\x1f"  # stands in for a delimiter of several bytes, such as MovieLens's
_DELIMITERS = ("\t", ",", ";", "|", "^", "~", "\x01", " ")
_HEAD_ROWS = 300


@dataclass(frozen=True)
class _Dialect:
    """A file, and how its lines are split into cells."""

    file: TextFile
    delimiter: str
    quoted: bool = True

    def records(self, strict: bool = False) -> Iterator[tuple[int, int, list[str]]]:
        """Yield the first line, the last line and the cells of every record that is not blank."""
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        reader = csv.reader(
            io.TextIOWrapper(io.BytesIO(self.file.data), "utf-8", newline=""),
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=strict,
        )
        last = 0
        while True:
            try:
                cells = [cell.strip() for cell in next(reader)]
            except StopIteration:
                return
            except csv.Error as error:
                # Text after a closing quote on the same line swallows nothing.
                if reader.line_num == last + 1 and "expected after" in str(error):
                    cells = []
                else:
                    raise self.file.error(
                        last + 1,
                        'a quote (") opens here and is not closed. Close it, or double it.',
                    ) from None
            if any(cells):
                yield last + 1, reader.line_num, cells
            last = reader.line_num

    def has_runaway_quote(self) -> bool:
        """Tell whether a quote opens and is never closed."""
        try:
            self.require_closed_quotes()
        except ValueError:
            return True
        return False

    def require_closed_quotes(self) -> None:
        """Raise an error that names the line where such a quote opens."""
        for _ in self.records(strict=True):
            pass


def read_delimited(file: TextFile, options: ReadOptions) -> Table:
    """Find a file's delimiter and header, and read its cells as text."""
    dialect = _sniff(file, options.delimiter)
    head = list(islice(dialect.records(), _HEAD_ROWS))
    if not head:
        raise file.error(1, "there are only empty cells. Check that the export finished.")
    layout = find_layout([cells for *_, cells in head], options.column_names())
    above = layout.skipped + layout.has_header
    lines_above = head[above - 1][1] if above else 0
    columns = _read_tidy(dialect, layout, lines_above)
    bad: dict[int, None] = {}  # the first lines of the rows that were left out
    if columns is None:
        rows = _checked_rows(dialect, layout, above, bad if options.skip_bad_rows else None)
        columns = text_columns(rows, len(layout.names))

    def place(row: int) -> str:
        lines = (line for line, *_ in dialect.records() if line not in bad)
        return f"line {next(islice(lines, above + row, None))}"

    notes = [left_out(len(bad), "malformed row(s)", f"line {next(iter(bad))}")] if bad else []
    named = dict(zip(layout.names, columns, strict=True))
    return Table(file.name, named, place, layout.has_header, layout.notes() + notes)


def _sniff(file: TextFile, given: str | None) -> _Dialect:
    """Find how a file's lines are split, and whether quotes count."""
    lines = [line for line in file.head() if line.strip()]
    # One option serves both files, and may be meant for the other.
    if given and sum(given in line for line in lines) <= len(lines) / 2:
        given = None
    mostly_double_colons = sum("::" in line for line in lines) > 0.9 * len(lines)
    if not given and mostly_double_colons and re.match(r"\w+::", lines[-1]):
        given = "::"
    if given and len(given.encode()) > 1:
        file = replace(file, data=file.data.replace(given.encode(), _DOUBLE_COLON.encode()))
        return _Dialect(file, _DOUBLE_COLON, quoted=False)

    dialect = _Dialect(file, given or _likeliest_delimiter(file, lines))
    # Tab- and bar-separated files often quote nothing, and a title may start with a quote.
    if dialect.delimiter in "\t|^~\x01" and b'"' in file.data and dialect.has_runaway_quote():
        return replace(dialect, quoted=False)
    return dialect


def _likeliest_delimiter(file: TextFile, lines: list[str]) -> str:
    text = "\n".join(lines[:_HEAD_ROWS])
    sample = replace(file, data=text.encode())

    def merits(delimiter: str) -> tuple[bool, bool, bool, float]:
        """Judge a delimiter by four things, the weightiest first."""
        rows = [cells for *_, cells in _Dialect(sample, delimiter).records()] or [[]]
        width, rows_of_width = Counter(map(len, rows[::-1])).most_common(1)[0]
        splits = width > 1
        agreement = round(rows_of_width / len(rows), 1)
        has_usual_names = splits and any(
            any(map(is_usual, row[:100])) for row in rows[:20] if len(row) == width
        )
        # A first column of ids is short. One that swallowed other columns holds their delimiters.
        swallows = any(mark in row[0] for row in rows[-5:] if row for mark in "\t;|^")
        # But not if the header is split too, and a cell is merely a list.
        if swallows and agreement == 1 and has_usual_names:
            swallows = any(mark in rows[0][0] for mark in "\t;|^")
        return (
            splits and delimiter != " ",
            splits and not swallows,
            has_usual_names and agreement > 0.5,
            agreement,
        )

    present = [mark for mark in _DELIMITERS if mark in text or mark == ","]
    return max(present, key=merits)


def _read_tidy(dialect: _Dialect, layout: Layout, lines_above: int) -> list[pa.ChunkedArray] | None:
    """Read the columns with pyarrow. None if it might read this file in another way."""
    data = dialect.file.data
    start = 0
    for _ in range(lines_above):
        start = data.find(b"\n", start) + 1 or len(data)
    if dialect.delimiter == " " or f'{dialect.delimiter} "'.encode() in data[: 1 << 20]:
        return None
    names = [str(index) for index in range(len(layout.names))]
    try:
        columns = pyarrow.csv.read_csv(
            owned(memoryview(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quoted and '"',
                newlines_in_values=b'"' in data,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None
    if b'"' in data and dialect.quoted:
        last_line = data[data.rstrip().rfind(b"\n") + 1 :]
        spans_lines = any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in columns)
        if spans_lines or last_line.count(b'"') % 2:
            dialect.require_closed_quotes()
    blank = np.ones(len(columns[0]), bool)
    for cells in columns:
        if blank.any():
            blank &= pc.equal(pc.utf8_trim_whitespace(cells), "").to_numpy()
    return [cells.filter(~blank) for cells in columns] if blank.any() else columns


def _checked_rows(
    dialect: _Dialect, layout: Layout, above: int, bad: dict[int, None] | None
) -> Iterator[list[str]]:
    """Yield rows of the table's width. A malformed one is an error, or is noted in `bad`."""
    width = len(layout.names)
    needed = width
    if layout.has_header:  # a row may end before columns that have no name
        named = [position for position, name in enumerate(layout.names, 1) if name != str(position)]
        needed = max(named, default=1)
    if dialect.quoted and b'"' in dialect.file.data:
        dialect.require_closed_quotes()
    for line, _, cells in islice(dialect.records(), above, None):
        if len(cells) < needed or any(cells[width:]):
            if bad is not None:
                bad[line] = None
                continue
            shown = {_DOUBLE_COLON: "::"}.get(dialect.delimiter, dialect.delimiter)
            fix = f"Put quotes around text that holds {shown!r}" if cells[width:] else "Complete it"
            raise dialect.file.error(
                line,
                f"the row has {len(cells)} field(s), but the table has {width}. "
                f"{fix}, or give --skip-bad-rows.",
            )
        yield cells[:width] + [""] * (width - len(cells))
