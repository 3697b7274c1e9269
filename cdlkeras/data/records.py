"""What a `Dataset` holds, apart from the ways to read and to split one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import splits
from cdlkeras.data.columns.likes import Guess
from cdlkeras.data.content import Content
from cdlkeras.data.facts import Entries, Ledger, pair_keys, places_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.origin import Origin


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """The fields of a `Dataset`, which describes each. `history` works on these alone."""

    user_ids: Ids
    item_ids: Ids
    likes: sp.csr_array
    content: Content
    dismissed: sp.csr_array
    times: np.ndarray | None = None
    min_rating: float | None = None
    report: str = ""
    item_times: np.ndarray | None = None
    added: np.ndarray | None = None
    removed: np.ndarray | None = None
    guess: Guess | None = None
    sampled: bool = False
    journal: tuple[str, int] | None = None
    order: np.ndarray | None = None
    live: np.ndarray | None = None
    ledger: Ledger = field(default_factory=Ledger)
    origin: Origin = field(default_factory=Origin)
    repeated: Entries | None = None
    cells_read: str = ""

    @property
    def vocabulary(self) -> Sequence[str]:
        """The name of each column of the bag of words."""
        return self.content.vocabulary

    @cached_property
    def seen(self) -> sp.csr_array:
        """The pairs that recommendations leave out."""
        return self.likes + self.dismissed if self.dismissed.nnz else self.likes

    def like_counts(self) -> np.ndarray:
        """Count the users who like each item. Returns `[items]`."""
        counts = np.zeros(len(self.item_ids), np.int64)
        np.add.at(counts, self.likes.indices, 1)  # `bincount` would copy them at twice the width
        return counts

    def liked_items(self) -> list[str]:
        """Return the ids of the items that have a like: in a split by item, the cold ones."""
        return self.item_ids.take(np.flatnonzero(self.like_counts()))

    def described_items(self) -> list[str]:
        """Return the ids that the item table lists. There are none without such a table."""
        content = self.content
        if content.incidental or (content.texts is None and not content.has_any().any()):
            return []
        return list(self.item_ids)[: content.described]

    def summary(self) -> str:
        """Return one line that counts the users, items, likes and words."""
        return (
            f"{len(self.user_ids):,} users, {len(self.item_ids):,} items, "
            f"{self.likes.nnz:,} likes, {len(self.vocabulary):,} words"
        )


Data = TypeVar("Data", bound=Records)  # a function gives back the class that it was given


def with_pairs(data: Data, mask: np.ndarray) -> Data:
    """Keep only some of the likes, by a mask over `data.likes.data`."""

    def kept(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else values[mask]

    guess = data.guess
    if guess is not None:
        guess = guess._replace(like_ratings=guess.like_ratings[mask])
    return replace(
        data,
        likes=splits.keep_pairs(data.likes, mask),
        times=kept(data.times),
        order=kept(data.order),
        live=kept(data.live),
        guess=guess,
        ledger=_ledger_without(data, ~mask),
        report="",
    )


def _ledger_without(data: Records, mask: np.ndarray) -> Ledger:
    """Forget the facts and the repeats of some likes, which could bring those back."""
    ledger = data.ledger
    if not (len(ledger.facts.keys) or len(ledger.repeats.keys)):
        return ledger
    keys = pair_keys(splits.pair_rows(data.likes)[mask], data.likes.indices[mask])
    return replace(
        ledger,
        facts=ledger.facts.take(places_of(keys, ledger.facts.keys) < 0),
        repeats=ledger.repeats.take(places_of(keys, ledger.repeats.keys) < 0),
        tallies=ledger.tallies.take(places_of(keys, ledger.tallies.keys) < 0),
    )


def flags(mask: np.ndarray | None, count: int) -> np.ndarray:
    """Copy `added` or `removed`, filled up to `count` items."""
    return np.zeros(count, bool) if mask is None else np.pad(mask, (0, count - len(mask)))
