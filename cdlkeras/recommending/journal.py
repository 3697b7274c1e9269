"""Changes that were acknowledged and are not yet in a model's file, in SQLite beside it."""

import json
import sqlite3
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike

Mark = tuple[str, int]  # a journal's name, and the number of the last change that a model holds
_VERSION = 1
_TABLES = f"""
PRAGMA journal_mode = WAL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS journal (name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS changes (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL, id TEXT NOT NULL, details TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS by_id ON changes (id);
INSERT INTO journal SELECT '{{}}' WHERE NOT EXISTS (SELECT * FROM journal);
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class JournalError(CDLError):
    """The journal cannot be read or written."""


def journal_beside(model: PathLike) -> Path:
    return Path(f"{model}.journal")


def apply(model: Any, kind: str, id: str, details: dict[str, Any], unknown: str = "error") -> None:
    """Make one change to a `Recommender` or a `CDL`."""
    if kind == "user":
        likes = {
            "liked": details["liked"],
            "disliked": details["disliked"],
            "time": details["time"],
        }
        model.update_user(id, **likes, unknown=unknown)
    elif kind == "item":
        content = {name: [value] for name, value in details.items() if value is not None}
        model.update_items([id], **content)
    else:
        (model.remove_users if kind == "removed user" else model.remove_items)(id, unknown=unknown)


class Journal:
    """Several processes may share one. The threads of one process must take turns."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        with self._explaining():
            self._db = sqlite3.connect(path, 30, isolation_level=None, check_same_thread=False)
            if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
                raise JournalError(f"{path} was written by a newer cdlkeras. Upgrade cdlkeras.")
            if not version:
                self._db.executescript(_TABLES.format(uuid.uuid4().hex))
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
            (self.name,) = self._db.execute("SELECT name FROM journal").fetchone()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise JournalError(
                f"Cannot use the journal {self.path}: {error}. Check the disk, or restore the file."
            ) from error

    def replay(self, model: Any, mark: Mark | None) -> Mark:
        """Make the changes that came after `mark`. Returns the new one."""
        last = mark[1] if mark and mark[0] == self.name else 0
        with self._explaining():
            entries = self._db.execute(
                "SELECT * FROM changes WHERE number > ? ORDER BY number", [last]
            )
            for last, kind, id, details in entries:
                try:
                    # A model trained afresh may lack an id that was known then.
                    apply(model, kind, id, json.loads(details), unknown="ignore")
                except CDLError as error:
                    warnings.warn(f"{self.path}: left out change {last}: {error}", stacklevel=2)
        return self.name, last

    def record(
        self, model: Any, mark: Mark | None, kind: str, id: str, details: dict[str, Any]
    ) -> Mark:
        """Make a change and put it on the disk. One that the model refuses is not recorded."""
        with self._explaining():
            self._db.execute("BEGIN IMMEDIATE")
            with self._db:
                self.replay(model, mark)
                if kind == "removed user":
                    self._db.execute("DELETE FROM changes WHERE id = ? AND kind = 'user'", [id])
                entry = (kind, id, json.dumps(details))
                number = self._db.execute(
                    "INSERT INTO changes VALUES (NULL, ?, ?, ?)", entry
                ).lastrowid
                apply(model, kind, id, details)
            if kind == "removed user":
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return self.name, number or 0

    def close(self) -> None:
        self._db.close()
