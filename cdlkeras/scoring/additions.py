"""What some users' scores have beyond an inner product."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.scoring.live import Entries, LiveScore
from cdlkeras.scoring.visits import Visits

BOOST = "boost"


class Lift(NamedTuple):
    """An amount for each of some distinct items, which each user multiplies by their own unit."""

    items: np.ndarray
    amounts: np.ndarray
    units: np.ndarray


@dataclass(frozen=True)
class Additions:
    """The live terms' bias and tables, and what one question adds to them.

    Attributes:
        live: The live terms, if there are any.
        visits: The users' likes.
        unit: What a live term's 1 adds to a score.
        own: By a term's name, amounts for pairs of a place among the users and an item.
        lifts: A cart's and the boosts', by those names.
        whole_tables: What `tables` gave for all items, which the reasons need after the ranking.
    """

    live: LiveScore | None
    visits: Visits
    unit: float
    own: Mapping[str, Entries] = field(default_factory=dict)
    lifts: Mapping[str, Lift] = field(default_factory=dict)
    whole_tables: list[tuple[str, Entries]] = field(default_factory=list)

    @property
    def bias(self) -> np.ndarray | None:
        """What the live terms add to each item for anyone, if anything."""
        bias = self.live.bias if self.live else None
        return None if bias is None else bias * np.float32(self.unit)

    def tables(self, items: np.ndarray | None = None) -> list[tuple[str, Entries]]:
        """List each table's name, and what each like adds to at least these `items`, or to all."""
        if self.whole_tables or not self.live:
            return self.whole_tables
        tables = list(self.live.entries(self.visits, items))
        if items is None:
            self.whole_tables.extend(tables)
        return tables

    def pairs(self, users: np.ndarray, only: np.ndarray | None = None) -> Iterator[Entries]:
        """Yield all but the bias, by place in `users` and item. A pair may come repeatedly."""
        if self.live and self.live.table_terms:
            is_everyone = len(users) == self.visits.users
            visits = self.visits if is_everyone else Visits(self.visits.history.take(users))
            tables = (
                self.tables() if is_everyone and only is None else self.live.entries(visits, only)
            )
            for _, (likes, items, values) in tables:
                yield Entries(visits.owners[likes], items, values * np.float32(self.unit))
        for owners, items, values in self.own.values():
            places = places_of(users, owners)
            is_asked = (places >= 0) & _among(only, items)
            yield Entries(places[is_asked], items[is_asked], values[is_asked])
        for items, amounts, units in self.lifts.values():
            is_asked = _among(only, items)
            places = np.repeat(np.arange(len(users)), np.count_nonzero(is_asked))
            values = np.outer(units[users], amounts[is_asked]).ravel()
            yield Entries(places, np.tile(items[is_asked], len(users)), values)

    def add_to(self, scores: np.ndarray, users: np.ndarray, only: np.ndarray | None = None) -> None:
        """Add to the `scores` of these users, for all items or `only` some. Both lists ascend."""
        bias = self.bias
        if bias is not None:
            scores += bias if only is None else bias[only]
        for rows, items, values in self.pairs(users, only):
            columns = items if only is None else np.searchsorted(only, items)
            flat_places = rows.astype(np.int64) * scores.shape[1] + columns
            np.add.at(scores.reshape(-1), flat_places, values)

    def at(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Compute what is added for some pairs."""
        wanted_keys, key_of_pair = np.unique(pair_keys(users, items), return_inverse=True)
        sums = np.zeros(len(wanted_keys), np.float32)
        for rows, columns, values in self.pairs(np.arange(self.visits.users), np.unique(items)):
            keys = pair_keys(rows, columns)
            places = np.searchsorted(wanted_keys, keys).clip(max=len(wanted_keys) - 1)
            np.add.at(sums, places, values * (wanted_keys[places] == keys))
        bias = self.bias
        return sums[key_of_pair] if bias is None else sums[key_of_pair] + bias[items]


def _among(only: np.ndarray | None, items: np.ndarray) -> np.ndarray:
    return np.ones(len(items), bool) if only is None else places_of(only, items) >= 0
