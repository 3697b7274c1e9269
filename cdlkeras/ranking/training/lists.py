"""A batch of lists whose likes are known, and how it becomes examples."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.top_k import best, leave_out, products_at
from cdlkeras.features.contexts import contexts_of
from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.feature import (
    Feature,
    ItemFeature,
    Items,
    PairFeature,
    TableFeature,
    VectorFeature,
)
from cdlkeras.features.query import Query
from cdlkeras.features.source import Sharing
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.scores import Scores
from cdlkeras.ranking.table_sums import LikedRows, SparseScores
from cdlkeras.ranking.training.examples import Columns, Examples

STANDS_IN = "stands_in"  # a last context, which only training knows
_CANDIDATES = 100  # for a list whose moment is later than that of the guess


class Lists(NamedTuple):
    """Some lists, each at a moment of its own.

    Attributes:
        query: Who they are for.
        wanted: What was then liked, `[lists, items]`.
        left_out: The pairs that they may not hold.
        is_closed: The items that they may not hold, `[lists, items]` or `[items]`.
        users: A number for each one's user.
        latest: If their moments differ, the items that were liked just before each.
        stands_in: Which of them are not of the kind that the weights are meant for.
    """

    query: Query
    wanted: sp.csr_array
    left_out: sp.csr_array
    is_closed: np.ndarray
    users: np.ndarray
    latest: np.ndarray | None = None
    stands_in: np.ndarray | None = None


class Scored:
    """The scores that a ranker gives to some lists, in the unit of a bias."""

    def __init__(self, lists: Lists, ranker: Ranker) -> None:
        self._lists = lists
        self._query = query = lists.query
        self._scores = Scores(ranker, query)
        self._all_items = Items(
            query.store, np.arange(len(query.store.items)), lambda: query.moment
        )
        # All but the item features, which differ from one list's moment to the next.
        self._personal = self._scores.of_items()
        self._personal /= self._scores.unit
        np.copyto(self._personal, -np.inf, where=lists.is_closed)
        leave_out(self._personal, lists.left_out, None)

    def of_items(self) -> np.ndarray:
        """Score all items, as they were at the first list's moment: `[lists, items]`."""
        return self._personal + self._item_part(self._scores.ranker)

    def _guesses(self, addition: Ranker | None) -> list[np.ndarray]:
        """Score all items: as they are, and with what another ranker adds."""
        scores = self.of_items()
        if not (addition and addition.features):
            return [scores]
        with_addition = Scores(addition, self._query).of_items()
        with_addition /= self._scores.unit
        with_addition += self._item_part(addition)
        with_addition += scores
        return [scores, with_addition]

    def _item_part(self, ranker: Ranker) -> np.ndarray | np.float32:
        if not ranker.item_contexts:
            return np.float32(0)
        return contexts_of(self._query, ranker.item_contexts) @ ranker.item_scores(self._all_items)

    def _exact(self, features: "_FeaturesAt") -> np.ndarray:
        """Score each list's own items at its own moment. One that it may not hold has -inf."""
        scores = np.take_along_axis(self._personal, features.items, axis=1)
        for feature, weights in self._scores.weights.items():
            if isinstance(feature, ItemFeature):
                scores += weights[:, None] * features.of(feature)
        return scores

    def top(self, k: int) -> np.ndarray:
        """Make the lists, `[lists, k]`."""
        items, _ = best(self.of_items(), k if self._lists.latest is None else _CANDIDATES)
        if self._lists.latest is not None:
            items = np.sort(np.hstack([items, self._lists.latest]), axis=1)
        scores = self._exact(_FeaturesAt(self._scores, np.maximum(items, 0)))
        scores[np.diff(items, axis=1, prepend=-1) == 0] = -np.inf
        places, _ = best(scores, k)
        return np.where(places < 0, places, np.take_along_axis(items, places, axis=1))

    def examples(
        self,
        features: Sequence[Feature],
        contexts: tuple[str, ...],
        rough: Ranker | None,
        rng: np.random.Generator,
    ) -> Examples:
        """Make examples, whose offsets are these scores."""
        lists = self._lists
        columns = Columns.of(lists.wanted, self._guesses(rough), rng, lists.latest)
        features_at = _FeaturesAt(self._scores, columns.items)
        offsets = self._exact(features_at)
        values = list(map(features_at.of, features))
        all_contexts = contexts_of(self._query, tuple(one for one in contexts if one != STANDS_IN))
        if lists.stands_in is not None:
            all_contexts = np.column_stack([all_contexts, lists.stands_in])
        return Examples.of(columns, values, offsets, all_contexts, lists.users)


class _FeaturesAt(Sharing):
    """Computes features one by one, for each user's own `items`, `[users, n]`."""

    def __init__(self, scores: Scores, items: np.ndarray) -> None:
        self.items = items
        self._scores = scores
        self._query = query = scores.query
        self._users = np.arange(len(items))[:, None]
        self._at_their_moments = Items(query.store, items, lambda: query.moment, self._users)

    def of(self, feature: Feature) -> np.ndarray:
        """Compute one, `[users, n]`."""
        query = self._query
        match feature:
            case ItemFeature():
                return self._at_their_moments.shared(feature.value)
            case VectorFeature():
                items = query.store.items
                assert items.calibration is not None
                vectors = items.calibration.without_bias(feature.vectors(query))
                return products_at(vectors, items.ranked.array, self.items)
            case TableFeature():
                rows = self.shared(_FeaturesAt._liked_rows, feature.table)
                weights = {feature.power: feature.like_weights(query)}
                return self._picked(rows.by_user(weights, query.visits.users))
        assert isinstance(feature, PairFeature)
        pairs = query.shared(feature.pairs)
        return self._picked(SparseScores(pairs.users, pairs.items, self._scores.values(feature)))

    def _liked_rows(self, table: type[CosineTable]) -> LikedRows:
        return LikedRows(self._query.store.source(table), self._query.visits.items)

    @cached_property
    def _places(self) -> np.ndarray:
        """For each user and item, one of its places among their `items`; or else n."""
        count = self.items.shape[1]
        places = np.full((len(self.items), len(self._query.store.items)), count, np.int16)
        places[self._users, self.items] = np.arange(count)
        return places

    def _picked(self, sparse: SparseScores) -> np.ndarray:
        user_count, count = self.items.shape
        cells = sparse.rows * (count + 1) + self._places[sparse.rows, sparse.items]
        sums = np.bincount(cells, sparse.values, user_count * (count + 1))
        return sums.reshape(user_count, -1)[self._users, self._places[self._users, self.items]]
