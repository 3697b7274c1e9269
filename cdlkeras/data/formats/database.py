"""SQLite files, which are only read. Views are not, since one can run for ever."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, require_room
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES
from cdlkeras.errors import CDLError

MARK = b"SQLite format 3\0"
_NO_WAL = b"\1\1"  # at byte 18
_HEADER_BYTES = 100
_PATIENCE = 60  # seconds, for the owner to finish a write
_TRIES = 5
_ROWS_AT_ONCE = 1 << 15
_T = TypeVar("_T")


def is_database(path: Path) -> bool:
    """Ask SQLite whether a file is one of its own.

    Opening and closing it in any other way would drop the locks that this process holds on it.
    """
    if not path.is_file() or path.stat().st_size < _HEADER_BYTES:
        return False
    try:
        with closing(_connected(path, "mode=ro&immutable=1")) as db:
            db.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorname == "SQLITE_CORRUPT"  # as it may look during a write
    return True


def _connected(path: Path, how: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?{how}", _PATIENCE, uri=True)


def _reading(name: str, source: Path | bytes, read: Callable[[sqlite3.Connection], _T]) -> _T:
    """Call `read` on one state of a file, or of a database's bytes. Nothing is written."""
    try:
        if isinstance(source, Path):
            return _reading_file(source.resolve(), read)
        db = sqlite3.connect(":memory:")
        db.deserialize(source[:18] + _NO_WAL + source[20:])  # memory has no WAL mode
        return _in_one_state(db, read)
    except (sqlite3.Error, UnicodeError) as error:
        raise CDLError(f"Cannot read the SQLite database {name}: {error}. Copy it again.") from None


def _reading_file(path: Path, read: Callable[[sqlite3.Connection], _T]) -> _T:
    is_at_rest = not any(Path(f"{path}{ending}").exists() for ending in ("-wal", "-journal"))
    if not is_at_rest:
        return _in_one_state(_connected(path, "mode=ro"), read)
    if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        # In WAL mode a reader needs two files beside it, which only this mode clears away again.
        return _in_one_state(_connected(path, "mode=rw"), read)

    # Those files cannot be made, or would lock the owner out. Without them there are no locks.
    for _ in range(_TRIES):
        before = path.stat().st_mtime_ns
        try:
            result = _in_one_state(_connected(path, "mode=ro&immutable=1"), read)
            if path.stat().st_mtime_ns == before:
                return result
        except sqlite3.DatabaseError:
            if path.stat().st_mtime_ns == before:
                raise
    raise sqlite3.OperationalError("it keeps changing, and this account may not lock it")


def _in_one_state(db: sqlite3.Connection, read: Callable[[sqlite3.Connection], _T]) -> _T:
    with closing(db):
        db.executescript("PRAGMA query_only = ON; PRAGMA trusted_schema = OFF; BEGIN")
        db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_LINE_BYTES)
        db.text_factory = lambda text: text.decode(errors="replace")
        return read(db)


def tables_in(name: str, source: Path | bytes) -> dict[str, Callable[[bool], Table]]:
    """Return for each table a way to read it, or only its head."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage"
    query += " AND name NOT LIKE 'sqlite%'"
    tables = _reading(name, source, lambda db: db.execute(query).fetchall())

    def read(table: str, head: bool) -> Table:
        return _reading(name, source, partial(_read, f"{name}/{table}", table, head))

    return {table: partial(read, table) for (table,) in tables}


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _read(name: str, table: str, head: bool, db: sqlite3.Connection) -> Table:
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
        require_room(name, size, "as a table")
        rows = cursor.fetchmany(_ROWS_AT_ONCE)
    columns = [pa.chunked_array(chunks, pa.large_string()) for chunks in chunks_by_column]
    return as_table(pa.table(columns, names), name)


def _as_text(cell: object) -> str:
    """Spell any value as text, since one column may hold values of several types."""
    return cell.hex() if isinstance(cell, bytes) else cell_text(cell)
