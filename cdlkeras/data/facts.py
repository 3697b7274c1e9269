"""What a model remembers beyond the likes as they stand, so that the later fact can win."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

_ITEM_BITS = 32


class Kind(IntEnum):
    """Of facts about one pair at one moment, the last in this order counts as the latest."""

    LIKE = 0  # the pair weighs at least this much
    MORE = 1  # a count to add
    TOTAL = 2  # a count that replaces those before it
    UNDO = 3
    DISLIKE = 4


def pair_keys(users: np.ndarray, items: np.ndarray | np.int32) -> np.ndarray:
    """One number a pair, which sorts by user and then by item."""
    return users.astype(np.int64) << _ITEM_BITS | items


def users_of(keys: np.ndarray) -> np.ndarray:
    return keys >> _ITEM_BITS


def items_of(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.int32)


def places_of(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last place of each wanted key among sorted `keys`, or -1."""
    places = np.searchsorted(keys, wanted, side="right") - 1
    if len(keys):
        places[keys[places] != wanted] = -1
    return places


class Facts(NamedTuple):
    """What users did to items, an entry each.

    Attributes:
        exported: Whether it is a table's row, and not a single change.
        live: Whether it came since the last fit.
    """

    keys: np.ndarray = np.zeros(0, np.int64)
    times: np.ndarray = np.zeros(0)
    kinds: np.ndarray = np.zeros(0, np.int8)
    weights: np.ndarray = np.zeros(0, np.float32)
    exported: np.ndarray = np.zeros(0, bool)
    live: np.ndarray = np.zeros(0, bool)

    @classmethod
    def of(cls, keys: np.ndarray, *columns: Any) -> "Facts":
        """A single value stands for all entries."""
        both = zip(columns, cls()[1:], strict=True)
        return cls(keys, *(np.full(len(keys), own, like.dtype) for own, like in both))

    @classmethod
    def joined(cls, *parts: "Facts") -> "Facts":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: np.ndarray) -> "Facts":
        return Facts(*(column[which] for column in self))


class LastTimes(NamedTuple):
    """When an export last spoke of a pair: for dismissals, and for likes that came again."""

    keys: np.ndarray = np.zeros(0, np.int64)
    times: np.ndarray = np.zeros(0)

    def of(self, keys: np.ndarray) -> np.ndarray:
        """NaN for other pairs."""
        places, times = places_of(self.keys, keys), np.full(len(keys), np.nan)
        times[places >= 0] = self.times[places[places >= 0]]
        return times

    def plus(self, keys: np.ndarray, times: np.ndarray) -> "LastTimes":
        if not (later := times > np.fmax(self.of(keys), -np.inf)).any():
            return self
        both = np.append(keys[later], self.keys), np.append(times[later], self.times)
        keys, firsts = np.unique(both[0], return_index=True)
        return LastTimes(keys, both[1][firsts])


class Edit(NamedTuple):
    """When one field of an item was changed, and a digest of what the last export said of it."""

    time: float
    exported: int


Edits = dict[str, Edit]  # by field


def digest(text: str) -> int:
    """Saved files hold these, so it may not change."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8, person=b"cdlkeras")
    return int.from_bytes(hashed.digest(), "little", signed=True)


@dataclass(frozen=True)
class Ledger:
    """See docs/history.md.

    Attributes:
        facts: All those of each pair that has more to it than one export's row, sorted.
        edits: By item id.
        erased: When each user was erased, by the digest of their id.
        absorbed: A journal's name, and how far it had come when it was last taken in.
    """

    facts: Facts = field(default_factory=Facts)
    last_times: LastTimes = field(default_factory=LastTimes)
    edits: Mapping[str, Edits] = field(default_factory=dict)
    erased: Mapping[int, float] = field(default_factory=dict)
    absorbed: tuple[str, int] | None = None

    def erasure_times(self, users: Iterable[str]) -> np.ndarray:
        """-inf for those who never were."""
        erased = self.erased
        return np.array([erased.get(digest(x), -np.inf) if erased else -np.inf for x in users])

    def of_users(self, rows: np.ndarray) -> "Ledger":
        """Only these ascending rows, numbered from 0."""

        def kept(own: Any) -> Any:
            places = places_of(rows, users_of(own.keys))
            own = own._replace(keys=pair_keys(places, items_of(own.keys)))
            return own._make(column[places >= 0] for column in own)

        return replace(self, facts=kept(self.facts), last_times=kept(self.last_times))

    def after_fit(self) -> "Ledger":
        return replace(self, facts=self.facts._replace(live=np.zeros_like(self.facts.live)))
