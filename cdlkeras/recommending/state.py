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
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Edits, Facts, users_of
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds, Ids
from cdlkeras.data.records import flags
from cdlkeras.data.rows import Rows
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.fold_in import FoldIn
from cdlkeras.recommending.users import Users
from cdlkeras.recommending.wording import Wording
from cdlkeras.scoring.carts import CartTable
from cdlkeras.scoring.live import LiveScore, in_use
from cdlkeras.scoring.live_term import Context
from cdlkeras.scoring.taste import covariance_of
from cdlkeras.scoring.term import Column, plain_item_weights
from cdlkeras.storage.changes import Erasure
from cdlkeras.storage.layout import Draws, Learned

_MOST_BY_COLUMNS = 200_000
_MOST_FLOATS_WHITENED = 1 << 23


class State:
    """Everything that answering reads. An attribute that is `Rows` has a row for each item.

    Attributes:
        version: Counts all changes.
        item_version: Counts the changes of item vectors.
        users: Their histories and facts.
        catalogue: The items' content.
        items: V.
        codes: The encoder's output.
        ranked: The item vectors that rank: V and the codes, mixed by the calibration.
        item_weights: What the calibration needs of each item.
        log_counts: log(1 + likes) at the last sweep, which `lift` times adds to V's last factor.
        popularity: Each item's number of likes; recent ones, if the likes have times.
        added: Whether each item came after the fit.
        listed: Whether each item may be in a list. `unlisted` counts those that may not.
        swept: How many items the last sweep solved. They are the first.
        draws: How many posterior draws there are.
        item_draws: Their deviations from V, `[items, draws, K]`.
        live: The terms of the score that follow events, if it has any.
        cart_table: What was in one order together.
        again_rates: How often each item is bought again. Empty if the score does not count that.
    """

    def __init__(self, learned: Learned) -> None:
        data = learned.data
        self.version = 0
        self.item_version = 0
        self.seed = learned.seed
        self.reads = learned.reads
        self.forms = learned.reads.split("+")
        self.min_rating = data.min_rating
        self.origin = data.origin
        self.journal = data.journal
        self.absorbed = data.ledger.absorbed
        self._sampled = data.sampled

        self._scoring = learned.scoring
        self.clock = learned.scoring.clock
        self.calibration = learned.scoring.calibration
        self.draws = len(learned.draws.users)
        self.temperature = learned.draws.temperature

        self._hold_users(learned)
        self._hold_catalogue(learned)
        self._hold_item_vectors(learned)
        self.live = self._live_score(
            has_later_events=data.live is not None or bool(data.ledger.facts.live.any())
        )
        self.cart_table = CartTable(learned.scoring.saved)
        self.again_rates = learned.scoring.saved.get("again_rates", np.zeros(0))
        if not self.calibration:
            self.again_rates = np.zeros(0)

    def _hold_users(self, learned: Learned) -> None:
        factors = learned.factors
        self.users = Users(learned.data)
        self.user_ids = self.users.ids
        self.fold_in = FoldIn(factors.precision, learned.a, factors.b)
        self._factors = replace(factors, items=np.zeros(0), codes=np.zeros(0))
        self._user_draws = learned.draws.users.swapaxes(0, 1)  # [users, draws, K]
        self._solved: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # changed users, once asked for

    def _hold_catalogue(self, learned: Learned) -> None:
        data = learned.data
        count = len(data.item_ids)
        self.item_ids = ChangingIds(data.item_ids, "item")
        self.catalogue = Catalogue(data.content, learned.reads)
        self.edits = dict(data.ledger.edits)
        self.added = Rows(flags(data.added, count))
        self.listed = Rows(~flags(data.removed, count))
        self.unlisted = count - int(self.listed.array.sum())
        self.dates = Rows(np.full(count, np.nan) if data.item_times is None else data.item_times)
        popularity = learned.scoring.popularity
        if len(popularity) != count:  # older files do not hold it
            popularity = clock.popularity(data, self.clock)
        self.popularity = Rows(popularity)
        self._half_life = clock.popular_half_life(data.likes.nnz)

    def _hold_item_vectors(self, learned: Learned) -> None:
        factors = learned.factors
        self.swept = factors.solved_items
        self.lift = factors.lift
        self.items = Rows(factors.items)
        self.codes = Rows(factors.codes)
        self.log_counts = Rows(factors.log_counts)
        self.item_weights = Rows(learned.scoring.item_weights)
        self.item_draws = Rows(learned.draws.items.swapaxes(0, 1))
        if not self.calibration:
            self.ranked = self.items
        elif learned.ranked is not None:
            self.ranked = Rows(learned.ranked)
        elif len(factors.items) < _MOST_BY_COLUMNS:
            # A few queries multiply faster by columns. An index, which more items get, reads rows.
            self.ranked = Rows(np.asfortranarray(self._ranking(slice(None))))
        else:
            self.ranked = Rows(self._ranking(slice(None)))

    def _live_score(self, has_later_events: bool) -> LiveScore | None:
        """Start the live terms that the model uses, and tell them of events since the fit."""
        if not self.calibration:
            return None
        terms = in_use(self.calibration.weights)
        if not terms:
            return None
        context = Context(
            self.items,
            self.codes,
            self.fold_in.rough_inverse,
            self.calibration.covariance,
            self.clock,
            self._scoring.saved,
        )
        live = LiveScore(terms, context, self.calibration.weights)
        if has_later_events:
            rows = np.flatnonzero(self.users.changed.array)
            active = self.history_of(rows)
            nobody = active.take(np.zeros(0, int))
            live.update(nobody, active)
            live.update(nobody, self._repeats_of(rows), are_repeats=True)
        return live

    # Items

    @property
    def is_new(self) -> np.ndarray:
        """A mask of the items that compete as new ones."""
        return self.item_weights.array[:, Column.IS_NEW] > 0

    @property
    def has_recent_taste(self) -> bool:
        """Whether recent likes count apart. That takes a clock, which a later fit may not have."""
        return bool(self.calibration and self.calibration.weights["recency"] and len(self.clock))

    @cached_property
    def lengths(self) -> Rows:
        """The length of each item's `likeness`."""
        return Rows(np.linalg.norm(self.likeness(slice(None)), axis=1))

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return some of V times the inverse of the users' precision. A small V keeps it all."""
        if self.items.array.size > _MOST_FLOATS_WHITENED:
            return self.items.array[rows] @ self.fold_in.rough_inverse
        return self._all_whitened.array[rows]

    @cached_property
    def _all_whitened(self) -> Rows:
        return Rows(self.items.array @ self.fold_in.rough_inverse)

    @cached_property
    def wording(self) -> Wording:
        """Finds words for the items as they are now."""
        return Wording(self.catalogue)

    @cached_property
    def score_covariance(self) -> np.ndarray:
        """That of the trained items' vectors that rank, which tells how widely scores spread."""
        return covariance_of(self.ranked.array, np.arange(len(self.item_ids)) < max(self.swept, 1))

    def is_finite(self) -> bool:
        """Check the items and a sample of the users, since one bad vector spreads in a sweep."""
        users = self._factors.users
        some_users = users[:: 1 + len(users) // 100_000]
        return bool(np.isfinite(self.ranked.array.sum() + some_users.sum()))

    def likeness(self, rows: Any) -> np.ndarray:
        """Return V without its lift, since being popular is no likeness."""
        vectors = self.items.array[rows]
        if self.lift:
            vectors = vectors.copy()
            vectors[..., -1] -= self.lift * self.log_counts.array[rows]
        return vectors

    def trending_items(self) -> np.ndarray:
        """Return the vectors that rank, with the live bias in them as it is now."""
        calibration = self.calibration
        bias = self.live.bias if self.live else None
        if calibration is None or bias is None:
            return self.ranked.array
        scaled_bias = bias * (calibration.spread / calibration.level)
        return self.ranked.array + np.outer(scaled_bias, calibration.bias_direction)

    def drawn_items(self, rows: Any, draw: int) -> np.ndarray:
        """Return the vectors that rank in one posterior draw."""
        return self._ranking(rows, self.item_draws.array[rows, draw])

    def _ranking(self, rows: Any, deviation: np.ndarray | None = None) -> np.ndarray:
        items = self.items.array[rows]
        if deviation is not None:
            items = items + deviation
        if self.calibration is None:
            return items
        was_liked = self.log_counts.array[rows] > 0
        item_weights = self.item_weights.array[rows]
        return self.calibration.items(items, self.codes.array[rows], item_weights, was_liked)

    # Users

    def history_of(self, rows: Any) -> History:
        """Return what these users have liked and disliked."""
        return self.users.history_of(rows, len(self.item_ids))

    def _repeats_of(self, rows: np.ndarray) -> History:
        """Return the occasions on which these users liked an item again."""
        repeats = self.users.occasions_of(rows, len(self.item_ids)).again()
        return repeats.by_row(users_of(repeats.keys), (len(rows), len(self.item_ids)))

    def solve(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """Solve U for these histories, `[users, K]`, and its draws, `[users, draws, K]`."""
        pairs = history.pairs
        factors = self.items.array.shape[1]
        users = np.zeros((pairs.shape[0], factors), np.float32)
        draws = np.zeros((len(users), self.draws, factors), np.float32)
        for user in range(len(users)):
            entries = slice(pairs.indptr[user], pairs.indptr[user + 1])
            is_like = pairs.data[entries] > 0
            liked = pairs.indices[entries][is_like]
            weights = pairs.data[entries][is_like]
            vectors = self.items.array[liked]
            is_swept = liked < self.swept
            users[user] = self.fold_in.vector(vectors, weights, is_swept)
            if self.draws:
                normal = self.noise(draws.shape[1:], 0)
                draws[user] = self.fold_in.deviations(vectors, weights, is_swept, normal)
        return users, draws

    def noise(self, shape: tuple[int, ...], key: int) -> np.ndarray:
        """Draw normal noise at the posterior's temperature, the same for the same `key`."""
        normal = np.random.default_rng([self.seed, key]).standard_normal(shape, np.float32)
        return np.sqrt(self.temperature) * normal

    def user_vectors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and its draws for known users.

        A changed user is solved when first asked for, so that a like is cheap.
        """
        trained = self._factors.users
        factors = trained.shape[1]
        is_changed = self.users.changed.array[rows]
        trained_rows = np.where(is_changed, 0, rows)
        users = (
            trained[trained_rows] if len(trained) else np.zeros((len(rows), factors), np.float32)
        )
        draws = self._user_draws[trained_rows] if self.draws else np.zeros((len(rows), 0, factors))

        solved = self._solved
        changed_rows = rows[is_changed].tolist()
        unsolved = [row for row in changed_rows if row not in solved]
        if unsolved:
            new_users, new_draws = self.solve(self.history_of(np.array(unsolved)))
            for place, row in enumerate(unsolved):
                solved[row] = (new_users[place], new_draws[place])
        for place, row in zip(np.flatnonzero(is_changed).tolist(), changed_rows, strict=True):
            users[place], draws[place] = solved[row]
        return users, draws

    # Changes

    def put_facts(
        self, rows: np.ndarray, facts: Facts, now: float = -np.inf, afresh: bool = False
    ) -> None:
        """Take in facts about these users. See `Users.take_in`."""
        may_repeat = len(self.clock) and (afresh or self._has_known_pair(rows, facts))
        repeats_before = self._repeats_of(rows) if may_repeat else None
        before, after = self.users.take_in(rows, facts, len(self.item_ids), now, afresh)
        for row in rows.tolist():
            self._solved.pop(row, None)
        self._update_popularity(before, after)
        if self.live:
            self.live.update(before, after)
        if repeats_before is not None:
            repeats_after = self._repeats_of(rows)
            self._update_popularity(repeats_before, repeats_after)
            if self.live:
                self.live.update(repeats_before, repeats_after, are_repeats=True)
        self.version += 1

    def _has_known_pair(self, rows: np.ndarray, facts: Facts) -> bool:
        """Tell whether any of the facts is of a pair that is known, or that has another."""
        keys = np.concatenate([self.history_of(rows).entries(rows).keys, facts.keys])
        return len(np.unique(keys)) < len(keys)

    def erase(self, erasure: Erasure, ids: list[str]) -> None:
        """Forget what these users did until then; and them too, unless they did more."""
        when = erasure.time
        if when <= self.users.erased.get(erasure.digest, -np.inf):
            return
        self.users.erased[erasure.digest] = when
        self.users.accounts.pop(erasure.digest, None)
        if erasure.account is not None:
            self.users.accounts[erasure.digest] = erasure.account
        for user in ids:
            facts = self.users.all_facts_of(self.user_ids.find([user]), len(self.item_ids))
            is_later = facts.times > when
            if not is_later.all():
                self.put_facts(self.users.rows_for([user]), facts.take(is_later), afresh=True)
            if not is_later.any():
                self.user_ids.discard(user)
        self.version += 1

    def _update_popularity(self, before: History, after: History) -> None:
        """Take off the likes of the histories `before`, and count those of `after`."""
        times = np.append(before.times, after.times)
        items = np.append(before.pairs.indices, after.pairs.indices)
        signs = np.append(-np.sign(before.pairs.data), np.sign(after.pairs.data))
        self.popularity.add(items, signs * clock.recent_weights(self.clock, times, self._half_life))

    def put_items(
        self, ids: list[str], content: Content, codes: np.ndarray, old_codes: np.ndarray
    ) -> None:
        """Add items, or give new content to those that have rows, whose `old_codes` it replaces."""
        rows = self.item_ids.find(ids)
        is_known = rows >= 0
        new_rows = len(self.item_ids) + np.arange(np.count_nonzero(~is_known))
        rows[~is_known] = new_rows
        self._start_items(new_rows)

        # A known item keeps the offset that its likes gave it.
        vectors = codes.copy()
        vectors[is_known] += self.items.array[rows[is_known]] - old_codes
        self.items.put(rows, vectors)
        self.codes.put(rows, codes)
        self.ranked.put(rows, self._ranking(rows))
        if "lengths" in vars(self):
            self.lengths.put(rows, np.linalg.norm(self.likeness(rows), axis=1))
        if "_all_whitened" in vars(self):
            self._all_whitened.put(rows, vectors @ self.fold_in.rough_inverse)
        self.catalogue.put(rows, content)
        vars(self).pop("wording", None)
        if self.live:
            self.live.grow()
        for item, row in zip(ids, rows.tolist(), strict=True):
            self.item_ids.put(item, row)
        if is_known.any():
            self._solved = {}  # so that an edit and a like give the same in either order
        self.item_version += 1
        self.version += 1

    def _start_items(self, rows: np.ndarray) -> None:
        """Give new rows what an item has before anyone has liked it."""
        weights = self.calibration.newcomer if self.calibration else plain_item_weights(np.ones(1))
        self.item_weights.put(rows, weights)
        self.added.put(rows, True)
        self.listed.put(rows, True)
        self.dates.put(rows, np.nan)
        self.log_counts.put(rows, 0)
        self.popularity.put(rows, 0)
        if self.draws:
            shape = (len(rows), self.draws, self.items.array.shape[1])
            prior_draws = self.noise(shape, len(self.item_ids)) / self._factors.lambda_v**0.5
            self.item_draws.put(rows, prior_draws)

    def put_edits(self, edits: dict[str, Edits], listed: dict[str, bool]) -> None:
        """Note when these items were edited, and whether they are listed."""
        rows = self.item_ids.find(listed)
        is_listed = np.array(list(listed.values()), bool)
        self.unlisted += int(self.listed.array[rows].sum() - is_listed.sum())
        self.listed.put(rows, is_listed)
        self.edits |= edits
        self.version += 1

    # Copies

    def data(self) -> Dataset:
        """Copy the users, items and facts as they are now, without erased users' rows."""
        user_ids = Ids(self.user_ids, "user")
        item_ids = Ids(self.item_ids[:], "item")
        user_rows = self.user_ids.find(user_ids)
        history = self.history_of(user_rows)
        ledger = self.users.ledger_of(user_rows)
        dates = self.dates.array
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
        """Copy the data, and all that was learned from it."""
        users, user_draws = self.user_vectors(self.user_ids.find(list(self.user_ids)))
        if not self.draws:
            user_draws = self._user_draws
        factors = replace(
            self._factors,
            users=users,
            items=self.items.array.copy(),
            codes=self.codes.array.copy(),
            log_counts=self.log_counts.array.copy(),
        )
        scoring = replace(
            self._scoring,
            item_weights=self.item_weights.array.copy(),
            popularity=self.popularity.array.copy(),
        )
        draws = Draws(
            user_draws.swapaxes(0, 1).copy(),
            self.item_draws.array.swapaxes(0, 1).copy(),
            self.temperature,
        )
        return Learned(self.data(), factors, scoring, draws, self.fold_in.a, self.seed, self.reads)
