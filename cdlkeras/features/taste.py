"""u·v, and the other vectors that are made from a user's likes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdlkeras.features.feature import VectorFeature
from cdlkeras.features.query import Query
from cdlkeras.vectors.spreads import spreads

GROUP = "taste"


@dataclass(frozen=True, eq=False)
class _Taste(VectorFeature):
    """The user's part of the base score. What is learned for it is added to a weight of 1."""

    def vectors(self, query: Query) -> np.ndarray:
        return _gains(query) * query.users

    def shares(self, query: Query, targets: list[np.ndarray]) -> list[np.ndarray]:
        items = query.store.items
        visits = query.visits
        weights = query.history.pairs.data[visits.entries]
        by_user = []
        for user, gain in enumerate(_gains(query)):
            likes = slice(*visits.bounds[user : user + 2])
            liked = visits.items[likes]
            shares = items.fold_in.shares(
                items.factors.array[liked],
                items.whitened(liked),
                weights[likes],
                liked < items.swept,
                targets[user],
            )
            by_user.append(gain * shares)
        return by_user


def _gains(query: Query) -> np.ndarray:
    calibration = query.store.items.calibration
    if calibration is None:
        return np.ones((len(query), 1), np.float32)
    return calibration.gains(query.spreads)


TASTE = _Taste("taste", GROUP)


@dataclass(frozen=True, eq=False)
class SumOfLikes(VectorFeature):
    """A weighted sum of the vectors of the user's likes.

    It is whitened as u is, so that what all items have in common counts for little, and is then
    scaled to give scores a spread of 1.

    Attributes:
        like_weights: Weighs each like of the query's visits.
        of_codes: Sum the encoder's outputs, in place of V.
        has_users_size: Give it the spread that the user's taste has, in place of 1.
    """

    like_weights: Callable[[Query], np.ndarray]
    of_codes: bool = False
    has_users_size: bool = False

    def vectors(self, query: Query) -> np.ndarray:
        return query.shared(_whitened_sums, self) * self._scales(query)

    def shares(self, query: Query, targets: list[np.ndarray]) -> list[np.ndarray]:
        visits = query.visits
        items = query.store.items
        like_weights = query.shared(self.like_weights)
        by_user = []
        for user, scale in enumerate(self._scales(query)):
            likes = slice(*visits.bounds[user : user + 2])
            liked = visits.items[likes]
            if self.of_codes:
                products = targets[user] @ items.fold_in.rough_inverse @ items.codes.array[liked].T
            else:
                products = targets[user] @ items.whitened(liked).T
            by_user.append(products * like_weights[likes] * scale)
        return by_user

    def summed(self, query: Query) -> np.ndarray:
        """Return the item vectors that it sums."""
        items = query.store.items
        return items.codes.array if self.of_codes else items.factors.array

    def _scales(self, query: Query) -> np.ndarray:
        calibration = query.store.items.calibration
        assert calibration is not None
        sizes = calibration.sizes(query.spreads) if self.has_users_size else 1
        return sizes / query.shared(_spreads_of_sums, self)


def _whitened_sums(query: Query, feature: SumOfLikes) -> np.ndarray:
    visits = query.visits
    like_weights = query.shared(feature.like_weights)
    counted = np.flatnonzero(like_weights)
    weights = like_weights[counted]
    items = visits.items[counted]
    summed = feature.summed(query)
    if len(query) == 1:  # making a sparse matrix would take longer than the sum
        sums = weights[None] @ summed.take(items, axis=0)
    else:
        starts = np.searchsorted(counted, visits.bounds)
        sums = sp.csr_array((weights, items, starts), (len(query), len(summed))) @ summed
    return sums @ query.store.items.fold_in.rough_inverse


def _spreads_of_sums(query: Query, feature: SumOfLikes) -> np.ndarray:
    calibration = query.store.items.calibration
    assert calibration is not None
    return spreads(query.shared(_whitened_sums, feature), calibration.covariance)


FEATURES = (TASTE,)
