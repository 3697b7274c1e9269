"""A trained model's users and items, held so that a change costs only the rows that it touches.

Nothing here locks: `Recommender` does. The methods that change it take checked input, and so
cannot stop half way.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cdlkeras.data import clock
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.facts import Edits, Facts
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds, Ids
from cdlkeras.data.rows import Rows
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.fold_in import FoldIn
from cdlkeras.recommending.users import Users
from cdlkeras.scoring.live import LiveScore, in_use
from cdlkeras.scoring.live_term import Context
from cdlkeras.scoring.term import Column, plain_item_weights
from cdlkeras.storage.layout import Draws, Learned

_MOST_BY_COLUMNS = 200_000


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
        self._sampled, self.origin = data.sampled, data.origin
        self.journal, self.absorbed = data.journal, data.ledger.absorbed
        self._factors = replace(factors, items=np.zeros(0), codes=np.zeros(0))
        self._scoring = learned.scoring

        self.users = Users(data)
        self.user_ids = self.users.ids
        self._user_draws = learned.draws.users.swapaxes(0, 1)
        self._solved: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # changed users, once asked for

        self.edits = dict(data.ledger.edits)
        self.item_ids = ChangingIds(data.item_ids, "item")
        self.catalogue = Catalogue(data.content, learned.reads)
        self.items, self.codes = Rows(factors.items), Rows(factors.codes)
        self.item_weights = Rows(learned.scoring.item_weights)
        self.log_counts = Rows(factors.log_counts)
        self.ranked = self.items
        if self.calibration:
            ranked = self._ranking(slice(None)) if learned.ranked is None else learned.ranked
            # A few queries multiply faster by columns. An index, which more items get, reads rows.
            small = learned.ranked is None and count < _MOST_BY_COLUMNS
            self.ranked = Rows(np.asfortranarray(ranked) if small else ranked)
        self.added, self.listed = Rows(flags(data.added, count)), Rows(~flags(data.removed, count))
        self.dates = Rows(np.full(count, np.nan) if data.item_times is None else data.item_times)
        counted = learned.scoring.popularity
        self.popularity = Rows(
            counted if len(counted) == count else clock.popularity(data, self.clock)
        )
        self._half_life = clock.popular_half_life(data.likes.nnz)
        self.unlisted = count - int(self.listed.array.sum())
        self.item_draws = Rows(learned.draws.items.swapaxes(0, 1))

        self.live = None
        if self.calibration and (terms := in_use(weights := self.calibration.weights)):
            sides = self.items, self.codes, self.fold_in.rough_inverse, self.calibration.covariance
            self.live = LiveScore(
                terms, Context(*sides, self.clock, learned.scoring.saved), weights
            )
            if data.live is not None:
                active = self.history_of(np.flatnonzero(self.users.changed.array))
                self.live.update(active.take(np.zeros(0, int)), active)

    @property
    def is_new(self) -> np.ndarray:
        return self.item_weights.array[:, Column.IS_NEW] > 0

    @property
    def has_recent_taste(self) -> bool:
        """Whether recent likes count apart. That takes a clock, which a later fit may not have."""
        return bool(self.calibration and self.calibration.weights["recency"] and len(self.clock))

    @cached_property
    def lengths(self) -> Rows:
        return Rows(np.linalg.norm(self.likeness(slice(None)), axis=1))

    def is_finite(self) -> bool:
        """By the items and a sample of the users, since one bad vector spreads in a sweep."""
        users = self._factors.users
        return bool(
            np.isfinite(self.ranked.array.sum() + users[:: 1 + len(users) // 100_000].sum())
        )

    def likeness(self, rows: Any) -> np.ndarray:
        """V without its lift, since being popular is no likeness."""
        vectors = self.items.array[rows]
        if self.lift:
            vectors = vectors.copy()
            vectors[..., -1] -= self.lift * self.log_counts.array[rows]
        return vectors

    def history_of(self, rows: Any) -> History:
        return self.users.history_of(rows, len(self.item_ids))

    def trending_items(self) -> np.ndarray:
        """The vectors that rank, with the live bias in them as it is now."""
        if not (self.live and (own := self.calibration) and (bias := self.live.bias) is not None):
            return self.ranked.array
        return self.ranked.array + np.outer(bias * (own.spread / own.level), own.bias_direction)

    def drawn_items(self, rows: Any, draw: int) -> np.ndarray:
        return self._ranking(rows, self.item_draws.array[rows, draw])

    def _ranking(self, rows: Any, deviation: Any = None) -> np.ndarray:
        items = self.items.array[rows] if deviation is None else self.items.array[rows] + deviation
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
            users[user] = self.fold_in.vector(*likes)
            if self.draws:
                draws[user] = self.fold_in.deviations(*likes, self.noise(draws.shape[1:], 0))
        return users, draws

    def noise(self, shape: tuple[int, ...], key: int) -> np.ndarray:
        normal = np.random.default_rng([self.seed, key]).standard_normal(shape, np.float32)
        return np.sqrt(self.temperature) * normal

    def user_vectors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `solve`. A changed user is solved when first asked for, so that a like is cheap."""
        trained, changed = self._factors.users, self.users.changed.array[rows]
        own = np.where(changed, 0, rows)
        users = (
            trained[own] if len(trained) else np.zeros((len(rows), trained.shape[1]), np.float32)
        )
        draws = self._user_draws[own] if self.draws else np.zeros((len(rows), 0, users.shape[1]))
        places, solved = np.flatnonzero(changed), self._solved
        if lacking := [row for row in rows[places].tolist() if row not in solved]:
            found = zip(*self.solve(self.history_of(np.array(lacking))), strict=True)
            solved.update(zip(lacking, found, strict=True))
        for place, row in zip(places.tolist(), rows[places].tolist(), strict=True):
            users[place], draws[place] = solved[row]
        return users, draws

    def put_facts(
        self, rows: np.ndarray, facts: Facts, now: float = -np.inf, afresh: bool = False
    ) -> None:
        """See `Users.take_in`."""
        before, after = self.users.take_in(rows, facts, len(self.item_ids), now, afresh)
        for row in rows.tolist():
            self._solved.pop(row, None)
        self._count(before, after)
        if self.live:
            self.live.update(before, after)
        self.version += 1

    def erase(self, hashed: int, when: float, ids: list[str]) -> None:
        """Forget what these users did until then; and them too, unless they did more."""
        self.users.erased[hashed] = max(when, self.users.erased.get(hashed, -np.inf))
        for id in ids:
            facts = self.users.all_facts_of(self.user_ids.find([id]), len(self.item_ids))
            if not (later := facts.times > when).all():
                self.put_facts(self.users.rows_for([id]), facts.take(later), afresh=True)
            if not later.any():
                self.user_ids.discard(id)
        self.version += 1

    def _count(self, before: History, after: History) -> None:
        times = np.append(before.times, after.times)
        items = np.append(before.pairs.indices, after.pairs.indices)
        signs = np.append(-np.sign(before.pairs.data), np.sign(after.pairs.data))
        self.popularity.add(items, signs * clock.recent_weights(self.clock, times, self._half_life))

    def put_items(
        self, ids: list[str], content: Content, codes: np.ndarray, old_codes: np.ndarray
    ) -> None:
        """Add items, or give new content to those that have rows, whose `old_codes` it replaces."""
        rows = self.item_ids.find(ids)
        fresh = rows < 0
        rows[fresh] = len(self.item_ids) + np.arange(fresh.sum())
        vectors = codes.copy()
        vectors[~fresh] += self.items.array[rows[~fresh]] - old_codes
        newcomer = self.calibration.newcomer if self.calibration else plain_item_weights(np.ones(1))
        starts = {self.item_weights: newcomer, self.added: True, self.dates: np.nan}
        starts |= {self.log_counts: 0, self.popularity: 0, self.listed: True}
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
        if "lengths" in vars(self):
            self.lengths.put(rows, np.linalg.norm(self.likeness(rows), axis=1))
        self.catalogue.put(rows, content)
        if self.live:
            self.live.grow()
        for item, row in zip(ids, rows.tolist(), strict=True):
            self.item_ids.put(item, row)
        if not fresh.all():
            self._solved = {}  # so that an edit and a like give the same in either order
        self.item_version += 1
        self.version += 1

    def put_edits(self, edits: dict[str, Edits], listed: dict[str, bool]) -> None:
        rows, flags = self.item_ids.find(listed), np.array(list(listed.values()), bool)
        self.unlisted += int(self.listed.array[rows].sum() - flags.sum())
        self.listed.put(rows, flags)
        self.edits |= edits
        self.version += 1

    def data(self) -> Dataset:
        """A copy of the users, items and facts as they are now, without erased users' rows."""
        user_ids, item_ids = Ids(self.user_ids, "user"), Ids(self.item_ids[:], "item")
        users, dates = self.user_ids.find(user_ids), self.dates.array
        history, ledger = self.history_of(users), self.users.ledger_of(users)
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
            ledger=replace(ledger, edits=dict(self.edits), absorbed=self.absorbed),
            origin=self.origin,
        )
        return history.put_in(data)

    def learned(self) -> Learned:
        """That, with a copy of all that was learned from it."""
        items, codes, log_counts, weights = (
            rows.array.copy()
            for rows in (self.items, self.codes, self.log_counts, self.item_weights)
        )
        own, draws = self.user_vectors(self.user_ids.find(list(self.user_ids)))
        factors = replace(self._factors, users=own, items=items, codes=codes, log_counts=log_counts)
        sides = draws if self.draws else self._user_draws, self.item_draws.array
        user_draws, item_draws = (side.swapaxes(0, 1).copy() for side in sides)
        scoring = replace(
            self._scoring, item_weights=weights, popularity=self.popularity.array.copy()
        )
        parts = factors, scoring, Draws(user_draws, item_draws, self.temperature)
        return Learned(self.data(), *parts, self.fold_in.a, self.seed, self.reads)
