"""What a model remembers beyond the likes as they stand, so that the later fact can win."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.splits import spans

_ITEM_BITS = 32
# For so many seconds after a sign-in, an event under the guest's id was still on its way.
_IN_FLIGHT = 60
MOST_VOTES = 255


class Kind(IntEnum):
    """Of facts about one pair at one moment, the last in this order counts as the latest."""

    LIKE = 0  # the pair weighs at least this much
    MORE = 1  # a count to add
    TOTAL = 2  # a count that replaces those before it
    UNDO = 3
    DISLIKE = 4


class Force(IntEnum):
    """How much say an event has: see `events.precedence`."""

    FIRM = 0  # a like, a dislike, an undo or a purchase
    REFUND = 1
    WEAK = 2  # a view, a play or a cart; or a skip, or a removal from a cart


def pair_keys(users: np.ndarray, items: np.ndarray | np.int32) -> np.ndarray:
    """Make one number of each pair, which sorts by user and then by item."""
    return users.astype(np.int64) << _ITEM_BITS | items


def users_of(keys: np.ndarray) -> np.ndarray:
    """Return the user of each key."""
    return keys >> _ITEM_BITS


def items_of(keys: np.ndarray) -> np.ndarray:
    """Return the item of each key."""
    return keys.astype(np.int32)


def places_of(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Find the last place of each wanted key among sorted `keys`, or -1."""
    places = np.searchsorted(keys, wanted, side="right") - 1
    if len(keys):
        places[keys[places] != wanted] = -1
    return places


def starts_run(*columns: np.ndarray) -> np.ndarray:
    """Mark the entries that differ from the one before in any column."""
    starts = np.ones(len(columns[0]), bool)
    starts[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return starts


def places_of_users(keys: np.ndarray, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find some users' places among sorted `keys`, end to end, and how many each user has."""
    starts = np.searchsorted(keys, pair_keys(users, np.int32(0)))
    lengths = np.searchsorted(keys, pair_keys(users + 1, np.int32(0))) - starts
    return spans(starts, lengths), lengths


class Facts(NamedTuple):
    """What users did to items, an entry each.

    Attributes:
        exported: Whether it is a table's row, and not a single change.
        live: Whether it came since the last fit.
        votes: How many of a table's rows it stands for, which their times do not tell apart.
    """

    keys: np.ndarray = np.zeros(0, np.int64)
    times: np.ndarray = np.zeros(0)
    kinds: np.ndarray = np.zeros(0, np.int8)
    weights: np.ndarray = np.zeros(0, np.float32)
    exported: np.ndarray = np.zeros(0, bool)
    live: np.ndarray = np.zeros(0, bool)
    forces: np.ndarray = np.zeros(0, np.int8)
    votes: np.ndarray = np.zeros(0, np.uint8)

    @classmethod
    def of(
        cls,
        keys: np.ndarray,
        times: Any,
        kinds: Any,
        weights: Any,
        exported: Any,
        live: Any,
        forces: Any = Force.FIRM,
        votes: Any = 1,
    ) -> "Facts":
        """Make facts of the right types. A single value stands for a whole column."""
        columns = (times, kinds, weights, exported, live, forces, votes)
        dtypes = [empty.dtype for empty in cls()[1:]]
        filled = [
            np.full(len(keys), values, dtype) for values, dtype in zip(columns, dtypes, strict=True)
        ]
        return cls(keys, *filled)

    @classmethod
    def joined(cls, *parts: "Facts") -> "Facts":
        """Put sets of facts end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: np.ndarray) -> "Facts":
        """Pick some facts, by a mask or by their places."""
        return Facts(*(column[which] for column in self))

    def sorted(self) -> "Facts":
        """Put the facts in order by pair, then by time, and then by `Kind`."""
        return self.take(np.lexsort((self.weights, self.kinds, self.times, self.keys)))


class LastTimes(NamedTuple):
    """When an export last spoke of a pair: for dismissals, and for likes that came again."""

    keys: np.ndarray = np.zeros(0, np.int64)
    times: np.ndarray = np.zeros(0)

    def of(self, keys: np.ndarray) -> np.ndarray:
        """Look up these pairs. One that is not here gives NaN."""
        places = places_of(self.keys, keys)
        is_here = places >= 0
        times = np.full(len(keys), np.nan)
        times[is_here] = self.times[places[is_here]]
        return times

    def plus(self, keys: np.ndarray, times: np.ndarray) -> "LastTimes":
        """Take in those of the times that are later than the ones here."""
        is_later = times > np.fmax(self.of(keys), -np.inf)
        if not is_later.any():
            return self
        all_keys = np.append(keys[is_later], self.keys)
        all_times = np.append(times[is_later], self.times)
        distinct_keys, firsts = np.unique(all_keys, return_index=True)
        return LastTimes(distinct_keys, all_times[firsts])


class Repeats(NamedTuple):
    """A table's rows of the pairs that it has several times, or has in an undated order.

    They are sorted by pair and then by time.

    Attributes:
        totals: The pair's weight as it stood after the row. 0 if it was then dismissed.
        strengths: The weight of the row's own event. 0 if it was no like.
    """

    keys: np.ndarray = np.zeros(0, np.int64)
    times: np.ndarray = np.zeros(0)
    totals: np.ndarray = np.zeros(0, np.float32)
    strengths: np.ndarray = np.zeros(0, np.float32)

    def take(self, which: np.ndarray) -> "Repeats":
        """Pick some rows, by a mask or by their places."""
        return Repeats(*(column[which] for column in self))

    def distinct(self) -> "Repeats":
        """Keep the last of a pair's rows of one moment."""
        return self.take(np.roll(starts_run(self.keys, self.times), -1))

    def plus(self, others: "Repeats") -> "Repeats":
        """Take in the rows of a later export, which may repeat these."""
        both = Repeats(*map(np.concatenate, zip(self, others, strict=True)))
        return both.take(np.lexsort((both.times, both.keys))).distinct()

    def bounded(self, most: int) -> "Repeats":
        """Keep each pair's first row, and its `most` strongest; of equal ones, the latest."""
        weakest_first = np.lexsort((self.times, self.strengths, self.keys))
        places = np.arange(len(self.keys))
        is_kept = np.searchsorted(self.keys, self.keys) == places
        is_kept[weakest_first[np.searchsorted(self.keys, self.keys, "right") - places <= most]] = (
            True
        )
        return self.take(is_kept)


class Tallies(NamedTuple):
    """How many times each pair was bought `until` some moment, before which some are forgotten."""

    keys: np.ndarray = np.zeros(0, np.int64)
    until: np.ndarray = np.zeros(0)
    counts: np.ndarray = np.zeros(0, np.float32)

    def take(self, which: np.ndarray) -> "Tallies":
        """Pick some pairs, by a mask or by their places."""
        return Tallies(*(column[which] for column in self))

    def covering(self, keys: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Look up the tally that each of these purchases is a part of, or else 0."""
        places = places_of(self.keys, keys)
        is_covered = times <= np.append(self.until, -np.inf)[places]
        return np.append(self.counts, np.float32(0))[places] * is_covered

    def updated(self, newer: "Tallies") -> "Tallies":
        """Take in tallies that replace any of the same pairs."""
        both = Tallies(*map(np.concatenate, zip(newer, self, strict=True)))
        return both.take(np.unique(both.keys, return_index=True)[1])


class Edit(NamedTuple):
    """When one field of an item was changed, and a digest of what the last export said of it."""

    time: float
    exported: int


Edits = dict[str, Edit]  # by field


class Entries(NamedTuple):
    """Likes and dismissals as they stand, by `pair_keys`. A dismissal weighs 0."""

    keys: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    live: np.ndarray

    def take(self, which: np.ndarray) -> "Entries":
        """Pick some entries, by a mask or by their places."""
        return Entries(*(column[which] for column in self))

    def sorted(self) -> "Entries":
        """Put the entries in the order of their keys."""
        in_order = np.all(self.keys[1:] > self.keys[:-1])
        return self if in_order else self.take(np.argsort(self.keys, kind="stable"))

    def plus(self, others: "Entries") -> "Entries":
        """Merge in other entries. Both are sorted, and have no key in common."""
        if not len(others.keys):
            return self
        is_theirs = np.zeros(len(self.keys) + len(others.keys), bool)
        is_theirs[np.searchsorted(self.keys, others.keys) + np.arange(len(others.keys))] = True
        is_ours = ~is_theirs
        both = Entries(*(np.empty(len(is_theirs), column.dtype) for column in self))
        for column, our_values, their_values in zip(both, self, others, strict=True):
            column[is_ours] = our_values
            column[is_theirs] = their_values
        return both


def digest(text: str) -> int:
    """Hash a text to 64 bits. Saved files hold these, so this may not change."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8, person=b"cdlkeras")
    return int.from_bytes(hashed.digest(), "little", signed=True)


@dataclass(frozen=True)
class Ledger:
    """All that is remembered beside the likes: see docs/history.md.

    Attributes:
        facts: All those of each pair that has more to it than one export's row, sorted.
        repeats: When the pairs that an export has several times came.
        tallies: How often the pairs came that came too often to remember when.
        edits: By item id.
        erased: When each user was erased, by the digest of their id.
        accounts: By the same digest, whom each guest was merged into.
        absorbed: A journal's name, and how far it had come when it was last taken in.
    """

    facts: Facts = field(default_factory=Facts)
    last_times: LastTimes = field(default_factory=LastTimes)
    edits: Mapping[str, Edits] = field(default_factory=dict)
    erased: Mapping[int, float] = field(default_factory=dict)
    absorbed: tuple[str, int] | None = None
    repeats: Repeats = field(default_factory=Repeats)
    accounts: Mapping[int, str] = field(default_factory=dict)
    tallies: Tallies = field(default_factory=Tallies)

    def erasure_times(self, users: Iterable[str]) -> np.ndarray:
        """Look up when each user was erased; -inf for those who never were."""
        if not self.erased:
            return np.array([-np.inf for _ in users])
        return np.array([self.erased.get(digest(user), -np.inf) for user in users])

    def closing_times(self, users: Sequence[str]) -> np.ndarray:
        """Look up until when an event under each id is not that user's own."""
        times = self.erasure_times(users)
        for place in np.flatnonzero(np.isfinite(times)).tolist():
            if digest(users[place]) in self.accounts:
                times[place] += _IN_FLIGHT
        return times

    def account_of(self, hashed: int) -> str | None:
        """Follow a guest's sign-ins to their account. None if there is none, or it was erased."""
        while hashed in self.accounts:
            account = self.accounts[hashed]
            if self.erased.get(digest(account), -np.inf) <= self.erased[hashed]:
                return account
            hashed = digest(account)
        return None

    def standing_accounts(self) -> dict[int, str]:
        """Return `accounts` without any id that has been erased since."""
        followed = {hashed: self.account_of(hashed) for hashed in self.accounts}
        return {hashed: account for hashed, account in followed.items() if account is not None}

    def of_users(self, rows: np.ndarray) -> "Ledger":
        """Keep only these ascending rows, and number them from 0."""

        def renumbered(table: Any) -> Any:
            new_rows = places_of(rows, users_of(table.keys))
            table = table._replace(keys=pair_keys(new_rows, items_of(table.keys)))
            return table._make(column[new_rows >= 0] for column in table)

        return replace(
            self,
            facts=renumbered(self.facts),
            last_times=renumbered(self.last_times),
            repeats=renumbered(self.repeats),
            tallies=renumbered(self.tallies),
        )
