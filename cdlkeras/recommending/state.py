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
from cdlkeras.data.events.statements import of_account
from cdlkeras.data.facts import Edits, Facts, items_of, pair_keys, users_of
from cdlkeras.data.history.pairs import History
from cdlkeras.data.ids import ChangingIds, Ids
from cdlkeras.data.records import flags
from cdlkeras.data.rows import Rows
from cdlkeras.features.carts import OrderedTogether
from cdlkeras.features.store import FeatureStore
from cdlkeras.ranking.item_scores import ItemScores
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.users import Users
from cdlkeras.recommending.wording import Wording
from cdlkeras.storage.changes import Erasure
from cdlkeras.storage.layout import Draws, Learned
from cdlkeras.vectors.item_vectors import ItemVectors


class State:
    """Everything that answering reads. An attribute that is `Rows` has a row for each item.

    Attributes:
        version: Counts all changes.
        item_version: Counts the changes of item vectors.
        users: Their histories and facts.
        catalogue: The items' content.
        items: Their vectors.
        popularity: Each item's number of likes; recent ones, if the likes have times.
        added: Whether each item came after the fit.
        listed: Whether each item may be in a list. `unlisted` counts those that may not.
        draws: How many posterior draws there are.
        item_draws: Their deviations from V, `[items, draws, K]`.
        store: What the features read.
        ranker: Their weights.
        item_scores: The sums of those that depend on the item alone.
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
        self.draws = len(learned.draws.users)
        self.temperature = learned.draws.temperature

        self._hold_users(learned)
        self._hold_catalogue(learned)
        self._hold_item_vectors(learned)
        self._hold_features(learned)

    def _hold_users(self, learned: Learned) -> None:
        factors = learned.factors
        self.users = Users(learned.data)
        self.user_ids = self.users.ids
        self._factors = replace(factors, items=np.zeros(0), codes=np.zeros(0), user_codes=None)
        self._user_codes = None if factors.user_codes is None else Rows(factors.user_codes)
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
        scoring = learned.scoring
        self.items = ItemVectors(
            learned.factors, learned.a, scoring.calibration, scoring.item_weights, learned.ranked
        )
        self.item_draws = Rows(learned.draws.items.swapaxes(0, 1))

    def _hold_features(self, learned: Learned) -> None:
        """Start the features that the model uses, and tell them of the events since the fit."""
        self.ranker = learned.scoring.ranker()
        sources = learned.scoring.sources()
        strength = self.origin.full_strength
        self.store = FeatureStore(self.items, sources, self.clock, self.popularity, strength)
        self.item_scores = ItemScores(self.ranker, self.store)
        rows = np.flatnonzero(self.users.changed.array)
        if len(rows):
            changed = self.history_of(rows)
            nobody = changed.take(np.zeros(0, int))
            self.store.update(nobody, changed)
            self.store.update(nobody, self._repeats_of(rows), are_repeats=True)

    # Items

    @property
    def has_orders(self) -> bool:
        """Whether the model has seen an order of two items."""
        return bool(self.store.source(OrderedTogether))

    @cached_property
    def wording(self) -> Wording:
        """Finds words for the items as they are now."""
        return Wording(self.catalogue)

    def is_finite(self) -> bool:
        """Check the items and a sample of the users, since one bad vector spreads in a sweep."""
        users = self._factors.users
        some_users = users[:: 1 + len(users) // 100_000]
        return bool(np.isfinite(self.items.ranked.array.sum() + some_users.sum()))

    def drawn_items(self, rows: Any, draw: int) -> np.ndarray:
        """Return the vectors that rank in one posterior draw."""
        return self.items.ranking(rows, self.item_draws.array[rows, draw])

    # Users

    def history_of(self, rows: Any) -> History:
        """Return what these users have liked and disliked."""
        return self.users.history_of(rows, len(self.item_ids))

    def _repeats_of(self, rows: np.ndarray) -> History:
        """Return the occasions on which these users liked an item again."""
        repeats = self.users.occasions_of(rows, len(self.item_ids)).again()
        return repeats.by_row(users_of(repeats.keys), (len(rows), len(self.item_ids)))

    def user_codes(self, rows: np.ndarray) -> np.ndarray | None:
        """Return these users' prior means, if the model has any. Later users and -1 have zeros."""
        if self._user_codes is None:
            return None
        codes = self._user_codes.array
        has_code = (rows >= 0) & (rows < len(codes))
        return codes[np.where(has_code, rows, 0)] * has_code[:, None]

    def are_strangers(self, rows: np.ndarray) -> np.ndarray:
        """Tell which of these users have neither a like nor a code to go by. -1 has neither."""
        codes = self.user_codes(rows)
        has_no_likes = self.users.without_likes(rows)
        return has_no_likes if codes is None else has_no_likes & ~codes.any(axis=1)

    def solve(
        self, history: History, codes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve U for these histories, `[users, K]`, and its draws, `[users, draws, K]`.

        Each is solved around their row of any `codes`, which without a like is their vector.
        """
        pairs = history.pairs
        factors = self.items.width
        users = np.zeros((pairs.shape[0], factors), np.float32)
        draws = np.zeros((len(users), self.draws, factors), np.float32)
        for user in range(len(users)):
            entries = slice(pairs.indptr[user], pairs.indptr[user + 1])
            is_like = pairs.data[entries] > 0
            liked = pairs.indices[entries][is_like]
            weights = pairs.data[entries][is_like]
            vectors = self.items.factors.array[liked]
            is_swept = liked < self.items.swept
            if codes is None:
                users[user] = self.items.fold_in.vector(vectors, weights, is_swept)
            elif len(liked):
                pull = self._factors.lambda_u * codes[user]
                users[user] = self.items.fold_in.vector(vectors, weights, is_swept, pull)
            else:
                users[user] = codes[user]
            if self.draws:
                normal = self.noise(draws.shape[1:], 0)
                draws[user] = self.items.fold_in.deviations(vectors, weights, is_swept, normal)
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
            some = np.array(unsolved)
            new_users, new_draws = self.solve(self.history_of(some), self.user_codes(some))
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
        self._follow(before, after, are_repeats=False)
        if repeats_before is not None:
            self._follow(repeats_before, self._repeats_of(rows), are_repeats=True)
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
            rows = self.user_ids.find([user])
            self._forget_codes(rows)
            facts = self.users.all_facts_of(rows, len(self.item_ids))
            is_later = facts.times > when
            if erasure.account is not None:
                rows_too = Facts.joined(facts, self.users.further_rows_of(rows))
                self._hand_over(rows_too.take(rows_too.times <= when), erasure)
            if not is_later.all():
                self.put_facts(self.users.rows_for([user]), facts.take(is_later), afresh=True)
            if not is_later.any():
                self.user_ids.discard(user)
        self.version += 1

    def _hand_over(self, facts: Facts, erasure: Erasure) -> None:
        """Give a guest's facts to their account, unless that has been erased since."""
        ledger = self.users.ledger
        account = ledger.account_of(erasure.digest)
        if account is None:
            return
        facts = facts.take(facts.times > ledger.erasure_times([account])[0])
        if len(facts.keys):
            rows = self.users.rows_for([account])
            self.put_facts(rows, of_account(facts, pair_keys(rows, items_of(facts.keys))))

    def _forget_codes(self, rows: np.ndarray) -> None:
        codes = self.user_codes(rows)
        if self._user_codes is not None and codes is not None and codes.any():
            self._user_codes.put(rows, 0)
            self.users.changed.put(rows, True)
            for row in rows.tolist():
                self._solved.pop(row, None)

    def _follow(self, before: History, after: History, are_repeats: bool) -> None:
        """Take off the likes of the histories `before`, and count those of `after`."""
        times = np.append(before.times, after.times)
        items = np.append(before.pairs.indices, after.pairs.indices)
        signs = np.append(-np.sign(before.pairs.data), np.sign(after.pairs.data))
        self.popularity.add(items, signs * clock.recent_weights(self.clock, times, self._half_life))
        self.item_scores.forget(self.store.update(before, after, are_repeats))

    def put_items(
        self, ids: list[str], content: Content, codes: np.ndarray, old_codes: np.ndarray
    ) -> None:
        """Add items, or give new content to those that have rows, whose `old_codes` it replaces."""
        rows = self.item_ids.find(ids)
        is_known = rows >= 0
        new_rows = len(self.item_ids) + np.arange(np.count_nonzero(~is_known))
        rows[~is_known] = new_rows
        self._start_items(new_rows)

        self.items.put(rows, codes, old_codes)
        self.store.grow()
        self.item_scores.forget(rows)
        self.catalogue.put(rows, content)
        vars(self).pop("wording", None)
        for item, row in zip(ids, rows.tolist(), strict=True):
            self.item_ids.put(item, row)
        if is_known.any():
            self._solved = {}  # so that an edit and a like give the same in either order
        self.item_version += 1
        self.version += 1

    def _start_items(self, rows: np.ndarray) -> None:
        """Give new rows what an item has before anyone has liked it."""
        self.added.put(rows, True)
        self.listed.put(rows, True)
        self.dates.put(rows, np.nan)
        self.popularity.put(rows, 0)
        if self.draws:
            shape = (len(rows), self.draws, self.items.width)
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
        user_rows = self.user_ids.find(list(self.user_ids))
        users, user_draws = self.user_vectors(user_rows)
        if not self.draws:
            user_draws = self._user_draws
        factors = replace(
            self._factors,
            users=users,
            user_codes=self.user_codes(user_rows),
            items=self.items.factors.array.copy(),
            codes=self.items.codes.array.copy(),
            log_counts=self.items.log_counts.array.copy(),
        )
        scoring = replace(
            self._scoring,
            item_weights=self.items.weights.array.copy(),
            popularity=self.popularity.array.copy(),
        )
        draws = Draws(
            user_draws.swapaxes(0, 1).copy(),
            self.item_draws.array.swapaxes(0, 1).copy(),
            self.temperature,
        )
        return Learned(
            self.data(), factors, scoring, draws, self.items.fold_in.a, self.seed, self.reads
        )
