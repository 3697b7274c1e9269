"""One query's scores: a product of two vectors, plus the item features, plus a few sparse sums."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdlkeras.data.blocks import cached_blocks
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.splits import spans
from cdlkeras.features.contexts import contexts_of
from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.feature import PairFeature, TableFeature, VectorFeature
from cdlkeras.features.query import Query
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.table_sums import ByPower, LikedRows, SparseScores
from cdlkeras.vectors.spreads import spreads


class Boosts(NamedTuple):
    """Some ascending items, and by how many standard deviations of a list's scores each rises."""

    items: np.ndarray
    amounts: np.ndarray


class Scores:
    """Sums the weighted features of each kind in the way that is quickest for it.

    Args:
        ranker: The weights.
        query: The users. Methods name some of them by their ascending places in it.
        item_scores: `Ranker.item_scores` of all items. Without them, those features are left out.
        boosts: What a shop's rules add.

    Attributes:
        unit: What a weighted feature of 1 adds to a score.
        weights: By feature, its weight for each user.
    """

    def __init__(
        self,
        ranker: Ranker,
        query: Query,
        item_scores: np.ndarray | None = None,
        boosts: Boosts | None = None,
    ) -> None:
        self.ranker = ranker
        self.query = query
        self.item_scores = item_scores
        self.boosts = boosts
        self._items = query.store.items
        self.unit = np.float32(self._items.calibration.spread if self._items.calibration else 1)
        self.weights = ranker.weights_for(query)

    # The vector features

    @cached_property
    def vectors(self) -> np.ndarray:
        """The users' vectors that rank, `[users, K]`."""
        return self._vectors_of(self.query)

    def vectors_in(self, draw: int) -> np.ndarray:
        """Compute them in one posterior draw."""
        return self._vectors_of(self.query.in_draw(draw))

    def _vectors_of(self, query: Query) -> np.ndarray:
        calibration = self._items.calibration
        if calibration is None:
            return query.users
        tastes = np.zeros(query.users.shape, np.float32)
        for feature, weights in self.weights.items():
            if isinstance(feature, VectorFeature):
                tastes += weights[:, None] * feature.vectors(query)
        return calibration.users(tastes, with_bias=self.has_base)

    @cached_property
    def has_base(self) -> np.ndarray:
        """For which users the items' vectors count."""
        is_served_apart = (self.query.like_counts == 0) & self.ranker.serves_new_users
        return ~is_served_apart & self.ranker.has_base

    def products(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Multiply the two vectors that rank, for some pairs."""
        products = np.empty(len(users), np.float32)
        for block in cached_blocks(len(users), self._items.width):
            item_vectors = self._items.ranked.array[items[block]]
            products[block] = np.einsum("pk,pk->p", self.vectors[users[block]], item_vectors)
        return products

    # The item features

    @cached_property
    def item_contexts(self) -> np.ndarray:
        """What each user multiplies the rows of `item_scores` by, `[users, rows]`."""
        return self.unit * contexts_of(self.query, self.ranker.item_contexts)

    # The table features

    @cached_property
    def like_weights(self) -> dict[type[CosineTable], ByPower]:
        """How much each like's row of each table counts."""
        by_table: dict[type[CosineTable], dict[float, np.ndarray]] = defaultdict(dict)
        for feature, weights in self.weights.items():
            if isinstance(feature, TableFeature):
                by_power = by_table[feature.table]
                of_users = self.unit * weights[self.query.visits.users]
                added = of_users * feature.like_weights(self.query)
                by_power[feature.power] = by_power.get(feature.power, 0) + added
        return dict(by_table)

    def rows_of_likes(
        self, likes: np.ndarray, only: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, LikedRows, ByPower]]:
        """Yield for each table those of some likes that count, their rows, and their weights."""
        if len(self.query) > 1 or not len(likes):
            yield from self._read_rows(likes, only)
            return
        for counted, rows, weights in self._rows_of_one_user:
            yield counted, rows if only is None else rows.within(only), weights

    @cached_property
    def _rows_of_one_user(self) -> list[tuple[np.ndarray, LikedRows, ByPower]]:
        """These are kept, since the reasons need them again."""
        return list(self._read_rows(np.arange(len(self.query.visits.items)), None))

    def _read_rows(
        self, likes: np.ndarray, only: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, LikedRows, ByPower]]:
        for table, by_power in self.like_weights.items():
            counted = likes[np.array([weights[likes] for weights in by_power.values()]).any(axis=0)]
            rows = LikedRows(self.query.store.source(table), self.query.visits.items[counted], only)
            yield counted, rows, {power: weights[counted] for power, weights in by_power.items()}

    # The pair features

    @cached_property
    def of_pairs(self) -> dict[PairFeature, SparseScores]:
        """What each family of them adds, under its first feature. A row is a user."""
        families = defaultdict(list)
        for feature in self.weights:
            if isinstance(feature, PairFeature):
                families[feature.pairs].append(feature)

        sums = {}
        for find, features in families.items():
            pairs = self.query.shared(find)
            if len(pairs.users):
                total = sum(self.weights[one][pairs.users] * self.values(one) for one in features)
                # Plain u·v has no unit that all users share.
                unit = self.unit if self._items.calibration else self.spreads[pairs.users]
                values = np.asarray(unit * total, np.float32)
                sums[features[0]] = SparseScores(pairs.users, pairs.items, values)
        return sums

    def values(self, feature: PairFeature) -> np.ndarray:
        """Compute a feature for each of its pairs."""
        pairs = self.query.shared(feature.pairs)
        if feature.times_product:
            return feature.value(pairs) * self.products(pairs.users, pairs.items) / self.unit
        return feature.value(pairs)

    # Boosts

    @cached_property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each user's scores, by the part that leads them."""
        deviations = spreads(self.vectors, self._items.score_covariance)[:, 0]
        if self.item_scores is not None and not self.has_base.all():
            covariance = np.atleast_2d(np.cov(self.item_scores, dtype=np.float32))
            of_items = spreads(self.item_contexts, covariance)[:, 0]
            deviations = np.where(self.has_base, deviations, of_items)
        # Where all scores are alike, anything puts the items in order.
        return np.where(deviations > 1e-9, deviations, np.float32(1))

    # The sum

    def sparse(self, users: np.ndarray, only: np.ndarray | None = None) -> Iterator[SparseScores]:
        """Yield what tables, pairs and boosts add. A row is a place in `users`."""
        if self.like_weights:
            lengths = self.query.like_counts[users]
            likes = spans(self.query.visits.bounds[users], lengths)
            for counted, rows, weights in self.rows_of_likes(likes, only):
                yield rows.by_user(weights, places_of(users, self.query.visits.users[counted]))

        for of_users, items, values in self.of_pairs.values():
            places = places_of(users, of_users)
            is_asked = (places >= 0) & _among(only, items)
            yield SparseScores(places[is_asked], items[is_asked], values[is_asked])

        if self.boosts:
            is_asked = _among(only, self.boosts.items)
            items = self.boosts.items[is_asked]
            values = np.outer(self.spreads[users], self.boosts.amounts[is_asked]).ravel()
            places = np.repeat(np.arange(len(users)), len(items))
            yield SparseScores(places, np.tile(items, len(users)), values)

    def add_to(self, scores: np.ndarray, users: np.ndarray, only: np.ndarray | None = None) -> None:
        """Add all but the vectors' products to the users' `scores`, of all items or `only` some."""
        if self.item_scores is not None and len(self.item_scores):
            item_scores = self.item_scores if only is None else self.item_scores[:, only]
            contexts = self.item_contexts[users]
            for block in cached_blocks(*scores.shape):
                scores[block] += np.dot(contexts[block], item_scores)
        for rows, items, values in self.sparse(users, only):
            columns = items if only is None else np.searchsorted(only, items)
            flat_places = rows.astype(np.int64) * scores.shape[1] + columns
            np.add.at(scores.reshape(-1), flat_places, values)

    def of_items(self, only: np.ndarray | None = None) -> np.ndarray:
        """Score all items, or `only` some ascending ones, for every user: `[users, items]`."""
        ranked = self._items.ranked.array
        ranked = ranked if only is None or len(only) == len(ranked) else ranked[only]
        if self.vectors.any():
            scores = np.matmul(self.vectors, ranked.T, dtype=np.float32, order="C")
        else:
            scores = np.zeros((len(self.query), len(ranked)), np.float32)
        self.add_to(scores, np.arange(len(scores)), only)
        return scores

    def at(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Score pairs of a user and an item."""
        scores = self.products(users, items)
        if self.item_scores is not None:
            scores += np.einsum("pc,cp->p", self.item_contexts[users], self.item_scores[:, items])

        wanted_keys, key_of_pair = np.unique(pair_keys(users, items), return_inverse=True)
        sums = np.zeros(len(wanted_keys), np.float32)
        for rows, columns, values in self.sparse(np.arange(len(self.query)), np.unique(items)):
            places = places_of(wanted_keys, pair_keys(rows, columns))
            np.add.at(sums, places[places >= 0], values[places >= 0])
        return scores + sums[key_of_pair]


def _among(only: np.ndarray | None, items: np.ndarray) -> np.ndarray:
    return np.ones(len(items), bool) if only is None else places_of(only, items) >= 0
