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
_ROWS_AT_ONCE = 1 << 15


@contextmanager
def _opened(name: str, source: Path | bytes) -> Iterator[sqlite3.Connection]:
    address = ":memory:"
    if isinstance(source, Path):
        with source.open("rb") as file:
            at_rest = file.read(20)[18:] == _WAL and not Path(f"{source}-wal").exists()
        # Even a reader would otherwise put two files beside a database in WAL mode.
        address = f"{source.absolute().as_uri()}?mode=ro{'&immutable=1' * at_rest}"
    try:
        with closing(sqlite3.connect(address, uri=True)) as db:
            if isinstance(source, bytes):
                db.deserialize(source[:18] + b"\1\1" + source[20:])
            db.execute("PRAGMA trusted_schema = OFF")
            db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_LINE_BYTES)
            db.text_factory = lambda text: text.decode(errors="replace")
            yield db
    except (sqlite3.Error, UnicodeError) as error:
        raise CDLError(f"Cannot read the SQLite database {name}: {error}. Copy it again.") from None


def tables_in(name: str, source: Path | bytes) -> dict[str, Callable[[bool], Table]]:
    """For each table, a way to read it, or only its head."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage"
    query += " AND name NOT LIKE 'sqlite%'"
    with _opened(name, source) as db:
        return {own: partial(_read, name, source, own) for (own,) in db.execute(query)}


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _read(name: str, source: Path | bytes, table: str, head: bool) -> Table:
    with _opened(name, source) as db:
        # This leaves out computed columns, and pictures are no use.
        described = db.execute(f"PRAGMA table_info({_quoted(table)})").fetchall()
        names = [
            own[1] for own in described if own[2].upper() != "BLOB" or own[1].lower().endswith("id")
        ]
        query = f"SELECT {', '.join(map(_quoted, names))} FROM {_quoted(table)} LIMIT ?"
        rows, size = db.execute(query, [HEAD_ROWS if head else -1]), 0
        chunks: list[list[pa.Array]] = [[] for _ in names]
        while block := rows.fetchmany(_ROWS_AT_ONCE if size else 64):
            for own, cells in zip(chunks, zip(*block, strict=True), strict=True):
                # One column may hold values of any type.
                texts = [x.hex() if isinstance(x, bytes) else cell_text(x) for x in cells]
                own.append(pa.array(texts, pa.large_string()))
                size += own[-1].nbytes
            require_room(f"{name}/{table}", size, "as a table")
    columns = [pa.chunked_array(own, pa.large_string()) for own in chunks]
    return as_table(pa.table(columns, names), f"{name}/{table}")
