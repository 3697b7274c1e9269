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

_VERSION = 3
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
    """Return where a model's journal lies by default."""
    return Path(f"{model}.journal")


def journal_of(model: PathLike, given: PathLike | bool | None) -> "Journal | None":
    """Open the named journal; for True or None, any beside the model; for False, none."""
    if given is False or given == "none":
        return None
    if given is True or given is None:
        path = journal_beside(model)
        return Journal(path) if path.exists() else None
    if not Path(given).is_file():
        raise CDLError(f"There is no journal at {given}. Check the path.")
    return Journal(given)


class Journal:
    """A journal's file, which any number of threads and processes may share."""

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
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > _VERSION:
            raise JournalError(f"{self.path} was written by a newer cdlkeras. Upgrade cdlkeras.")
        return int(version)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection | None]:
        """Open the journal without changing its file. Yields None if there is nothing yet."""
        if not self.path.exists():
            yield None
            return
        with self._explaining(), closing(_connected(self.path, "ro")) as db:
            version = None
            # What a killed writer or format 1 left beside the file takes write access to read.
            with suppress(sqlite3.OperationalError):
                db.execute("BEGIN")
                version = self._version(db)
            if version == 0:
                yield None
            elif version == _VERSION:
                yield db
            else:  # it must be recovered or migrated, which is done to a copy
                with tempfile.TemporaryDirectory() as folder:
                    copy = Path(folder, "journal")
                    self._copy_to(copy, db if version else None)
                    db.close()
                    with Journal(copy).writing() as transaction:
                        yield transaction.db

    def _copy_to(self, copy: Path, readable: sqlite3.Connection | None) -> None:
        """Copy through SQLite if it can read the file, and otherwise with the files beside it."""
        if readable:
            with closing(_connected(copy, "rwc")) as target:
                readable.backup(target)
            return
        for ending in ("-journal", "-wal", ""):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{self.path}{ending}", f"{copy}{ending}")

    def read(self, cursor: Cursor) -> News:
        """Read what has been written since the `cursor`."""
        with self._reading() as db:
            unread = _unread(db, cursor) if db else _Unread(cursor, 0, bool(cursor.number), [])
        with self._explaining():
            return unread.parsed()

    def length(self) -> int:
        """Count the entries."""
        with self._reading() as db:
            return db.execute("SELECT count(*) FROM entries").fetchone()[0] if db else 0

    @contextmanager
    def writing(self) -> Iterator["Transaction"]:
        """Start a transaction. When the block ends, all of it is on the disk, or nothing is."""
        with self._explaining(), closing(_connected(self.path, "rwc")) as db:
            db.executescript("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;")
            if self._version(db) == 1:
                db.execute("PRAGMA journal_mode = DELETE")
            db.execute("BEGIN IMMEDIATE")
            with db:
                version = self._version(db)  # another process may have migrated it meanwhile
                if version < 2:
                    _start(db, migrate=version == 1)
                elif version == 2:  # whose items had no columns yet
                    db.execute(f"PRAGMA user_version = {_VERSION}")
                yield Transaction(db)

    def require_writable(self) -> None:
        """Raise a `JournalError` if the next change could not be written."""
        with self.writing() as transaction:
            # A row that needs new pages, as the next change may.
            row = transaction.db.execute("INSERT INTO about VALUES (zeroblob(65536), 0)").lastrowid
            transaction.db.execute("DELETE FROM about WHERE rowid = ?", [row])

    def shorten(self, cursor: Cursor, kept: Collection[int]) -> None:
        """Take out the entries up to the `cursor`, but for those `kept`, and for erasures."""
        with self.writing() as transaction:
            db = transaction.db
            if _unread(db, cursor, limit=0).lost:
                return
            query = "SELECT number, change FROM entries WHERE number <= ?"
            for number, text in db.execute(query, [cursor.number]).fetchall():
                if number in kept:
                    continue
                # Erasures stay, so that not even a model from an old backup brings a user back.
                has_no_erasure = text.endswith(",[]]")
                if has_no_erasure:
                    db.execute("DELETE FROM entries WHERE number = ?", [number])
                else:
                    transaction.rewrite(number, Change(erasures=Change.from_json(text).erasures))
            db.execute("UPDATE about SET shortened = max(shortened, ?)", [cursor.number])
        # Only the file's size depends on it.
        with suppress(sqlite3.Error), closing(_connected(self.path, "rw")) as db:
            db.execute("VACUUM")


class Transaction:
    """One writer's hold on the journal."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def read(self, cursor: Cursor) -> News:
        """Read what has been written since the `cursor`."""
        return _unread(self.db, cursor).parsed()

    def append(self, change: Change, cursor: Cursor) -> Cursor:
        """Add an entry. The `cursor` has seen everything before it, and is returned after it."""
        for erasure in change.erasures:
            if erasure.user is not None:
                self._scrub(erasure)
        token = secrets.randbits(62) + 1
        insert = "INSERT INTO entries VALUES (NULL, ?, ?)"
        number = self.db.execute(insert, (token, change.to_json())).lastrowid
        return Cursor(cursor.name, number or 0, token)

    def rewrite(self, number: int, change: Change) -> None:
        """Replace what an entry says."""
        self.db.execute(
            "UPDATE entries SET change = ? WHERE number = ?", [change.to_json(), number]
        )

    def _scrub(self, erasure: Erasure) -> None:
        """Take an erased user's earlier events out of every entry."""
        query = "SELECT number, change FROM entries WHERE instr(change, ?)"
        for number, text in self.db.execute(query, [f"[{json.dumps(erasure.user)},"]).fetchall():
            change = Change.from_json(text)
            others = [
                event
                for event in change.events
                if event.user != erasure.user or event.time > erasure.time
            ]
            self.rewrite(number, replace(change, events=others))


def _connected(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(address, _PATIENCE, isolation_level=None, uri=True)


def _start(db: sqlite3.Connection, migrate: bool) -> None:
    """Make the tables, and move into them any entries of format 1."""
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


class _Unread(NamedTuple):
    """Entries as they are stored, each a number, a token and a text. See `News`."""

    start: Cursor
    shortened: int
    lost: bool
    entries: list[tuple[int, int, str]]

    def parsed(self) -> News:
        try:
            changes = {number: Change.from_json(text) for number, _, text in self.entries}
        except (ValueError, TypeError) as error:
            raise sqlite3.DatabaseError("an entry is damaged") from error
        migrated = {number for number, token, _ in self.entries if token == _MIGRATED}
        cursor = self.start
        if self.entries:
            last_number, last_token, _ = self.entries[-1]
            cursor = Cursor(cursor.name, last_number, last_token)
        return News(changes, cursor, migrated, self.shortened, self.lost)


def _unread(db: sqlite3.Connection, cursor: Cursor, limit: int = -1) -> _Unread:
    """Fetch the entries after the `cursor`; or all of them, if this is not the journal it knew."""
    about = db.execute("SELECT * FROM about").fetchone()
    if not about:
        raise sqlite3.DatabaseError("it has lost its name")
    name, shortened = about
    last_seen = db.execute("SELECT token FROM entries WHERE number = ?", [cursor.number]).fetchone()
    has_the_same_past = last_seen[0] == cursor.token if last_seen else cursor.number <= shortened
    can_go_on = name == cursor.name and has_the_same_past
    start = cursor if can_go_on else Cursor(name)
    query = "SELECT * FROM entries WHERE number > ? ORDER BY number LIMIT ?"
    entries = db.execute(query, [start.number, limit]).fetchall()
    return _Unread(start, shortened, bool(cursor.number) and not can_go_on, entries)
