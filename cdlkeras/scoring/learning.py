"""Learns the score's weights, so that validation users' held-out likes come high in their lists.

A smooth NDCG did better on validation data than a softmax or pairwise sigmoids.
"""

from dataclasses import dataclass
from functools import cached_property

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

_HARD, _EASY = 64, 96  # negatives a user: from the top of each round's list, and at random
_LEAST_NEW_LIKES = 20
_CONTRAST, _RECENCY = (list(WEIGHTS).index(name) for name in ("contrast", "recency"))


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
        """Their standardised vectors, `[1 or 2, users, K]`, and their log relative spread."""
        split, sides = self.split, [self.users]
        if len(split.clock):
            inverse = np.linalg.inv(self.precision)
            sides.append(recent_taste.vectors(split.given, split.clock, self.items, inverse))
        sizes = [spreads(side, self.covariance) for side in sides]
        logs = np.log(sizes[0][:, 0])
        return np.divide(sides, sizes), (logs - logs.mean()).clip(-9, 9)

    def lists(self, weights: Weights, k: int, left_out: sp.csr_array) -> np.ndarray:
        return top_k(*self.vectors(weights), k, left_out, self.split.allowed)[0]

    def vectors(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The users' and the items', with the bias as one more factor."""
        (sides, logs), item_weights = self.tastes, self.features.item_weights(weights)
        sizes = np.exp(weights["contrast"] * logs)[:, None]
        users = sizes * (sides[0] + weights["recency"] * sides[-1])
        users = np.column_stack([users, np.ones(len(users), np.float32)])
        items = np.empty((len(self.items), self.items.shape[1] + 1), np.float32)
        mixture(self.items, self.codes, item_weights, out=items[:, :-1])
        items[:, -1] = item_weights[:, Column.BIAS]
        return users, items


class Scores:
    """The validation users' scores for their own `columns`, as a function of the weights."""

    def __init__(self, trial: Trial, columns: np.ndarray) -> None:
        (sides, self._logs), both = trial.tastes, (trial.items, trial.codes)
        self._products = np.array([[products_at(x, own, columns) for x in sides] for own in both])
        # A large catalogue has far more items than the users have negatives.
        present = np.bincount(columns.ravel(), minlength=len(trial.items)) > 0
        self._features = trial.features.values[present]
        self._columns = (np.cumsum(present) - 1)[columns]
        ones, starts = np.ones(columns.size, np.float32), np.arange(columns.size + 1)
        shape = len(self._features), columns.size
        self._sum_by_item = sp.csc_array((ones, self._columns.ravel(), starts), shape=shape)

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, Backward]:
        w, features, products = weights.astype(np.float32), self._features, self._products
        on_v, on_f, bias = ((features[:, own] @ w[own]).take(self._columns) for own in FEATURES_OF)
        size, timed = np.exp(w[_CONTRAST] * self._logs)[:, None], products.shape[1] > 1
        by_v, by_f = (own[0] + w[_RECENCY] * own[1] if timed else own[0] for own in products)
        taste = size * (on_v * by_v + on_f * by_f)

        def backward(by_score: np.ndarray) -> np.ndarray:
            gradient, sized = np.zeros(len(w)), by_score * size
            for own, factor in zip(
                FEATURES_OF, (sized * by_v, sized * by_f, by_score), strict=True
            ):
                gradient[own] = self._sum_by_item @ factor.ravel() @ features[:, own]
            gradient[_CONTRAST] = np.sum(by_score * taste, axis=1) @ self._logs
            if timed:
                gradient[_RECENCY] = np.vdot(sized, on_v * products[0, 1] + on_f * products[1, 1])
            return gradient

        return taste + bias, backward


def learned_weights(trial: Trial, seed: int, start: Weights | None = None) -> Weights:
    """Rough weights; or, from a `start`, fine ones.

    Each round adds the items that its weights put on top to the users' negatives.
    """
    split, weights = trial.split, start or PRIOR
    users, items = split.held_out.shape
    easy = np.random.default_rng([seed, 3]).integers(items, size=(users, _EASY))
    barred = known = split.seen + split.held_out
    negatives, counts = np.zeros((users, 0), np.int64), np.zeros((users, 0))
    for convex, steps in ((False, 20), (False, 50)) if start else ((True, 12), (False, 15)):
        hard = trial.lists(weights, _HARD, known)
        fresh = (hard != NOTHING) & ~hits_in(hard, barred)
        places = (np.nonzero(fresh)[0], hard[fresh])
        barred = barred + sp.csr_array((np.ones(len(places[0])), places), barred.shape)
        negatives, counts = np.hstack([negatives, np.maximum(hard, 0)]), np.hstack([counts, fresh])
        others = ~hits_in(easy, barred) & (True if split.allowed is None else split.allowed[easy])
        loss = SmoothNDCG(split.held_out, np.hstack([counts, others * items / _EASY]), convex)
        scores = Scores(trial, np.hstack([negatives, easy, loss.likes]))
        weights = minimized(loss, scores, WEIGHTS, weights, steps)
    unliked = ~trial.features.items.liked[split.held_out.indices]
    return weights | {newness.KNOWN: float(len(split.clock) and unliked.sum() >= _LEAST_NEW_LIKES)}
