"""The scores of the simple methods that any model should beat. `baselines` tunes them."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import clock
from cdlkeras.data.blocks import evenly
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.data.text.embedding_cache import unit

_MOST_LIKES = 1_000_000  # of a larger log, item-kNN and EASE read some users'
_MOST_EASE_ITEMS = 4000

# From a log, some users' faded likes and one setting of its own, to `[users, items]`.
Method = Callable[["Log", sp.csr_array, float], np.ndarray]


class Log:
    """The likes that the methods learn from, and what they work out from those, once.

    A half-life is a share of the log. Without times nothing fades.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.clock = clock.clock_for(data)
        self.counts = data.like_counts().astype(np.float32)
        self.trend = cache(self._trend)
        self.ease_weights = cache(self._ease_weights)

    def faded(self, history: History, half_life: float) -> sp.csr_array:
        """Weigh some users' likes by their age."""
        pairs = history.pairs
        weights = clock.recent_weights(self.clock, history.times, half_life) * (pairs.data > 0)
        return sp.csr_array((weights.astype(np.float32), pairs.indices, pairs.indptr), pairs.shape)

    @cached_property
    def _ages(self) -> list[tuple[np.ndarray, np.ndarray]]:
        ages = clock.ages_of_likes(self.data, self.clock)
        return [(items, of_items.astype(np.float32)) for items, of_items in ages]

    def _trend(self, half_life: float) -> np.ndarray:
        """Count each item's likes and repeats, as they have faded."""
        if not len(self.clock):
            return self.counts
        counts = np.zeros(len(self.counts), np.float32)
        for items, ages in self._ages:
            counts += np.bincount(items, clock.decayed(ages, half_life), len(counts))
        return counts

    @cached_property
    def likes(self) -> sp.csr_array:
        """Ones, for the likes of all users or of evenly spaced ones."""
        likes = self.data.likes
        users = np.arange(likes.shape[0])
        likes = likes[evenly(users, len(users) * _MOST_LIKES // max(likes.nnz, 1))]
        return sp.csr_array((np.ones_like(likes.data), likes.indices, likes.indptr), likes.shape)

    @cached_property
    def content(self) -> sp.csr_array | np.ndarray | None:
        """Each item's words, or else its vector, at unit length."""
        content = self.data.content
        if content.bag.nnz:
            return Corpus(content, seed=0).tfidf()
        return None if content.vectors is None else unit(np.nan_to_num(content.vectors))

    @cached_property
    def ease_items(self) -> np.ndarray:
        """The most liked items, as many as EASE's dense matrix can have."""
        return np.sort(np.argsort(-self.counts, kind="stable")[:_MOST_EASE_ITEMS])

    @cached_property
    def _ease_gram(self) -> np.ndarray:
        likes = self.likes[:, self.ease_items]
        return (likes.T @ likes).toarray()

    def _ease_weights(self, strength: float) -> np.ndarray:
        from scipy.linalg import inv  # slow to import

        ridged = self._ease_gram + np.float32(strength) * np.eye(len(self.ease_items), dtype="f")
        weights = np.ascontiguousarray(inv(ridged, overwrite_a=True, check_finite=False))
        weights /= -weights.diagonal().copy()
        np.fill_diagonal(weights, 0)
        return weights


def popularity(log: Log, likes: sp.csr_array, half_life: float) -> np.ndarray:
    """The same list for everyone."""
    return np.tile(log.trend(half_life), (likes.shape[0], 1))


def item_knn(log: Log, likes: sp.csr_array, shrinkage: float) -> np.ndarray:
    """The sum of an item's cosines with the user's likes, by who likes them."""
    counts = np.bincount(log.likes.indices, minlength=len(log.counts))
    scales = 1 / np.sqrt(np.maximum(counts + shrinkage, 1), dtype=np.float32)
    overlaps = log.likes @ (likes.toarray() * scales).T  # [the log's users, these users]
    return (log.likes.T @ overlaps).T * scales


def ease(log: Log, likes: sp.csr_array, strength: float) -> np.ndarray:
    """Steck's linear model (2019), on the most liked items."""
    scores = np.zeros(likes.shape, np.float32)
    scores[:, log.ease_items] = likes[:, log.ease_items] @ log.ease_weights(strength)
    return scores


def similar_content(log: Log, likes: sp.csr_array, _: float) -> np.ndarray:
    """The sum of an item's cosines with the user's likes, by their content."""
    assert log.content is not None
    profiles = likes @ log.content
    return (log.content @ (profiles.toarray() if sp.issparse(profiles) else profiles).T).T


def own_purchases(log: Log, likes: sp.csr_array, trend_weight: float) -> np.ndarray:
    """What the user has bought, and after or among those what everyone is buying."""
    trend = log.trend(clock.popular_half_life(log.data.likes.nnz))
    return likes.toarray() + np.float32(trend_weight / max(trend.max(), 1e-9)) * trend
