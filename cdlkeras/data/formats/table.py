"""A table's columns, whatever it was read from, and how to name a row in an error."""

import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats.names import plain
from cdlkeras.errors import CDLError
from cdlkeras.system import free_bytes

LIST_SEPARATOR = "|"
MANY_ROWS = 0.2  # as a share. A guess that throws away more is warned of
_A_HANDFUL = 5  # of rows, which are never many
HEAD_ROWS = 1000  # enough to tell what one of several tables holds
_SAMPLE_ROWS = 1000
_ROWS_AT_ONCE = 1 << 16


class NoRows(CDLError):
    """A table has a header at most."""


@dataclass
class Table:
    """Columns of equal length.

    Attributes:
        name: The file, for messages.
        columns: By name. Without a header they are named by position, from "1".
        place: Says where a row is in the file, such as "line 12".
        has_header: Whether the names came from the file.
        notes: What reading guessed or left out.
        nested: The columns that hold objects.
    """

    name: str
    columns: dict[str, pa.ChunkedArray]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    nested: Collection[str] = ()

    def __post_init__(self) -> None:
        if not self.columns or not len(self):
            raise NoRows(f"{self.name} has no rows of data. Check that the export finished.")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def spell_as(self, known: Collection[str]) -> None:
        """Give a column the known name that differs from its own only in case or punctuation."""
        lacking = {plain(name): name for name in known if name not in self.columns}
        self.columns = {
            name if name in known else lacking.pop(plain(name), name): cells
            for name, cells in self.columns.items()
        }

    def error(self, row: int, problem: str) -> CDLError:
        """Make an error that names the file and the row's place in it."""
        return CDLError(f"{self.name}, {self.place(int(row))}: {problem}")

    def warn(self, doubt: str) -> None:
        """Raise a doubt, and put it in the report too."""
        self.notes.append(warning(self.name, doubt))

    def leave_out(self, rows: np.ndarray, what: str, remedy: str | None = None) -> None:
        """Drop the rows of a mask, and say so. A guess has a `remedy`, in case it is wrong."""
        if rows.all():
            raise self.error(0, f"there are only {what}. Check the file and its columns.")
        if rows.any():
            account = left_out(int(rows.sum()), what, self.place(int(rows.argmax())))
            self.note_guess(rows, account, remedy)
            self.keep_rows(~rows)

    def note_guess(self, lost_rows: np.ndarray, account: str, remedy: str | None) -> None:
        """Note that some rows are no likes, and warn if they are many and there is a `remedy`."""
        if remedy and lost_rows.sum() > max(MANY_ROWS * len(lost_rows), _A_HANDFUL):
            self.warn(f"{account}, which is {lost_rows.mean():.0%} of the rows. {remedy}")
        else:
            self.notes.append(account)

    def is_constant(self, column: str) -> bool:
        """Tell whether all of a column's cells are the same."""
        return len({*self.sample(column)}) == 1 and len({*self.texts(column)}) == 1

    def sample(self, column: str, blanks: bool = False) -> list[str]:
        """Take some cells from all over a column, as text."""
        values = self.columns[column]
        starts = np.linspace(0, len(self), min(len(self), 50), endpoint=False).astype(int)
        size = min(max(len(self) // len(starts), 1), _SAMPLE_ROWS // len(starts))
        cells = [cell for start in starts for cell in values.slice(start, size).to_pylist()]
        return [text for text in map(cell_text, cells) if text or blanks]

    def holds_number_lists(self, column: str) -> bool:
        """Tell whether each cell of a column is a list of numbers."""
        inner = getattr(self.columns[column].type, "value_type", pa.null())
        return bool(pa.types.is_floating(inner) or pa.types.is_integer(inner))

    def texts(self, column: str) -> list[str]:
        """Return all of a column's cells, as text."""
        return [cell_text(cell) for cell in self.columns[column].to_pylist()]

    def text_at(self, column: str, row: int) -> str:
        """Return one cell, as text."""
        return cell_text(self.columns[column][row].as_py())

    def distinct(self, column: str, rows: int | None = None) -> tuple[list[object], np.ndarray]:
        """Return a column's distinct cells in order of appearance, and each row's among them."""
        values = self.columns[column][:rows]
        if pa.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if pa.types.is_nested(values.type):
            values = pa.chunked_array([list(map(cell_text, values.to_pylist()))], pa.string())
        encoded = pc.dictionary_encode(values, null_encoding="encode")
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
        return encoded.chunks[-1].dictionary.to_pylist(), codes

    def repeated(self, rows: np.ndarray) -> dict[str, pa.ChunkedArray]:
        """Return the columns with these rows, any of which may come often, if there is room."""
        times_taken = np.bincount(rows, minlength=len(self)).astype(float)
        size = 0.0
        for cells in self.columns.values():
            if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
                cell_sizes = pc.binary_length(cells).fill_null(0).to_numpy()
            else:
                cell_sizes = cells.nbytes / len(self)
            size += np.sum(times_taken * (cell_sizes + 8))
        require_room(self.name, size, f"with a row for each of {len(rows):,} lines")
        return {name: widened(cells).take(rows) for name, cells in self.columns.items()}

    def keep_rows(self, kept: np.ndarray) -> None:
        """Keep the rows of a mask. Each is still named by its place in the file."""
        old_rows = np.flatnonzero(kept)
        old_place = self.place
        self.columns = {name: values.filter(kept) for name, values in self.columns.items()}
        self.place = lambda row: old_place(int(old_rows[row]))
        self.__post_init__()


def widened(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Give strings 64-bit offsets, since plain ones cannot grow past 2 GB."""
    return cells.cast(pa.large_string()) if pa.types.is_string(cells.type) else cells


def require_room(name: str, size: float, how: str) -> None:
    """Raise an error if a table of this many bytes would not leave room to work."""
    room = free_bytes() // 3
    if size > room:
        raise CDLError(
            f"{name} would take over {room / 1e9:.1f} GB {how}, a third of the free memory. "
            "Keep fewer rows or columns."
        )


def owned(data: bytes | memoryview) -> pa.BufferReader:
    """Copy bytes into Arrow's memory. Its threads may outlive Python, and cannot then free ours."""
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return pa.BufferReader(buffer)


def left_out(count: int, what: str, first: str) -> str:
    """Word the report's line on rows that were left out."""
    where = f"first at {first}" if count > 1 else f"at {first}"
    return f"left out {count:,} {what} ({where})"


def warning(name: str, doubt: str) -> str:
    """Raise a doubt that could change what was read. Returns its line for the report."""
    warnings.warn(f"{name}: {doubt}", stacklevel=2)
    return f"WARNING: {doubt}"


def cell_text(cell: object) -> str:
    """Spell a cell of any type as trimmed text. A missing value is ""."""
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, bytes):
        return decoded(cell).strip()
    if isinstance(cell, list | tuple | np.ndarray):
        return LIST_SEPARATOR.join(map(cell_text, cell))
    if isinstance(cell, dict):
        return " ".join(cell_text(value) for key, value in cell.items() if key != "id")
    if isinstance(cell, Decimal):
        return f"{cell:f}".rstrip("0").rstrip(".") if "." in f"{cell:f}" else f"{cell:f}"
    if isinstance(cell, float | np.floating) and cell.is_integer() and abs(float(cell)) < 2**53:
        return str(int(cell))
    return str(cell)


def decoded(cell: bytes) -> str:
    """Read a binary column's text. Old data sets, MovieLens among them, are in Latin-1."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def text_columns(rows: Iterable[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """Turn rows into columns a block at a time, so that few Python strings exist at once."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    remaining = iter(rows)
    for block in iter(lambda: list(islice(remaining, _ROWS_AT_ONCE)), []):
        for column, cells in zip(chunks, zip(*block, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks]
