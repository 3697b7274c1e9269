"""A holdout's record in the journal's file: who was first shown a list when, and what followed.

The events themselves are the journal's entries. Before one is taken out, it is added to its user's
row here, so the record has one row for each user however long it runs.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cdlkeras.data.facts import Force, Kind, digest
from cdlkeras.storage.changes import Event

MOST_USERS = 2_000_000  # later ones are served in their arms, but not recorded
_TABLES = (
    # The owner is the digest of the user's id; after a sign-in, of the account's.
    "CREATE TABLE shown (owner INTEGER, user TEXT, share REAL, is_held_out INTEGER, since REAL,"
    " until REAL, likes INTEGER, orders INTEGER, value REAL, PRIMARY KEY (owner, share, until))"
    " WITHOUT ROWID",
    # The test that is running. Counting its rows each time would read them all.
    "CREATE TABLE test AS SELECT 0.0 AS share, 0 AS users",
)
_COLUMNS = "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"


class Outcome(NamedTuple):
    """One user's row, from their first list. A guest's loses its id `until`, at their sign-in."""

    user: str | None
    share: float
    is_held_out: bool
    since: float
    until: float = math.inf
    likes: int = 0
    orders: int = 0
    value: float = 0.0

    def plus(self, events: list[Event]) -> "Outcome":
        """Add some events. One that was sent again is one, with its latest value."""
        distinct = {(one.item, one.kind, one.force, one.order or one.time): one for one in events}
        likes = [event for event in distinct.values() if event.kind == Kind.LIKE]
        orders = {like.order or like.time for like in likes if like.force == Force.FIRM}
        return self._replace(
            likes=self.likes + len(likes),
            orders=self.orders + len(orders),
            value=self.value + math.fsum(event.value or 0 for event in distinct.values()),
        )

    def began_before(self, time: float) -> bool:
        """Tell whether an event follows the first list. Its time may have lost its fraction."""
        return time > self.since or time == math.floor(self.since)


def _with_own_events(rows: list[Outcome], events: list[Event]) -> list[Outcome]:
    """Share one owner's events among the rows of their account, and of the guests that they were.

    A guest's row gets what they did until their sign-in, and then until the account's first list.
    """
    by_row: dict[Outcome, list[Event]] = {row: [] for row in rows}
    for event in events:
        begun = [row for row in rows if row.began_before(event.time)]
        running = [row for row in begun if event.time <= row.until]
        if running:
            by_row[min(running, key=lambda row: row.until)].append(event)
        elif begun:
            by_row[max(begun, key=lambda row: row.until)].append(event)
    return [row.plus(own) for row, own in by_row.items()]


def _by_owner(events: Iterable[Event]) -> dict[int, list[Event]]:
    """Group the events that a server with a holdout was sent. Only those have a value."""
    by_user = defaultdict(list)
    for event in events:
        if event.value is not None:
            by_user[event.user].append(event)
    return {digest(user): own for user, own in by_user.items()}


def start(db: sqlite3.Connection) -> None:
    """Add the tables."""
    for statement in _TABLES:
        db.execute(statement)


def is_running(db: sqlite3.Connection) -> bool:
    """Tell whether any list has been recorded."""
    return bool(db.execute("SELECT share FROM test").fetchone()[0])


def note_shown(db: sqlite3.Connection, shown: list[Outcome]) -> None:
    """Record those users that are new. Another share starts another test."""
    share = shown[0].share
    last_share, users = db.execute("SELECT * FROM test").fetchone()
    if share != last_share:
        # The last test stays, so that a mistyped share loses nothing.
        db.execute("DELETE FROM shown WHERE share NOT IN (?, ?)", [share, last_share])
        (users,) = db.execute("SELECT count(*) FROM shown WHERE share = ?", [share]).fetchone()
    rows = [(digest(one.user or ""), *one) for one in shown[: MOST_USERS - users]]
    added = db.executemany(f"INSERT OR IGNORE INTO shown {_COLUMNS}", rows).rowcount
    if added > 0 or share != last_share:
        db.execute("UPDATE test SET share = ?, users = ?", [share, users + max(added, 0)])


def add_up(db: sqlite3.Connection, events: Iterable[Event]) -> None:
    """Add to their users' rows some events that are about to leave the journal."""
    for owner, own in _by_owner(events).items():
        by_share = defaultdict(list)
        for _, *fields in db.execute("SELECT * FROM shown WHERE owner = ?", [owner]):
            row = Outcome(*fields)
            by_share[row.share].append(row)
        for rows in by_share.values():
            changed = [(owner, *row) for row in _with_own_events(rows, own)]
            db.executemany(f"REPLACE INTO shown {_COLUMNS}", changed)


def forget(db: sqlite3.Connection, owner: int, erased_at: float, account: str | None) -> None:
    """Delete an erased user's rows. A guest's pass to their account, or buyers would go missing."""
    whose = "WHERE owner = ? AND since <= ?"
    if account is not None:
        update = "UPDATE OR IGNORE shown SET owner = ?, user = NULL, until = min(until, ?)"
        db.execute(f"{update} {whose}", [digest(account), erased_at, owner, erased_at])
    db.execute(f"DELETE FROM shown {whose}", [owner, erased_at])


def rows_in(db: sqlite3.Connection) -> dict[int, list[Outcome]]:
    """Read the running test's rows by owner, without the events that are still in the journal."""
    by_owner = defaultdict(list)
    for owner, *fields in db.execute("SELECT shown.* FROM shown JOIN test USING (share)"):
        by_owner[owner].append(Outcome(*fields))
    return by_owner


def with_events(rows: dict[int, list[Outcome]], events: Iterable[Event]) -> list[Outcome]:
    """Add those events, and put the rows in the order of their first lists."""
    by_owner = _by_owner(events)
    whole = []
    for owner, own in rows.items():
        whole += _with_own_events(own, by_owner[owner]) if owner in by_owner else own
    return sorted(whole, key=lambda row: row.since)
