"""A trained model's users and items, held so that a change costs only the rows that it touches.

Nothing here locks: `Recommender` does. The methods that change it take checked input, and so
cannot stop half way.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import clock
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds, Ids
from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.splits import pair_rows
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.fold_in import FoldIn
from cdlkeras.scoring.live import LiveScore, in_use
from cdlkeras.scoring.live_term import Context
from cdlkeras.scoring.term import Column, plain_item_weights
from cdlkeras.storage.layout import Draws, Learned


class State:
    """Attributes that are `Rows` have a row a user or a row an item."""

    def __init__(self, learned: Learned) -> None:
        data, factors, count = learned.data, learned.factors, len(learned.data.item_ids)
        self.version = self.item_version = 0  # they count all changes, and those of item vectors
        self.seed, self.reads, self.min_rating = learned.seed, learned.reads, data.min_rating
        self.clock, self.calibration = learned.scoring.clock, learned.scoring.calibration
        self.fold_in = FoldIn(factors.precision, learned.a, factors.b)
        self.swept, self.lift = factors.solved_items, factors.lift
        self.temperature, self.draws = learned.draws.temperature, len(learned.draws.users)
        self._sampled, self.journal = data.sampled, data.journal
        none = np.zeros(0)
        self._factors = replace(factors, users=none, items=none, codes=none)
        self._scoring = learned.scoring

        self.user_ids = ChangingIds(data.user_ids, "user")
        self.users = Rows(factors.users)
        self.history = SparseRows(*History.of(data))

        self.item_ids = ChangingIds(data.item_ids, "item")
        self.catalogue = Catalogue(data.content, learned.reads)
        self.items, self.codes = Rows(factors.items), Rows(factors.codes)
        self.item_weights = Rows(learned.scoring.item_weights)
        self.log_counts = Rows(factors.log_counts)
        self.ranked = Rows(self._ranking(slice(None))) if self.calibration else self.items
        self.added, self.listed = Rows(flags(data.added, count)), Rows(~flags(data.removed, count))
        self.dates = Rows(np.full(count, np.nan) if data.item_times is None else data.item_times)
        self.popularity = Rows(clock.popularity(data, self.clock))
        self._half_life = clock.popular_half_life(data.likes.nnz)
        self.retired = {data.item_ids[row]: row for row in np.flatnonzero(~self.listed.array)}
        for item in self.retired:
            self.item_ids.discard(item)
        self.changed_items: dict[int, int] = {}  # the version at which each row last changed
        self.user_draws, self.item_draws = (
            Rows(side.swapaxes(0, 1)) for side in (learned.draws.users, learned.draws.items)
        )
        self.live = None
        if self.calibration and (terms := in_use(weights := self.calibration.weights)):
            sides = self.items, self.codes, self.fold_in.rough_inverse, self.calibration.covariance
            self.live = LiveScore(
                terms, Context(*sides, self.clock, learned.scoring.saved), weights
            )
            if data.live is not None:
                active = self.history_of(np.unique(pair_rows(data.likes)[data.live]))
                self.live.update(active.take(np.zeros(0, int)), active)

    @property
    def is_new(self) -> np.ndarray:
        return self.item_weights.array[:, Column.IS_NEW] > 0

    @cached_property
    def lengths(self) -> Rows:
        return Rows(np.linalg.norm(self.likeness(slice(None)), axis=1))

    def likeness(self, rows: Any) -> np.ndarray:
        """V without its lift, since being popular is no likeness."""
        vectors = self.items.array[rows]
        if self.lift:
            vectors = vectors.copy()
            vectors[..., -1] -= self.lift * self.log_counts.array[rows]
        return vectors

    def history_of(self, rows: Any) -> History:
        return History(*self.history.take(rows, len(self.item_ids)))

    def trending_items(self) -> np.ndarray:
        """The vectors that rank, with the live bias in them as it is now."""
        if not (self.live and (own := self.calibration) and (bias := self.live.bias) is not None):
            return self.ranked.array
        return self.ranked.array + np.outer(bias * (own.spread / own.level), own.bias_direction)

    def drawn_items(self, rows: Any, draw: int) -> np.ndarray:
        return self._ranking(rows, self.item_draws.array[rows, draw])

    def _ranking(self, rows: Any, deviation: Any = 0) -> np.ndarray:
        items = self.items.array[rows] + deviation
        if self.calibration is None:
            return items
        return self.calibration.items(items, self.codes.array[rows], self.item_weights.array[rows])

    def solve(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """U for these histories, and its draws, `[users, draws, K]`."""
        pairs, factors = history.pairs, self.items.array.shape[1]
        users = np.zeros((pairs.shape[0], factors), np.float32)
        draws = np.zeros((len(users), self.draws, factors), np.float32)
        for user in range(len(users)):
            own = slice(*pairs.indptr[user : user + 2])
            liked, weights = (
                part[own][pairs.data[own] > 0] for part in (pairs.indices, pairs.data)
            )
            likes = (self.items.array[liked], weights, liked < self.swept)
            users[user] = self.fold_in.parts(*likes).sum(axis=0)
            if self.draws:
                draws[user] = self.fold_in.deviations(*likes, self.noise(draws.shape[1:], 0))
        return users, draws

    def noise(self, shape: tuple[int, ...], key: int) -> np.ndarray:
        normal = np.random.default_rng([self.seed, key]).standard_normal(shape, np.float32)
        return np.sqrt(self.temperature) * normal

    def put_users(self, ids: list[str], history: History) -> None:
        """Replace the whole histories of distinct users, known or new, and solve their vectors."""
        users, draws = self.solve(history)
        rows = self.user_ids.find(ids)
        self._count(before := self.history_of(rows[rows >= 0]), -1)
        for index in np.flatnonzero(rows < 0):
            rows[index] = len(self.user_ids)
            self.user_ids.put(ids[index], int(rows[index]))
        self.users.put(rows, users)
        self.history.put(rows, *history)
        if self.draws:
            self.user_draws.put(rows, draws)
        self._count(history, 1)
        if self.live:
            self.live.update(before, history)
        self.version += 1

    def drop_users(self, ids: list[str]) -> None:
        empty = sp.csr_array((len(ids), len(self.item_ids)), dtype=np.float32)
        self.put_users(ids, History(empty, np.zeros(0), np.zeros(0, bool)))
        for user in ids:
            self.user_ids.discard(user)

    def _count(self, history: History, sign: int) -> None:
        weights = clock.recent_weights(self.clock, history.times, self._half_life)
        changes = sign * weights * (history.pairs.data > 0)
        np.add.at(self.popularity.array, history.pairs.indices, changes)

    def item_rows(self, ids: list[str]) -> np.ndarray:
        """The rows of known and of removed items; -1 for the others."""
        found = zip(ids, self.item_ids.find(ids).tolist(), strict=True)
        return np.array([self.retired.get(item, row) for item, row in found], np.int64)

    def stamps(self, ids: list[str]) -> list[int | None]:
        """Something that differs once any of these items has been added or given new content."""
        return [self.changed_items.get(row) for row in self.item_rows(ids).tolist()]

    def put_items(
        self, ids: list[str], content: Content, codes: np.ndarray, old_codes: np.ndarray
    ) -> None:
        """Add items, or give new content to those that have rows, whose `old_codes` it replaces."""
        rows = self.item_rows(ids)
        fresh = rows < 0
        rows[fresh] = len(self.item_ids) + np.arange(fresh.sum())
        vectors = codes.copy()
        vectors[~fresh] += self.items.array[rows[~fresh]] - old_codes
        newcomer = self.calibration.newcomer if self.calibration else plain_item_weights(np.ones(1))
        starts = {self.item_weights: newcomer, self.added: True, self.dates: np.nan}
        starts |= {self.log_counts: 0, self.popularity: 0}
        if self.draws:
            shape = (int(fresh.sum()), self.draws, codes.shape[1])
            starts[self.item_draws] = (
                self.noise(shape, len(self.item_ids)) / self._factors.lambda_v**0.5
            )
        for values, start in starts.items():
            values.put(rows[fresh], start)
        self.items.put(rows, vectors)
        self.codes.put(rows, codes)
        self.ranked.put(rows, self._ranking(rows))
        self.listed.put(rows, True)
        if "lengths" in vars(self):
            self.lengths.put(rows, np.linalg.norm(self.likeness(rows), axis=1))
        self.catalogue.put(rows, content)
        if self.live:
            self.live.grow()
        for item, row in zip(ids, rows.tolist(), strict=True):
            self.item_ids.put(item, row)
            self.retired.pop(item, None)
        self.changed_items.update(dict.fromkeys(rows.tolist(), self.version))
        self.item_version += 1
        self.version += 1

    def drop_items(self, ids: list[str]) -> None:
        rows = self.item_ids.find(ids)
        self.listed.put(rows, False)
        for item, row in zip(ids, rows.tolist(), strict=True):
            self.item_ids.discard(item)
            self.retired[item] = row
        self.version += 1

    def learned(self) -> Learned:
        """A copy of everything as it is now, without the rows of removed users."""
        user_ids, item_ids = Ids(self.user_ids, "user"), Ids(self.item_ids[:], "item")
        users, dates = self.user_ids.find(user_ids), self.dates.array
        history = self.history_of(users)
        data = Dataset(
            user_ids,
            item_ids,
            history.pairs,
            self.catalogue.take(np.arange(len(item_ids))),
            history.pairs,
            min_rating=self.min_rating,
            item_times=None if np.isnan(dates).all() else dates.copy(),
            added=self.added.array.copy(),
            removed=~self.listed.array,
            sampled=self._sampled,
            journal=self.journal,
        )
        items, codes, log_counts, weights = (
            rows.array.copy()
            for rows in (self.items, self.codes, self.log_counts, self.item_weights)
        )
        own = self.users.array[users]
        factors = replace(self._factors, users=own, items=items, codes=codes, log_counts=log_counts)
        sides = self.user_draws.array[users if self.draws else slice(0)], self.item_draws.array
        user_draws, item_draws = (side.swapaxes(0, 1).copy() for side in sides)
        parts = (
            replace(self._scoring, item_weights=weights),
            Draws(user_draws, item_draws, self.temperature),
        )
        return Learned(history.put_in(data), factors, *parts, self.fold_in.a, self.seed, self.reads)
