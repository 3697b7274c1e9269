"""Changes that were acknowledged and may not be in a model's file yet, in SQLite beside it.

Each use opens the file anew and holds it briefly. So it is one file at rest, a reader never stalls
a writer for long, and nobody goes on writing to a file that was deleted or replaced.
"""

import json
import secrets
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cdlkeras.errors import CDLError
from cdlkeras.storage.changes import Change, Erasure, from_format_1
from cdlkeras.system import PathLike

_VERSION = 2
_PATIENCE = 30  # seconds, for another process to finish
_TABLES = (
    "CREATE TABLE about (name TEXT NOT NULL, shortened INTEGER NOT NULL)",
    # The token tells an entry from one that got its number after a restore.
    "CREATE TABLE entries (number INTEGER PRIMARY KEY AUTOINCREMENT, token INTEGER NOT NULL,"
    " change TEXT NOT NULL)",
    f"PRAGMA user_version = {_VERSION}",
)
_MIGRATED = 0  # the token of an entry of format 1


class JournalError(CDLError):
    """The journal cannot be read or written."""


class Cursor(NamedTuple):
    """The last entry that a reader has seen."""

    name: str = ""
    number: int = 0
    token: int = 0


class News(NamedTuple):
    """What a reader has yet to see.

    Attributes:
        changes: By number.
        migrated: The numbers of those that were written in format 1.
        shortened: The number up to which entries were taken out, since a model holds them.
        lost: Whether entries that the reader had seen are gone for any other reason.
    """

    changes: dict[int, Change]
    cursor: Cursor
    migrated: Collection[int] = ()
    shortened: int = 0
    lost: bool = False


def journal_beside(model: PathLike) -> Path:
    return Path(f"{model}.journal")


def journal_of(model: PathLike, given: PathLike | bool | None) -> "Journal | None":
    """That which is named; with True or None, any beside the model; with False or "none", none."""
    if given is False or given == "none":
        return None
    if given is True or given is None:
        return Journal(path) if (path := journal_beside(model)).exists() else None
    if not Path(given).is_file():
        raise CDLError(f"There is no journal at {given}. Check the path.")
    return Journal(given)


class Journal:
    """Any number of threads and processes may share one."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise JournalError(
                f"Cannot use the journal {self.path}: {error}. Check the disk, or restore the file."
            ) from error

    def _version(self, db: sqlite3.Connection) -> int:
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise JournalError(f"{self.path} was written by a newer cdlkeras. Upgrade cdlkeras.")
        return int(version)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection | None]:
        """None if there is nothing yet. The file is not changed."""
        if not self.path.exists():
            yield None
            return
        with self._explaining(), closing(_connected(self.path, "ro")) as db:
            version = None
            # What a killed writer or format 1 left beside the file takes write access to read.
            with suppress(sqlite3.OperationalError):
                db.execute("BEGIN")
                version = self._version(db)
            if version in (0, _VERSION):
                yield db if version else None
                return
            with tempfile.TemporaryDirectory() as folder:
                copy = Path(folder, "journal")
                if version:
                    with closing(_connected(copy, "rwc")) as target:
                        db.backup(target)
                for end in () if version else ("-journal", "-wal", ""):
                    with suppress(FileNotFoundError):
                        shutil.copyfile(f"{self.path}{end}", f"{copy}{end}")
                db.close()
                with Journal(copy).writing() as own:
                    yield own.db

    def read(self, cursor: Cursor) -> News:
        with self._reading() as db:
            rows = _rows(db, cursor) if db else (cursor, 0, bool(cursor.number), [])
        with self._explaining():
            return _parsed(*rows)

    def length(self) -> int:
        """The number of entries."""
        with self._reading() as db:
            return db.execute("SELECT count(*) FROM entries").fetchone()[0] if db else 0

    @contextmanager
    def writing(self) -> Iterator["Transaction"]:
        """When the block has ended, all that it wrote is on the disk. If it fails, nothing is."""
        with self._explaining(), closing(_connected(self.path, "rwc")) as db:
            db.executescript("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;")
            if self._version(db) == 1:
                db.execute("PRAGMA journal_mode = DELETE")
            db.execute("BEGIN IMMEDIATE")
            with db:
                if (version := self._version(db)) < _VERSION:
                    _start(db, migrate=version == 1)
                yield Transaction(db)

    def require_writable(self) -> None:
        with self.writing() as transaction:
            # A row that needs new pages, as the next change may.
            row = transaction.db.execute("INSERT INTO about VALUES (zeroblob(65536), 0)").lastrowid
            transaction.db.execute("DELETE FROM about WHERE rowid = ?", [row])

    def shorten(self, cursor: Cursor, kept: Collection[int]) -> None:
        """Take out the entries up to the `cursor`, but for those `kept`, and for erasures."""
        with self.writing() as transaction:
            db = transaction.db
            if _rows(db, cursor, limit=0)[2]:
                return
            old = db.execute(
                "SELECT number, change FROM entries WHERE number <= ?", [cursor.number]
            )
            for number, text in old.fetchall():
                # Erasures stay, so that not even a model from an old backup brings a user back.
                if number not in kept and text.endswith(",[]]"):
                    db.execute("DELETE FROM entries WHERE number = ?", [number])
                elif number not in kept:
                    transaction.rewrite(number, Change(erasures=Change.from_json(text).erasures))
            db.execute("UPDATE about SET shortened = max(shortened, ?)", [cursor.number])
        # Only the file's size depends on it.
        with suppress(sqlite3.Error), closing(_connected(self.path, "rw")) as db:
            db.execute("VACUUM")


class Transaction:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def read(self, cursor: Cursor) -> News:
        return _parsed(*_rows(self.db, cursor))

    def append(self, change: Change, cursor: Cursor) -> Cursor:
        """Returns the `cursor`, which had seen everything, after that."""
        for erasure in change.erasures:
            if erasure.user is not None:
                self._scrub(erasure)
        entry = secrets.randbits(62) + 1, change.to_json()
        number = self.db.execute("INSERT INTO entries VALUES (NULL, ?, ?)", entry).lastrowid
        return Cursor(cursor.name, number or 0, entry[0])

    def rewrite(self, number: int, change: Change) -> None:
        self.db.execute(
            "UPDATE entries SET change = ? WHERE number = ?", [change.to_json(), number]
        )

    def _scrub(self, erasure: Erasure) -> None:
        query = "SELECT number, change FROM entries WHERE instr(change, ?)"
        for number, text in self.db.execute(query, [f"[{json.dumps(erasure.user)},"]).fetchall():
            change = Change.from_json(text)
            others = [x for x in change.events if x.user != erasure.user or x.time > erasure.time]
            self.rewrite(number, replace(change, events=others))


def _connected(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(address, _PATIENCE, isolation_level=None, uri=True)


def _start(db: sqlite3.Connection, migrate: bool) -> None:
    for statement in _TABLES:
        db.execute(statement)
    name = db.execute("SELECT name FROM journal").fetchone()[0] if migrate else secrets.token_hex()
    db.execute("INSERT INTO about VALUES (?, 0)", [name])
    if migrate:
        rows = db.execute("SELECT * FROM changes ORDER BY number").fetchall()
        changes = zip(rows, from_format_1(rows, time.time()), strict=True)
        entries = ((row[0], _MIGRATED, change.to_json()) for row, change in changes)
        db.executemany("INSERT INTO entries VALUES (?, ?, ?)", entries)
        db.execute("DROP TABLE changes")
        db.execute("DROP TABLE journal")


_Rows = list[tuple[int, int, str]]


def _rows(
    db: sqlite3.Connection, cursor: Cursor, limit: int = -1
) -> tuple[Cursor, int, bool, _Rows]:
    """Where reading starts, how far it was shortened, whether any was lost, and the entries."""
    if not (about := db.execute("SELECT * FROM about").fetchone()):
        raise sqlite3.DatabaseError("it has lost its name")
    name, shortened = about
    found = db.execute("SELECT token FROM entries WHERE number = ?", [cursor.number]).fetchone()
    holds = name == cursor.name and (
        found[0] == cursor.token if found else cursor.number <= shortened
    )
    start = cursor if holds else Cursor(name)
    query = "SELECT * FROM entries WHERE number > ? ORDER BY number LIMIT ?"
    rows = db.execute(query, [start.number, limit]).fetchall()
    return start, shortened, bool(cursor.number) and not holds, rows


def _parsed(start: Cursor, shortened: int, lost: bool, rows: _Rows) -> News:
    try:
        changes = {number: Change.from_json(text) for number, _, text in rows}
    except (ValueError, TypeError) as error:
        raise sqlite3.DatabaseError("an entry is damaged") from error
    migrated = {number for number, token, _ in rows if token == _MIGRATED}
    return News(
        changes, Cursor(start.name, *rows[-1][:2]) if rows else start, migrated, shortened, lost
    )
