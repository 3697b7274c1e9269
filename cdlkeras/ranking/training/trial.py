"""A fit without the validation likes, made to answer as a saved model would."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import blocks
from cdlkeras.data.history.forgetting import after_fit
from cdlkeras.data.rows import Rows
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.features import registry
from cdlkeras.features.counters import Calendar, Likes
from cdlkeras.features.feature import Feature, Needs
from cdlkeras.features.query import Query
from cdlkeras.features.recent_taste import VISIT_GAP, visit_gap
from cdlkeras.features.source import Arrays, TrainingLog
from cdlkeras.features.store import FeatureStore
from cdlkeras.ranking.training.lists import Lists
from cdlkeras.system import return_memory
from cdlkeras.vectors.calibration import calibrated
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics, Weights
from cdlkeras.vectors.item_vectors import ItemVectors

SolveUsers = Callable[[sp.csr_array], np.ndarray]  # from likes to U
_HAS = {"random": Needs.NOTHING, "last": Needs.ORDER, "latest": Needs.TIMES}
_MOST_SCORES = 30_000_000  # lists x items, of one kind of list
_LISTS_AT_ANY_SIZE = 300
_SCORES_AT_ONCE = 1 << 21
_LISTS_AT_ONCE = 160
_LISTS_AT_ONCE_AT_ANY_SIZE = 16


class Past:
    """What the features make of the likes before the validation ones. It needs no U or V.

    Attributes:
        data: Those likes.
        features: The features that mean anything on them.
        saved: Their sources' arrays.
        weights: The numbers that are measured, and not learned.
    """

    def __init__(self, split: ValidationSplit) -> None:
        self.data = after_fit(split.past)
        self.features = [one for one in registry.LEARNED if one.needs <= _HAS[split.kind]]
        log = TrainingLog(self.data, split.clock)
        self.saved: Arrays = registry.fitted(registry.sources_of(self.features), log)
        self.weights = {VISIT_GAP: visit_gap(log.visits, log.clock)} if len(log.clock) else {}


class Trial:
    """A trial fit with its base score.

    Args:
        split: The validation likes.
        past: What came before them.
        statistics: Of its items.
        factors: U and V, which were solved on `split.train`.
        weights: Those of the base score.
        a: The confidence of a like.
        solve_users: Solves users against that V.
    """

    def __init__(
        self,
        split: ValidationSplit,
        past: Past,
        statistics: ItemStatistics,
        factors: Factorization,
        weights: Weights,
        a: float,
        solve_users: SolveUsers,
    ) -> None:
        return_memory()  # which the trial fit and the past have left in pieces
        self.split = split
        self.past = past
        self.statistics = statistics
        self.weights = weights | past.weights
        self.solve_users = solve_users
        self._factors = factors
        self._a = a
        calibration, item_weights = calibrated(self.weights, split.train.likes, factors, statistics)
        self.items = ItemVectors(factors, a, calibration, item_weights)
        self.store = self.new_store(self.items)

    def usable(self, *families: tuple[Feature, ...]) -> list[Feature]:
        """List those of some features that mean anything on this split."""
        return [one for family in families for one in family if one in self.past.features]

    def new_store(self, items: ItemVectors) -> FeatureStore:
        """Start the features' sources, as they were at the end of the past."""
        clock = self.split.clock
        kinds = registry.sources_of(self.past.features)
        sources = [kind.opened(self.past.saved, clock) for kind in kinds]
        strength = self.past.data.origin.full_strength
        return FeatureStore(items, sources, clock, Rows(self.statistics.popularity), strength)

    def with_added_items(self, is_added: np.ndarray) -> ItemVectors:
        """Make the items' vectors as they would be if some had been added after the fit."""
        calibration = self.items.calibration
        assert calibration is not None
        weights = np.where(is_added[:, None], calibration.newcomer, self.items.weights.array)
        return ItemVectors(self._factors, self._a, calibration, weights)

    @cached_property
    def calendar(self) -> Calendar:
        """That of the past."""
        return Calendar.of(self.split.clock)

    @cached_property
    def all_likes(self) -> Likes:
        """The likes and repeats of the whole log."""
        return Likes.in_data(self.split.log, self.calendar)

    @cached_property
    def is_forbidden(self) -> np.ndarray:
        """The items that no validation list may hold."""
        allowed = self.split.allowed
        return np.zeros(len(self.items), bool) if allowed is None else ~allowed

    def affordable(self, lists: int) -> int:
        """Lower a number of lists, if the catalogue is large."""
        return min(lists, max(_MOST_SCORES // len(self.items), _LISTS_AT_ANY_SIZE))

    def in_batches(self, lists: np.ndarray, most: int = _LISTS_AT_ONCE) -> Iterator[np.ndarray]:
        """Cut some lists into batches, whose scores take little memory."""
        size = np.clip(_SCORES_AT_ONCE // len(self.items), _LISTS_AT_ONCE_AT_ANY_SIZE, most)
        return (lists[block] for block in blocks(len(lists), int(size)))

    # The lists for the time ahead, of the split's own users

    @cached_property
    def _users(self) -> np.ndarray:
        return self.solve_users(self.split.given.pairs)

    def lists_ahead(self, step: int, only_liked: bool) -> Iterator[Lists]:
        """Yield every nth validation user's list, as a fresh model would make it."""
        split = self.split
        is_closed = self.is_forbidden | (~self.statistics.liked & only_liked)
        for users in self.in_batches(np.arange(0, len(self._users), step)):
            query = Query(self.store, split.given.take(users), self._users[users])
            yield Lists(
                query, split.held_out[users], split.seen[users], is_closed, split.users[users]
            )
