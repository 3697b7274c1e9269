"""SQLite files, which are only read. Views are not, since one can run for ever."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, require_room
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES
from cdlkeras.errors import CDLError

MARK = b"SQLite format 3\0"
_WAL = b"\2\2"  # at byte 18
_NO_WAL = b"\1\1"
_ROWS_AT_ONCE = 1 << 15


@contextmanager
def _opened(name: str, source: Path | bytes) -> Iterator[sqlite3.Connection]:
    """Open a file, or a database's bytes, to be read and never written."""
    address = ":memory:"
    if isinstance(source, Path):
        with source.open("rb") as file:
            at_rest = file.read(20)[18:] == _WAL and not Path(f"{source}-wal").exists()
        # Even a reader would otherwise put two files beside a database in WAL mode.
        address = f"{source.absolute().as_uri()}?mode=ro"
        if at_rest:
            address += "&immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as db:
            if isinstance(source, bytes):
                db.deserialize(source[:18] + _NO_WAL + source[20:])  # memory has no WAL mode
            db.execute("PRAGMA trusted_schema = OFF")
            db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_LINE_BYTES)
            db.text_factory = lambda text: text.decode(errors="replace")
            yield db
    except (sqlite3.Error, UnicodeError) as error:
        raise CDLError(f"Cannot read the SQLite database {name}: {error}. Copy it again.") from None


def tables_in(name: str, source: Path | bytes) -> dict[str, Callable[[bool], Table]]:
    """Return for each table a way to read it, or only its head."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage"
    query += " AND name NOT LIKE 'sqlite%'"
    with _opened(name, source) as db:
        return {table: partial(_read, name, source, table) for (table,) in db.execute(query)}


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _read(name: str, source: Path | bytes, table: str, head: bool) -> Table:
    with _opened(name, source) as db:
        # This leaves out computed columns, and pictures are no use.
        described = db.execute(f"PRAGMA table_info({_quoted(table)})").fetchall()
        names = [
            column
            for _, column, kind, *_ in described
            if kind.upper() != "BLOB" or column.lower().endswith("id")
        ]
        query = f"SELECT {', '.join(map(_quoted, names))} FROM {_quoted(table)} LIMIT ?"
        cursor = db.execute(query, [HEAD_ROWS if head else -1])
        chunks_by_column: list[list[pa.Array]] = [[] for _ in names]
        size = 0
        rows = cursor.fetchmany(64)  # few at first, since they may be huge
        while rows:
            for chunks, cells in zip(chunks_by_column, zip(*rows, strict=True), strict=True):
                chunks.append(pa.array(list(map(_as_text, cells)), pa.large_string()))
                size += chunks[-1].nbytes
            require_room(f"{name}/{table}", size, "as a table")
            rows = cursor.fetchmany(_ROWS_AT_ONCE)
    columns = [pa.chunked_array(chunks, pa.large_string()) for chunks in chunks_by_column]
    return as_table(pa.table(columns, names), f"{name}/{table}")


def _as_text(cell: object) -> str:
    """Spell any value as text, since one column may hold values of several types."""
    return cell.hex() if isinstance(cell, bytes) else cell_text(cell)
