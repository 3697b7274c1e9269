"""Learns the score's weights, so that validation users' held-out likes come high in their lists.

A smooth NDCG did better on validation data than a softmax or pairwise sigmoids.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.metrics import hits_in
from cdlkeras.evaluation.ranking import NOTHING, products_at, top_k
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.scoring import newness, recent_taste
from cdlkeras.scoring.calibration import mixture
from cdlkeras.scoring.smooth_ndcg import Backward, SmoothNDCG, minimized
from cdlkeras.scoring.taste import covariance_of, spreads
from cdlkeras.scoring.term import Column, Weights
from cdlkeras.scoring.terms import FEATURES_OF, PRIOR, WEIGHTS, ItemFeatures

_HARD_NEGATIVES = 64  # for each user, from the top of each round's list
_RANDOM_NEGATIVES = 96
_LEAST_NEW_LIKES = 20
_CONTRAST = list(WEIGHTS).index("contrast")
_RECENCY = list(WEIGHTS).index("recency")


class _Round(NamedTuple):
    convex: bool
    steps: int


_ROUGH_ROUNDS = (_Round(convex=True, steps=12), _Round(convex=False, steps=15))
_FINE_ROUNDS = (_Round(convex=False, steps=20), _Round(convex=False, steps=50))


@dataclass(frozen=True)
class Trial:
    """One fit of U and V, as the users of a validation split see it. `users` are theirs."""

    split: ValidationSplit
    features: ItemFeatures
    users: np.ndarray
    items: np.ndarray
    codes: np.ndarray
    precision: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        return covariance_of(self.items, self.split.train.like_counts() > 0)

    @cached_property
    def tastes(self) -> tuple[np.ndarray, np.ndarray]:
        """The users' standardised vectors, and the log of their spread relative to the others'.

        The vectors are `[1, users, K]`; or with a clock `[2, users, K]`, the recent taste second.
        """
        split = self.split
        tastes = [self.users]
        if len(split.clock):
            inverse = np.linalg.inv(self.precision)
            tastes.append(recent_taste.vectors(split.given, split.clock, self.items, inverse))
        sizes = [spreads(taste, self.covariance) for taste in tastes]
        log_spreads = np.log(sizes[0][:, 0])
        return np.divide(tastes, sizes), (log_spreads - log_spreads.mean()).clip(-9, 9)

    def lists(self, weights: Weights, k: int, left_out: sp.csr_array) -> np.ndarray:
        """Rank for each user, and return the items' rows, `[users, k]`."""
        rows, _ = top_k(*self.vectors(weights), k, left_out, self.split.allowed)
        return rows

    def vectors(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Compute the users' and the items' vectors that rank, with the bias as one more factor."""
        tastes, log_spreads = self.tastes
        gains = np.exp(weights["contrast"] * log_spreads)[:, None]
        users = gains * (tastes[0] + weights["recency"] * tastes[-1])
        users = np.column_stack([users, np.ones(len(users), np.float32)])

        item_weights = self.features.item_weights(weights)
        items = np.empty((len(self.items), self.items.shape[1] + 1), np.float32)
        mixture(self.items, self.codes, item_weights, out=items[:, :-1])
        items[:, -1] = item_weights[:, Column.BIAS]
        return users, items


class Scores:
    """The validation users' scores for some items of their own, as a function of the weights.

    Args:
        trial: Has the users and the items.
        columns: Each user's items, `[users, n]`.
    """

    def __init__(self, trial: Trial, columns: np.ndarray) -> None:
        tastes, self._log_spreads = trial.tastes
        # Each is [tastes, users, n].
        self._with_factors = np.array([products_at(x, trial.items, columns) for x in tastes])
        self._with_codes = np.array([products_at(x, trial.codes, columns) for x in tastes])
        self._has_recent_taste = len(tastes) > 1

        # A large catalogue has far more items than the users have negatives.
        is_used = np.bincount(columns.ravel(), minlength=len(trial.items)) > 0
        self._features = trial.features.values[is_used]  # [used items, features]
        self._columns = (np.cumsum(is_used) - 1)[columns]
        ones = np.ones(columns.size, np.float32)
        entries = (ones, self._columns.ravel(), np.arange(columns.size + 1))
        self._sum_by_item = sp.csc_array(entries, shape=(len(self._features), columns.size))

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, Backward]:
        """Compute the scores, `[users, n]`, and return them with their backward pass."""
        weights = weights.astype(np.float32)
        alpha, beta, bias = (self._item_weight(weights, features) for features in FEATURES_OF)
        gains = np.exp(weights[_CONTRAST] * self._log_spreads)[:, None]
        with_factors = self._over_tastes(self._with_factors, weights[_RECENCY])
        with_codes = self._over_tastes(self._with_codes, weights[_RECENCY])
        taste = gains * (alpha * with_factors + beta * with_codes)

        def backward(by_score: np.ndarray) -> np.ndarray:
            gradient = np.zeros(len(weights))
            by_product = by_score * gains
            by_item_weight = (by_product * with_factors, by_product * with_codes, by_score)
            for features, by_pair in zip(FEATURES_OF, by_item_weight, strict=True):
                by_item = self._sum_by_item @ by_pair.ravel()
                gradient[features] = by_item @ self._features[:, features]
            gradient[_CONTRAST] = np.sum(by_score * taste, axis=1) @ self._log_spreads
            if self._has_recent_taste:
                recent = alpha * self._with_factors[1] + beta * self._with_codes[1]
                gradient[_RECENCY] = np.vdot(by_product, recent)
            return gradient

        return taste + bias, backward

    def _item_weight(self, weights: np.ndarray, features: slice) -> np.ndarray:
        return (self._features[:, features] @ weights[features]).take(self._columns)

    def _over_tastes(self, products: np.ndarray, recency: np.floating) -> np.ndarray:
        return products[0] + recency * products[1] if self._has_recent_taste else products[0]


def learned_weights(trial: Trial, seed: int, start: Weights | None = None) -> Weights:
    """Learn rough weights; or, from a `start`, fine ones.

    Each round adds the items that its weights put on top to the users' negatives.
    """
    split = trial.split
    users, items = split.held_out.shape
    weights = start or PRIOR
    rng = np.random.default_rng([seed, 3])
    random_negatives = rng.integers(items, size=(users, _RANDOM_NEGATIVES))
    is_allowed = True if split.allowed is None else split.allowed[random_negatives]
    known = split.seen + split.held_out

    taken = known  # the pairs that cannot be a further negative
    hard_negatives = np.zeros((users, 0), np.int64)
    hard_counts = np.zeros((users, 0))
    for convex, steps in _FINE_ROUNDS if start else _ROUGH_ROUNDS:
        top = trial.lists(weights, _HARD_NEGATIVES, known)
        is_fresh = (top != NOTHING) & ~hits_in(top, taken)
        owners, _ = np.nonzero(is_fresh)
        taken = taken + sp.csr_array((np.ones(len(owners)), (owners, top[is_fresh])), taken.shape)
        hard_negatives = np.hstack([hard_negatives, np.maximum(top, 0)])
        hard_counts = np.hstack([hard_counts, is_fresh])

        # A random negative stands for its share of the whole catalogue.
        random_counts = (~hits_in(random_negatives, taken) & is_allowed) * items / _RANDOM_NEGATIVES
        loss = SmoothNDCG(split.held_out, np.hstack([hard_counts, random_counts]), convex)
        scores = Scores(trial, np.hstack([hard_negatives, random_negatives, loss.likes]))
        weights = minimized(loss, scores, WEIGHTS, weights, steps)

    likes_of_unliked_items = np.sum(~trial.features.items.liked[split.held_out.indices])
    knows_newness = len(split.clock) > 0 and likes_of_unliked_items >= _LEAST_NEW_LIKES
    return weights | {newness.KNOWN: float(knows_newness)}
