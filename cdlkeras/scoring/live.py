"""The sum of the live terms, in the units of an item's bias."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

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


class Entries(NamedTuple):
    """Some entries of a sparse table: where each comes from, its item, and its value."""

    sources: np.ndarray
    items: np.ndarray
    values: np.ndarray


def in_use(weights: Weights) -> list[type[LiveTerm]]:
    """List the terms that have any weight."""
    return [
        term
        for term in LIVE_TERMS
        if any(weights.get(name) or weights.get(name + ACTIVE) for name in term.weights)
    ]


def some_visits(data: Dataset) -> Visits:
    """Return the visits that the terms are fitted on: all, or those of evenly spaced users."""
    step = 1 + data.likes.nnz // _MOST_LIKES
    return Visits(History.of_likes(data, np.arange(0, data.likes.shape[0], step)))


def fitted(terms: list[type[LiveTerm]], data: Dataset) -> Arrays:
    """Fit these terms' arrays. Those of every other term are empty."""
    arrays: Arrays = {}
    if terms:
        visits = some_visits(data)
        for term in terms:
            arrays |= term.fit(visits, data)
    return {name: np.asarray(arrays.get(name, ()), dtype) for name, dtype in SAVED.items()}


class LiveScore:
    """Some live terms with their weights.

    Reading it changes nothing that another reader could see half of.
    """

    def __init__(self, terms: list[type[LiveTerm]], context: Context, weights: Weights) -> None:
        self._context = context
        self._weights = weights
        self.terms = [term(context) for term in terms]
        self.vector_terms = [term for term in self.terms if isinstance(term, VectorTerm)]
        self.bias_terms = [term for term in self.terms if isinstance(term, BiasTerm)]
        self.table_terms = [term for term in self.terms if isinstance(term, TableTerm)]
        self.grow()

    def grow(self) -> None:
        """Make room for the items that have been added."""
        for term in self.terms:
            term.grow(len(self._context.items.array))
        self._forget_biases()

    def update(self, before: History, after: History, are_repeats: bool = False) -> None:
        """Take in a change to some users' likes; or to their repeats, which only a bias counts."""
        terms = self.bias_terms if are_repeats else self.terms
        if terms and (before.live.any() or after.live.any()):
            visits_before = Visits(before)
            visits_after = Visits(after)
            for term in terms:
                term.update(visits_before, visits_after)
            self._forget_biases()

    def _forget_biases(self) -> None:
        vars(self).pop("biases", None)

    def weights_of(self, term: LiveTerm, active: np.ndarray) -> np.ndarray:
        """Return a term's weights, `[features, users]`, for users who are `active` or are not."""
        for_anyone = [self._weights.get(name, 0) for name in term.weights]
        if_active = [self._weights.get(name + ACTIVE, 0) for name in term.weights]
        both = np.array([for_anyone, if_active], np.float32)[..., None]  # [2, features, 1]
        return both[0] + both[1] * active

    # The bias terms

    @cached_property
    def biases(self) -> dict[str, np.ndarray]:
        """What each term that adds anything adds to the items' scores, by its name."""
        biases = {}
        for term in self.bias_terms:
            items, features = term.values()
            added = self.weights_of(term, np.zeros(1, bool))[:, 0] @ features
            if added.any():
                biases[term.name] = np.zeros(len(self._context.items.array), np.float32)
                biases[term.name][items] = added
        return biases

    @property
    def bias(self) -> np.ndarray | None:
        """Their sum, if there is any."""
        biases = self.biases
        return reduce(np.add, biases.values()) if biases else None

    # The vector terms

    def vectors(self, visits: Visits) -> np.ndarray | float:
        """Compute what is added to the users' vectors: `[users, K]`, or 0."""
        total: np.ndarray | float = 0.0
        for term in self.vector_terms:
            weights = self.weights_of(term, visits.active)
            if weights.any():
                total = total + np.sum(weights[..., None] * term.vectors(visits), axis=0)
        return total

    # The tables

    def like_weights(self, term: TableTerm, visits: Visits) -> dict[float, np.ndarray]:
        """Compute how much each like's row counts, for each power of the table."""
        by_power: dict[float, np.ndarray] = {}
        weights = self.weights_of(term, visits.active)
        for (fade, power), user_weights in zip(term.shapes, weights, strict=True):
            if user_weights.any():
                weighted = user_weights[visits.owners] * visits.faded(fade)
                by_power[power] = by_power.get(power, 0) + weighted
        return by_power

    def entries(
        self, visits: Visits, only: np.ndarray | None = None
    ) -> Iterator[tuple[str, Entries]]:
        """Yield each table's name, and what each like adds to all items or `only` some."""
        for term in self.table_terms:
            by_power = self.like_weights(term, visits)
            if by_power:
                counted = np.flatnonzero(sum(by_power.values()))
                likes, items, cosines = rows_of_likes(term, visits, counted, only)
                added = sum(
                    weights[likes] * raised(cosines, power) for power, weights in by_power.items()
                )
                yield term.name, Entries(likes, items, np.asarray(added))

    def blocks(self) -> list[tuple[TableTerm, float]]:
        """List each table with each of its powers that counts for anyone."""
        both_kinds_of_user = np.array([False, True])
        blocks = []
        for term in self.table_terms:
            weights = self.weights_of(term, both_kinds_of_user)
            for (_, power), user_weights in zip(term.shapes, weights, strict=True):
                if user_weights.any() and (term, power) not in blocks:
                    blocks.append((term, power))
        return blocks

    def as_product(self, visits: Visits) -> tuple[sp.csr_array, sp.csr_array] | None:
        """Write the tables' sum as `[users, n]` times `[n, items]`, where n is blocks x items."""
        weights_by_block = []
        tables = []
        for term, power in self.blocks():
            table = term.table().power(power)
            weights = self.like_weights(term, visits).get(power, np.zeros(len(visits.items)))
            entries = (weights.astype(np.float32), visits.items, visits.bounds)
            weights_by_block.append(sp.csr_array(entries, (visits.users, table.shape[0])))
            tables.append(table)
        if not tables:
            return None
        like_weights = sp.hstack(weights_by_block, format="csr")
        like_weights.eliminate_zeros()
        return like_weights, sp.vstack(tables, format="csr")


def raised(values: np.ndarray, power: float) -> np.ndarray:
    """Raise to a power. NumPy is quick at roots and squares, and many times slower at a cube."""
    return values * values * values if power == 3 else values**power


def rows_of_likes(
    term: TableTerm, visits: Visits, likes: np.ndarray, only: np.ndarray | None
) -> Entries:
    """Read the table's row for each of some likes: whole, or in `only` some columns."""
    liked_items = visits.items[likes]
    if only is None:
        lengths, columns, values = term.rows(liked_items)
        return Entries(np.repeat(likes, lengths), columns, values)

    # Many users like the same items, so each row is read and cut down once.
    distinct_items, row_of_like = np.unique(liked_items, return_inverse=True)
    lengths, columns, values = term.rows(distinct_items)
    is_kept = np.isin(columns, only)
    row_of_entry = np.repeat(np.arange(len(distinct_items)), lengths)
    kept_lengths = np.bincount(row_of_entry[is_kept], minlength=len(distinct_items))
    kept_starts = np.cumsum(kept_lengths) - kept_lengths
    places = spans(kept_starts[row_of_like], kept_lengths[row_of_like])
    sources = np.repeat(likes, kept_lengths[row_of_like])
    return Entries(sources, columns[is_kept][places], values[is_kept][places])
