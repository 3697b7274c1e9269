"""A holdout's record in the journal's file: who was first shown a list when, and what followed.

The events themselves are the journal's entries. Before one is taken out, it is added to its user's
row here, so the record has one row for each user however long it runs.
"""

import math
import secrets
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cdlkeras.data.facts import Force, Kind, digest
from cdlkeras.storage.changes import Event

_TABLE = (
    "CREATE TABLE shown (digest INTEGER PRIMARY KEY, user TEXT, share REAL NOT NULL,"
    " is_held_out INTEGER NOT NULL, since REAL NOT NULL, likes INTEGER NOT NULL DEFAULT 0,"
    " orders INTEGER NOT NULL DEFAULT 0, value REAL NOT NULL DEFAULT 0)"
)
MOST_USERS = 2_000_000  # later ones are served in their arms, but not recorded
_COUNT = "CREATE TABLE shown_count AS SELECT 0 AS users"  # since counting the rows reads them all


class Outcome(NamedTuple):
    """One user's row. A guest who has signed in has no id any more."""

    user: str | None
    share: float
    is_held_out: bool
    since: float
    likes: int = 0
    orders: int = 0
    value: float = 0.0

    def after(self, events: Iterable[Event]) -> "Outcome":
        """Add what the user did after their first list. An event that was sent twice is one."""
        later = {event for event in events if self._is_before(event.time)}
        likes = [event for event in later if event.kind == Kind.LIKE]
        return self._replace(
            likes=self.likes + len(likes),
            orders=self.orders + len({one.time for one in likes if one.force == Force.FIRM}),
            value=self.value + sum(sorted(event.value or 0 for event in later)),
        )

    def _is_before(self, time: float) -> bool:
        # A time in whole seconds has lost its fraction.
        return time > self.since or time == math.floor(self.since)


def start(db: sqlite3.Connection) -> None:
    """Add the tables."""
    db.execute(_TABLE)
    db.execute(_COUNT)


def note_shown(db: sqlite3.Connection, shown: list[Outcome]) -> None:
    """Record those users that are new. Another share starts another test."""
    for share in {one.share for one in shown}:
        if db.execute("SELECT share FROM shown LIMIT 1").fetchone() not in (None, (share,)):
            db.execute("DELETE FROM shown")
            db.execute("UPDATE shown_count SET users = 0")
    room = MOST_USERS - db.execute("SELECT users FROM shown_count").fetchone()[0]
    rows = [(digest(one.user or ""), *one) for one in shown[:room]]
    insert = "INSERT OR IGNORE INTO shown VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
    added = db.executemany(insert, rows).rowcount
    if added > 0:
        db.execute("UPDATE shown_count SET users = users + ?", [added])


def has_rows(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM shown LIMIT 1").fetchone() is not None


def _by_user(events: Iterable[Event]) -> dict[str | None, list[Event]]:
    """Group the events that a server was sent. Only those have a value, if only of 0."""
    by_user: dict[str | None, list[Event]] = defaultdict(list)
    for event in events:
        if event.value is not None:
            by_user[event.user].append(event)
    return by_user


def add_up(db: sqlite3.Connection, events: Iterable[Event]) -> None:
    """Add to their users' rows some events that are about to leave the journal."""
    for user, own in _by_user(events).items():
        hashed = digest(user or "")
        row = db.execute("SELECT * FROM shown WHERE digest = ?", [hashed]).fetchone()
        if row:
            *_, likes, orders, value = Outcome(*row[1:]).after(own)
            update = "UPDATE shown SET likes = ?, orders = ?, value = ? WHERE digest = ?"
            db.execute(update, [likes, orders, value, hashed])


def forget(db: sqlite3.Connection, hashed: int, erased_at: float, has_signed_in: bool) -> None:
    """Delete an erased user's row. A guest's stays without an id, or buyers would go missing."""
    whose = "WHERE digest = ? AND since <= ?"
    if has_signed_in:
        nobody = secrets.randbits(63)
        db.execute(f"UPDATE shown SET digest = ?, user = NULL {whose}", [nobody, hashed, erased_at])
    else:
        db.execute(f"DELETE FROM shown {whose}", [hashed, erased_at])


def rows_in(db: sqlite3.Connection) -> list[Outcome]:
    """Read every row, as it is without the events that are still in the journal."""
    return [Outcome(*row[1:]) for row in db.execute("SELECT * FROM shown")]


def with_events(rows: list[Outcome], events: Iterable[Event]) -> list[Outcome]:
    """Add those events, and put the rows in the order of their first lists."""
    by_user = _by_user(events)
    whole = (one.after(by_user[one.user]) if one.user in by_user else one for one in rows)
    return sorted(whole, key=lambda one: one.since)
