"""The sum of the live terms, in the units of an item's bias."""

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import spans
from cdlkeras.scoring.live_term import Arrays, BiasTerm, Context, LiveTerm, TableTerm, VectorTerm
from cdlkeras.scoring.term import Weights
from cdlkeras.scoring.terms import ACTIVE, LIVE_TERMS, SAVED
from cdlkeras.scoring.visits import Visits

_MOST_LIKES = 2_000_000  # of a larger log, the terms are fitted on some users'
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # likes, items, and what each like adds to each


def in_use(weights: Weights) -> list[type[LiveTerm]]:
    ends = ("", ACTIVE)
    return [x for x in LIVE_TERMS if any(weights.get(n + end) for n in x.weights for end in ends)]


def some_visits(data: Dataset) -> Visits:
    """What the terms are fitted on."""
    step = 1 + data.likes.nnz // _MOST_LIKES
    return Visits(History.of_likes(data, np.arange(0, data.likes.shape[0], step)))


def fitted(terms: list[type[LiveTerm]], data: Dataset) -> Arrays:
    visits = some_visits(data) if terms else None
    found = {n: x for term in terms if visits for n, x in term.fit(visits, data).items()}
    return {name: np.asarray(found.get(name, ()), kind) for name, kind in SAVED.items()}


class LiveScore:
    """Reading it changes nothing that another reader could see half of."""

    def __init__(self, terms: list[type[LiveTerm]], context: Context, weights: Weights) -> None:
        self.terms, self._context, self._weights = [x(context) for x in terms], context, weights
        self.vector_terms = [x for x in self.terms if isinstance(x, VectorTerm)]
        self.bias_terms = [x for x in self.terms if isinstance(x, BiasTerm)]
        self.table_terms = [x for x in self.terms if isinstance(x, TableTerm)]
        self.grow()

    def grow(self) -> None:
        for term in self.terms:
            term.grow(len(self._context.items.array))
        vars(self).pop("biases", None)

    def update(self, before: History, after: History) -> None:
        if self.terms and (before.live.any() or after.live.any()):
            sides = Visits(before), Visits(after)
            for term in self.terms:
                term.update(*sides)
            vars(self).pop("biases", None)

    def weights_of(self, term: LiveTerm, active: np.ndarray) -> np.ndarray:
        """`[features, users]`"""
        both = [[self._weights.get(name + end, 0) for end in ("", ACTIVE)] for name in term.weights]
        own, more = np.array(both, np.float32).T[..., None]
        return own + more * active

    @cached_property
    def biases(self) -> dict[str, np.ndarray]:
        """By name, what each term that adds anything adds to the items' scores."""
        found = {}
        for term in self.bias_terms:
            items, values = term.values()
            if (own := self.weights_of(term, np.zeros(1, bool))[:, 0] @ values).any():
                found[term.name] = np.zeros(len(self._context.items.array), np.float32)
                found[term.name][items] = own
        return found

    @property
    def bias(self) -> np.ndarray | None:
        """Their sum, if there is any."""
        return reduce(np.add, biases.values()) if (biases := self.biases) else None

    def vectors(self, visits: Visits) -> np.ndarray | float:
        """What is added to the users' vectors."""
        total: np.ndarray | float = 0.0
        for term in self.vector_terms:
            if (weights := self.weights_of(term, visits.active)).any():
                total = total + np.sum(weights[..., None] * term.vectors(visits), axis=0)
        return total

    def like_weights(self, term: TableTerm, visits: Visits) -> dict[float, np.ndarray]:
        """For each power of the table, how much each like's row counts."""
        found: dict[float, np.ndarray] = {}
        for (fade, power), own in zip(
            term.shapes, self.weights_of(term, visits.active), strict=True
        ):
            if own.any():
                found[power] = found.get(power, 0) + own[visits.owners] * visits.faded(fade)
        return found

    def entries(
        self, visits: Visits, only: np.ndarray | None = None
    ) -> Iterator[tuple[str, Entries]]:
        """What each table adds, under its name; with `only`, to these items."""
        for term in self.table_terms:
            if by_power := self.like_weights(term, visits):
                likes = np.flatnonzero(sum(by_power.values()))
                likes, columns, cosines = rows_of_likes(term, visits, likes, only)
                values = sum(
                    weights[likes] * raised(cosines, power) for power, weights in by_power.items()
                )
                yield term.name, (likes, columns, np.asarray(values))

    def blocks(self) -> list[tuple[TableTerm, float]]:
        """The tables and their powers that count for anyone."""
        both = np.array([False, True])
        found = (
            (term, power)
            for term in self.table_terms
            for (_, power), own in zip(term.shapes, self.weights_of(term, both), strict=True)
            if own.any()
        )
        return list(dict.fromkeys(found))

    def as_product(self, visits: Visits) -> tuple[sp.csr_array, sp.csr_array] | None:
        """The tables' sum as `[users, n]` times `[n, items]`, where n is blocks x items."""
        users, tables = [], []
        for term, power in self.blocks():
            tables.append(term.table().power(power))
            weights = self.like_weights(term, visits).get(power, np.zeros(len(visits.items)))
            parts = weights.astype(np.float32), visits.items, visits.bounds
            users.append(sp.csr_array(parts, (visits.users, tables[-1].shape[0])))
        if not users:
            return None
        (left := sp.hstack(users, format="csr")).eliminate_zeros()
        return left, sp.vstack(tables, format="csr")


def raised(values: np.ndarray, power: float) -> np.ndarray:
    """NumPy is quick at roots and squares, and many times slower at a cube."""
    return values * values * values if power == 3 else values**power


def rows_of_likes(
    term: TableTerm, visits: Visits, likes: np.ndarray, only: np.ndarray | None
) -> Entries:
    """Each entry of some likes' rows of a table: its like, its column and its value."""
    items = visits.items[likes]
    if only is None:
        lengths, columns, values = term.rows(items)
        return np.repeat(likes, lengths), columns, values
    # Many users like the same items, so each row is read and cut down once.
    items, sources = np.unique(items, return_inverse=True)
    lengths, columns, values = term.rows(items)
    kept = np.isin(columns, only)
    lengths = np.bincount(np.repeat(np.arange(len(items)), lengths)[kept], minlength=len(items))
    columns, values = columns[kept], values[kept]
    places = spans((np.cumsum(lengths) - lengths)[sources], lengths[sources])
    return np.repeat(likes, lengths[sources]), columns[places], values[places]


class Additions:
    """What some users' scores have beyond an inner product: the live bias and the tables."""

    def __init__(self, live: LiveScore, visits: Visits, unit: float) -> None:
        self._live, self._visits, self._unit = live, visits, np.float32(unit)
        self.bias = None if live.bias is None else live.bias * self._unit

    def pairs(self, who: np.ndarray, only: np.ndarray | None = None) -> Iterator[Entries]:
        """Places in `who`, items, and what the tables add there. A pair may come several times."""
        if self._live.table_terms:
            visits = self._visits
            visits = visits if len(who) == visits.users else Visits(visits.history.take(who))
            for _, (likes, columns, values) in self._live.entries(visits, only):
                yield visits.owners[likes], columns, values * self._unit

    def add_to(self, scores: np.ndarray, who: np.ndarray, only: np.ndarray | None = None) -> None:
        """`scores` are those of the users `who`, for all items or `only`. Both ascend."""
        if self.bias is not None:
            scores += self.bias if only is None else self.bias[only]
        for owners, columns, values in self.pairs(who, only):
            places = columns if only is None else np.searchsorted(only, columns)
            np.add.at(
                scores.reshape(-1), owners.astype(np.int64) * scores.shape[1] + places, values
            )

    def at(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """For some pairs."""
        keys, places = np.unique(users.astype(np.int64) << 32 | items, return_inverse=True)
        sums = np.zeros(len(keys), np.float32)
        for owners, columns, values in self.pairs(np.arange(self._visits.users), np.unique(items)):
            own = owners.astype(np.int64) << 32 | columns
            found = np.searchsorted(keys, own).clip(max=len(keys) - 1)
            np.add.at(sums, found, values * (keys[found] == own))
        return sums[places] if self.bias is None else sums[places] + self.bias[items]
