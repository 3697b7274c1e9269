"""A trained model's users and items, held so that a change costs only the rows that it touches.

Nothing here locks: `Recommender` does. The methods that change it take checked input, and so
cannot stop half way.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import clock
from cdlkeras.data.content import MAX_TOKENS, Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.ids import ChangingIds, Ids
from cdlkeras.data.merging import History
from cdlkeras.recommending.calibration import (
    IS_NEW,
    PLAIN_NEWCOMER,
    Calibration,
    recent_likes,
    recent_tastes,
)
from cdlkeras.recommending.fold_in import FoldIn
from cdlkeras.recommending.rows import Rows, SparseRows
from cdlkeras.storage.layout import Learned

_ITEM_WEIGHTS = ("items", "codes", "standing", "log_counts")


class Shelf:
    """The items' content."""

    def __init__(self, content: Content, reads: str) -> None:
        self.form = content.take(np.zeros(0, int))
        self.titles = list(content.titles)
        self.labels = list(content.all_labels())
        self._bag = SparseRows(content.bag)
        self._tokens = SparseRows(content.tokens) if reads == "tokens" else None
        self._vectors = None if content.vectors is None else Rows(content.vectors)

    @cached_property
    def labelled(self) -> dict[str, set[int]]:
        rows = defaultdict(set)
        for row, labels in enumerate(self.labels):
            for label in labels:
                rows[label].add(row)
        return rows

    @cached_property
    def tfidf(self) -> sp.csr_array:
        bag = self._bag.take(slice(None), len(self.form.vocabulary))[0]
        return Corpus(replace(self.form, bag=bag), 0).tfidf()

    def take(self, rows: np.ndarray) -> Content:
        labels = [self.labels[row] for row in rows.tolist()]
        return replace(
            self.form,
            bag=self._bag.take(rows, len(self.form.vocabulary))[0],
            titles=[self.titles[row] for row in rows.tolist()],
            tokens=self._tokens and self._tokens.take(rows, MAX_TOKENS)[0],
            vectors=self._vectors.array[rows] if self._vectors else None,
            texts=None,
            labels=labels if any(labels) else None,
        )

    def put(self, rows: np.ndarray, content: Content) -> None:
        self._bag.put(rows, content.bag)
        if self._tokens:
            self._tokens.put(rows, content.tokens)
        if self._vectors:
            self._vectors.put(rows, 0 if content.vectors is None else content.vectors)
        labelled = vars(self).get("labelled")
        entries = zip(rows.tolist(), content.titles, content.all_labels(), strict=True)
        for row, title, labels in sorted(entries):
            if labelled is not None:
                for label in self.labels[row] if row < len(self.labels) else ():
                    labelled[label].discard(row)
                for label in labels:
                    labelled[label].add(row)
            self.titles[row : row + 1], self.labels[row : row + 1] = [title], [labels]
        vars(self).pop("tfidf", None)


class State:
    """Attributes that are `Rows` have a row a user or a row an item."""

    def __init__(self, learned: Learned) -> None:
        data, latent, count = learned.data, learned.latent, len(learned.data.item_ids)
        self.version = self.item_version = 0  # they count all changes, and those of item vectors
        self.seed, self.reads, self.min_rating = learned.seed, learned.reads, data.min_rating
        self.clock = latent.get("clock", np.zeros(0))
        self.calibration = Calibration.of(latent)
        self.newcomer = latent["newcomer"] if self.calibration else PLAIN_NEWCOMER
        b, _, self.lambda_v = latent["chosen"].tolist()
        self.fold_in = FoldIn(latent["precision"], learned.a, b)
        self.swept = int(latent["progress"][1])
        self.lift = float(latent["popularity"])
        self.temperature = learned.posterior["temperature"]
        self.draws = len(learned.posterior["users"])
        self._sampled, self.journal = data.sampled, data.journal
        self._shared = {n: x for n, x in latent.items() if n not in (*_ITEM_WEIGHTS, "users")}

        self.user_ids = ChangingIds(data.user_ids, "user")
        self.users = Rows(latent["users"])
        self.history = SparseRows(*History.of(data))

        self.item_ids = ChangingIds(data.item_ids, "item")
        self.shelf = Shelf(data.content, learned.reads)
        self.items, self.codes, self.standing, self.log_counts = (
            Rows(latent[name]) for name in _ITEM_WEIGHTS
        )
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
            Rows(learned.posterior[side].swapaxes(0, 1)) for side in ("users", "items")
        )

    @property
    def is_new(self) -> np.ndarray:
        return self.standing.array[:, IS_NEW] > 0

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

    def recent_tastes(self, history: History) -> np.ndarray | None:
        if not (self.calibration and self.calibration.scales.recency):
            return None
        recent = recent_likes(*history, self.clock)
        return recent_tastes(recent, self.items.array, self.fold_in.inverse)

    def ranking_users(self, users: np.ndarray, recent: np.ndarray | None) -> np.ndarray:
        return self.calibration.users(users, recent) if self.calibration else users

    def user_vectors(self, rows: Any) -> np.ndarray:
        """The vectors that rank, of known users."""
        timed = self.calibration and self.calibration.scales.recency
        recent = self.recent_tastes(self.history_of(rows)) if timed else None
        return self.ranking_users(self.users.array[rows], recent)

    def drawn_items(self, rows: Any, draw: int) -> np.ndarray:
        return self._ranking(rows, self.item_draws.array[rows, draw])

    def _ranking(self, rows: Any, deviation: Any = 0) -> np.ndarray:
        items = self.items.array[rows] + deviation
        if self.calibration is None:
            return items
        return self.calibration.items(items, self.codes.array[rows], self.standing.array[rows])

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
        self._count(self.history_of(rows[rows >= 0]), -1)
        for index in np.flatnonzero(rows < 0):
            rows[index] = len(self.user_ids)
            self.user_ids.put(ids[index], int(rows[index]))
        self.users.put(rows, users)
        self.history.put(rows, *history)
        if self.draws:
            self.user_draws.put(rows, draws)
        self._count(history, 1)
        self.version += 1

    def drop_users(self, ids: list[str]) -> None:
        empty = sp.csr_array((len(ids), len(self.item_ids)), dtype=np.float32)
        self.put_users(ids, History(empty, np.zeros(0)))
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
        starts = {self.standing: self.newcomer, self.added: True, self.dates: np.nan}
        starts |= {self.log_counts: 0, self.popularity: 0}
        if self.draws:
            shape = (int(fresh.sum()), self.draws, codes.shape[1])
            starts[self.item_draws] = self.noise(shape, len(self.item_ids)) / self.lambda_v**0.5
        for values, start in starts.items():
            values.put(rows[fresh], start)
        self.items.put(rows, vectors)
        self.codes.put(rows, codes)
        self.ranked.put(rows, self._ranking(rows))
        self.listed.put(rows, True)
        if "lengths" in vars(self):
            self.lengths.put(rows, np.linalg.norm(self.likeness(rows), axis=1))
        self.shelf.put(rows, content)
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
            self.shelf.take(np.arange(len(item_ids))),
            history.pairs,
            min_rating=self.min_rating,
            item_times=None if np.isnan(dates).all() else dates.copy(),
            added=self.added.array.copy(),
            removed=~self.listed.array,
            sampled=self._sampled,
            journal=self.journal,
        )
        latent = self._shared | {"users": self.users.array[users]}
        latent |= {name: getattr(self, name).array.copy() for name in _ITEM_WEIGHTS}
        user_draws = self.user_draws.array[users if self.draws else slice(0)]
        posterior = {"users": user_draws, "items": self.item_draws.array}
        posterior = {side: draws.swapaxes(0, 1).copy() for side, draws in posterior.items()}
        posterior["temperature"] = self.temperature
        how = (self.fold_in.a, self.seed, self.reads)
        return Learned(history.put_in(data), latent, posterior, *how)
