"""Changes that were acknowledged and may not be in a model's file yet, in SQLite beside it.

Each use opens the file anew and holds it briefly. So it is one file at rest, a reader never stalls
a writer for long, and nobody goes on writing to a file that was deleted or replaced.
"""

import os
import secrets
import shutil
import sqlite3
import threading
import time
from collections.abc import Collection, Iterator, MutableMapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from cdlkeras.data.facts import Ledger
from cdlkeras.errors import CDLError
from cdlkeras.storage import outcomes
from cdlkeras.storage.changes import Change, Erasure, from_format_1
from cdlkeras.storage.locks import scratch_folder
from cdlkeras.storage.outcomes import Outcome
from cdlkeras.system import PathLike

_VERSION = 4
_PATIENCE = 30  # seconds, for another process to finish
_TABLES = (
    "CREATE TABLE about (name TEXT NOT NULL, shortened INTEGER NOT NULL)",
    # The token tells an entry from one that got its number after a restore.
    "CREATE TABLE entries (number INTEGER PRIMARY KEY AUTOINCREMENT, token INTEGER NOT NULL,"
    " change TEXT NOT NULL)",
)
# Which entries name a user, by the digest of the id, so that an erasure reads only those.
_MENTIONS = (
    "CREATE TABLE mentions (user INTEGER, number INTEGER, PRIMARY KEY (user, number)) WITHOUT ROWID"
)
_MIGRATED = 0  # the token of an entry of format 1
_ERASURES_AN_ENTRY = 1000
# Closing a plain copy of a file drops the locks that this process's writers hold on it.
_not_copying: MutableMapping[Path, Any] = WeakValueDictionary()
_registering = threading.Lock()


class JournalError(CDLError):
    """The journal cannot be read or written."""

    @property
    def is_lasting(self) -> bool:
        """Whether the file is damaged or too new, so that another try would not help."""
        name = getattr(self.__cause__, "sqlite_errorname", "SQLITE_CORRUPT")
        return name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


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
        with _registering:
            self._turn = _not_copying.setdefault(self.path.resolve(), threading.RLock())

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
            try:
                db.execute("BEGIN")
                version = self._version(db)
            except sqlite3.OperationalError as error:
                # What a killed writer or format 1 left beside the file takes write access to read.
                if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise
            if version == 0:
                yield None
            elif version is not None and version > 1:
                yield db
            else:  # it must be recovered or migrated, which is done to a copy
                with scratch_folder() as folder:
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
        with self._turn:
            for ending in ("-journal", "-wal", ""):
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{self.path}{ending}", f"{copy}{ending}")

    def copy_to(self, copy: Path) -> None:
        """Write the journal as it is at one moment to a new file. Writers wait meanwhile."""
        with self._reading() as db, closing(_connected(copy, "rwc")) as target:
            if db and db.in_transaction and db.total_changes:
                db.commit()  # of the recovered copy, which cannot be read from in mid-change
            if db:
                db.backup(target)

    def replace_with(self, other: Path) -> None:
        """Move another journal to this one's place, whatever a killed writer left beside it."""
        with self._turn, ExitStack() as stack:
            # A writer that is under way ends first. SQLite refuses one that still has the old file.
            with suppress(sqlite3.Error):
                old = stack.enter_context(closing(_connected(self.path, "rw")))
                old.execute("BEGIN EXCLUSIVE")
            if os.name != "posix":  # where an open file cannot be replaced
                stack.close()
            for ending in ("-journal", "-wal", "-shm"):
                Path(f"{self.path}{ending}").unlink(missing_ok=True)
            other.replace(self.path)

    def require_sound(self) -> None:
        """Raise a `JournalError` if any page or entry is damaged."""
        with self._reading() as db:
            if db and db.execute("PRAGMA integrity_check").fetchone()[0] != "ok":
                raise sqlite3.DatabaseError("it is damaged")
        self.read(Cursor())

    def read(self, cursor: Cursor) -> News:
        """Read what has been written since the `cursor`."""
        with self._reading() as db:
            unread = _unread(db, cursor) if db else _Unread(cursor, 0, bool(cursor.number), [])
        with self._explaining():
            return unread.parsed()

    def outcomes(self) -> list[Outcome]:
        """Read a holdout's record, with all events so far."""
        with self._reading() as db:
            if not (db and self._version(db) == _VERSION and outcomes.is_running(db)):
                return []
            # Writers wait while the file is read, but not while its entries are parsed.
            unread = _unread(db, Cursor())
            rows = outcomes.rows_in(db)
        with self._explaining():
            return outcomes.with_events(
                rows, Change.joined(unread.parsed().changes.values()).events
            )

    def length(self) -> int:
        """Count the entries."""
        with self._reading() as db:
            return db.execute("SELECT count(*) FROM entries").fetchone()[0] if db else 0

    @contextmanager
    def writing(self) -> Iterator["Transaction"]:
        """Start a transaction. When the block ends, all of it is on the disk, or nothing is."""
        with self._explaining(), self._turn, closing(_connected(self.path, "rwc")) as db:
            db.executescript("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;")
            if self._version(db) == 1:
                db.execute("PRAGMA journal_mode = DELETE")
            db.execute("BEGIN IMMEDIATE")
            with db:
                version = self._version(db)  # another process may have migrated it meanwhile
                if version < 2:
                    _start(db, migrate=version == 1)
                if version < 3:
                    _index_users(db)
                if version < _VERSION:
                    outcomes.start(db)
                    db.execute(f"PRAGMA user_version = {_VERSION}")
                yield Transaction(db)

    def require_writable(self) -> None:
        """Raise a `JournalError` if the next change could not be written."""
        with self.writing() as transaction:
            # A row that needs new pages, as the next change may.
            row = transaction.db.execute("INSERT INTO about VALUES (zeroblob(65536), 0)").lastrowid
            transaction.db.execute("DELETE FROM about WHERE rowid = ?", [row])

    def append(self, change: Change) -> None:
        """Add an entry unless it is there, in a transaction of its own."""
        with self.writing() as transaction:
            query = "SELECT 1 FROM entries WHERE change = ?"
            if not transaction.db.execute(query, [change.to_json()]).fetchone():
                transaction.append(change, Cursor())

    def scrub(self, erasures: list[Erasure]) -> None:
        """Take erased users out of the entries, in a transaction of its own."""
        with self.writing() as transaction:
            transaction.scrub(_ledger_of(erasures))

    def shorten(self, cursor: Cursor, kept: Collection[int]) -> None:
        """Take out the entries up to the `cursor`, but for those `kept`, and for erasures."""
        with self.writing() as transaction:
            db = transaction.db
            if _unread(db, cursor, limit=0).lost:
                return
            # Erasures stay, so that not even a model from an old backup brings a user back.
            erasures: list[Erasure] = []
            holders = []
            query = "SELECT number, change FROM entries WHERE number <= ?"
            entries = [row for row in db.execute(query, [cursor.number]) if row[0] not in kept]
            if outcomes.is_running(db):
                outcomes.add_up(
                    db, Change.joined(Change.from_json(text) for _, text in entries).events
                )
            for number, text in entries:
                has_erasures = not text.endswith(",[]]")
                if has_erasures:
                    erasures += (Erasure(*one[:2]) for one in Change.from_json(text).erasures)
                    holders.append(number)
                else:
                    db.execute("DELETE FROM entries WHERE number = ?", [number])
            transaction.gather(erasures, holders)
            db.execute("DELETE FROM mentions WHERE number NOT IN (SELECT number FROM entries)")
            db.execute("UPDATE about SET shortened = max(shortened, ?)", [cursor.number])
        # Only the file's size depends on it.
        with suppress(sqlite3.Error), self._turn, closing(_connected(self.path, "rw")) as db:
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
        if change.erasures:
            self.scrub(_ledger_of(change.erasures))
        token = secrets.randbits(62) + 1
        insert = "INSERT INTO entries VALUES (NULL, ?, ?)"
        number = self.db.execute(insert, (token, change.to_json())).lastrowid or 0
        _note_mentions(self.db, number, change)
        return Cursor(cursor.name, number, token)

    def rewrite(self, number: int, change: Change) -> None:
        """Replace what an entry says."""
        update = "UPDATE entries SET change = ? WHERE number = ?"
        self.db.execute(update, [change.to_json(), number])
        _note_mentions(self.db, number, change)

    def gather(self, erasures: list[Erasure], numbers: list[int]) -> None:
        """Put erasures into as few of these entries as will do, and delete the others."""
        size = max(_ERASURES_AN_ENTRY, -(-len(erasures) // max(len(numbers), 1)))
        for place, number in enumerate(numbers):
            part = erasures[place * size : (place + 1) * size]
            if part:
                self.rewrite(number, Change(erasures=part))
            else:
                self.db.execute("DELETE FROM entries WHERE number = ?", [number])

    def scrub(self, ledger: Ledger) -> None:
        """Take the ledger's erased users out of every entry that names them."""
        numbers = set()
        for hashed in ledger.erased:
            rows = self.db.execute("SELECT number FROM mentions WHERE user = ?", [hashed])
            numbers |= {number for (number,) in rows}
        for number in numbers:
            query = "SELECT change FROM entries WHERE number = ?"
            change = Change.from_json(self.db.execute(query, [number]).fetchone()[0])
            remaining = change.after(ledger)
            if remaining != change:
                self.rewrite(number, remaining)
        if outcomes.is_running(self.db):
            for hashed, when in ledger.erased.items():
                outcomes.forget(self.db, hashed, when, ledger.account_of(hashed))


def _ledger_of(erasures: list[Erasure]) -> Ledger:
    """Keep each user's latest erasure."""
    latest = {one.digest: one for one in sorted(erasures, key=lambda one: one.time)}
    return Ledger(
        erased={hashed: one.time for hashed, one in latest.items()},
        accounts={hashed: one.account for hashed, one in latest.items() if one.account},
    )


def _note_mentions(db: sqlite3.Connection, number: int, change: Change) -> None:
    rows = ((hashed, number) for hashed in sorted(change.user_digests()))
    db.executemany("INSERT OR IGNORE INTO mentions VALUES (?, ?)", rows)


def _index_users(db: sqlite3.Connection) -> None:
    """Add the table that formats 1 and 2 lack."""
    db.execute(_MENTIONS)
    unread = _Unread(Cursor(), 0, False, db.execute("SELECT * FROM entries").fetchall())
    for number, change in unread.parsed().changes.items():
        _note_mentions(db, number, change)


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
