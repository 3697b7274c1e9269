"""Fits weights so that each list's likes come high in it, and keeps those that earn their place.

A like's rank is taken to be 1 + Σ count · exp(a negative's score - its own), and its loss to be
-1 / ln(2 · rank). That falls off with the rank as NDCG's discount does, and has a gradient. It did
better on validation data than a softmax or pairwise sigmoids.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from cdlkeras.ranking.training.examples import Examples

LEAST_LISTS = 20  # fewer teach nothing

_SCALE = 10  # of the loss, which makes a list about as telling as under a softmax
# The precision of a weight's prior, for a feature that has no unit and is given a spread of 1.
_PRECISION_BY_SPREAD = 80.0
_PRECISION_OF_SCALE = 6.0
_EVIDENCE = 1.25  # how many times its expected luck a group has to gain
_LEAST_SCALE = 0.2
_MOST_STEPS = 12
_ROUGH_STEPS = 3
_SETTLED = 0.2  # a step that gains less ends the search
_LEAST_EXPONENT = -30  # keeps float32 clear of its slow, subnormal numbers


class Learnable(Protocol):
    """What the trainer needs to know of a feature."""

    @property
    def group(self) -> str:
        """A group stays or goes as a whole, and so does its use of contexts."""

    @property
    def prior(self) -> float:
        """The mean of its weight's Gaussian prior, which holds where there is no evidence."""

    @property
    def precision(self) -> float | None:
        """That of the prior. None if the feature has no unit, and so goes by its spread."""


def train(
    examples: Examples,
    features: Sequence[Learnable],
    firmness: Sequence[float] = (1,),
    rescales: bool = False,
    is_rough: bool = False,
) -> np.ndarray:
    """Learn what to add to the offsets, as weights `[features, contexts]`.

    Args:
        examples: The lists.
        features: Those that the examples have.
        firmness: For each context, what the features' precisions are multiplied by. It holds for
            the context once that has a spread of 1.
        rescales: Let the offsets count for less, or more. The weights are then divided by that
            factor, which changes no list.
        is_rough: Stop early, and ask for no evidence.
    """
    feature_count = len(features)
    priors = prior_weights(features, len(firmness))
    if len(examples.users) < LEAST_LISTS:
        return priors
    examples = examples.plus(priors[:, 0].astype(np.float32))
    precisions = [feature.precision for feature in features]
    if rescales:
        examples = examples.with_offsets_as_feature()
        precisions.append(_PRECISION_OF_SCALE)
    problem = _Problem(examples, precisions, firmness)
    is_free = problem.is_informative.copy()
    is_free[feature_count:, 1:] = False
    point = problem.minimized(np.zeros(is_free.size), is_free.ravel(), is_rough)

    if not is_rough:
        is_kept = _worth_keeping(point, is_free, [feature.group for feature in features])
        if (is_kept != is_free).any():
            point = problem.minimized(point.weights * is_kept.ravel(), is_kept.ravel())
    weights = problem.of_raw_contexts(point.weights.reshape(is_free.shape))
    scale = max(1 + weights[-1, 0], _LEAST_SCALE) if rescales else 1
    return priors + weights[:feature_count] / scale


def prior_weights(features: Sequence[Learnable], context_count: int) -> np.ndarray:
    """Return what `train` gives without evidence."""
    weights = np.zeros((len(features), context_count))
    weights[:, 0] = [feature.prior for feature in features]
    return weights


class _Problem:
    """The loss with a Gaussian prior. Weights are flat here, and are of standardised contexts."""

    def __init__(
        self, examples: Examples, precisions: list[float | None], firmness: Sequence[float]
    ) -> None:
        self.examples = examples
        self.list_of_like = np.repeat(np.arange(len(examples.users)), examples.like_counts)
        self.first_likes = np.cumsum(examples.like_counts) - examples.like_counts
        self.log_counts = np.log(examples.counts + np.float32(1e-30))

        self._means = np.append(0, examples.contexts[:, 1:].mean(axis=0))
        deviations = np.append(1, examples.contexts[:, 1:].std(axis=0))
        does_vary = deviations > 1e-3
        self._deviations = np.where(does_vary, deviations, np.inf)
        self.contexts = ((examples.contexts - self._means) / self._deviations).astype(np.float32)

        variances = _variances_within_lists(examples, self.list_of_like)
        by_feature = [
            given or _PRECISION_BY_SPREAD * variance
            for given, variance in zip(precisions, variances, strict=True)
        ]
        self.precision = np.outer(by_feature, firmness).ravel()
        self.is_informative = np.outer(variances > 1e-12, does_vary)

    def of_raw_contexts(self, weights: np.ndarray) -> np.ndarray:
        """Convert weights, `[features, contexts]`, to those of the contexts as they were given."""
        raw = weights / self._deviations
        raw[:, 0] -= raw @ self._means
        return raw

    def minimized(self, start: np.ndarray, is_free: np.ndarray, is_rough: bool = False) -> "_Point":
        """Take Newton's steps in the free weights."""
        point = _Point(self, start)
        for _ in range(_ROUGH_STEPS if is_rough else _MOST_STEPS):
            step = np.zeros(len(start))
            curvature = point.curvature[np.ix_(is_free, is_free)]
            step[is_free] = -np.linalg.solve(curvature, point.gradient[is_free])
            better = self._along(point, step)
            gain = point.loss - better.loss
            if gain > 0:
                point = better
            if gain < _SETTLED:
                break
        return point

    def _along(self, start: "_Point", step: np.ndarray) -> "_Point":
        """Double the step for as long as that helps; or else halve it until it does."""
        best = _Point(self, start.weights + step)
        factor = 2 if best.loss < start.loss else 0.5
        for doublings in range(1, 8):
            point = _Point(self, start.weights + factor**doublings * step)
            if point.loss < best.loss:
                best = point
            elif best.loss < start.loss:
                break
        return best


def _variances_within_lists(examples: Examples, list_of_like: np.ndarray) -> np.ndarray:
    """Measure each feature's scale: how far negatives and likes lie from their list's mean."""
    shares = (examples.counts > 0).astype(np.float32)
    shares /= shares.sum(axis=1, keepdims=True)
    means = examples.negatives @ shares[..., None]  # [lists, features, 1]
    of_negatives = (np.square(examples.negatives - means) @ shares[..., None]).mean(axis=0)[:, 0]
    of_likes = np.square(examples.likes - means[list_of_like, :, 0])
    return (of_negatives + np.average(of_likes, axis=0, weights=examples.gains)) / 2


class _Point:
    """The loss at some weights, and its derivatives there."""

    def __init__(self, problem: _Problem, weights: np.ndarray) -> None:
        self._problem = problem
        self.weights = weights
        examples = problem.examples
        table = weights.reshape(-1, problem.contexts.shape[1]).astype(np.float32)
        by_list = problem.contexts @ table.T  # [lists, features]

        negatives = examples.negative_scores(by_list) + problem.log_counts
        peaks = negatives.max(axis=1, keepdims=True)
        exponentials = _exp(negatives - peaks)
        totals = exponentials.sum(axis=1, keepdims=True)
        self._shares = exponentials / totals  # of each negative, in what lies ahead of a like

        like_scores = np.einsum("mf,mf->m", examples.likes, by_list[problem.list_of_like])
        log_totals = (peaks + np.log(totals))[problem.list_of_like, 0]
        self._log_ahead = log_totals - like_scores - examples.like_offsets
        self._log_ranks = np.maximum(self._log_ahead, 0) + np.log1p(_exp(-np.abs(self._log_ahead)))
        self._discounts = 1 / (self._log_ranks + np.float32(np.log(2)))
        ndcg = np.sum(examples.gains * self._discounts, dtype=np.float64)
        self.loss = float(problem.precision @ np.square(weights) / 2 - _SCALE * ndcg)

    @cached_property
    def _share_of_rank(self) -> np.ndarray:
        return _exp(self._log_ahead - self._log_ranks)

    @cached_property
    def _pulls(self) -> np.ndarray:
        """The derivative of each like's loss by the log of what lies ahead of it."""
        return _SCALE * self._problem.examples.gains * self._discounts**2 * self._share_of_rank

    @cached_property
    def _means_ahead(self) -> np.ndarray:
        """The features of what lies ahead, `[lists, features, 1]`."""
        return self._problem.examples.negatives @ self._shares[..., None]

    @cached_property
    def _gaps(self) -> np.ndarray:
        """Those less each like's own, `[likes, features]`."""
        return self._means_ahead[self._problem.list_of_like, :, 0] - self._problem.examples.likes

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The derivative of each list's loss by its weights, `[lists, features]`."""
        return np.add.reduceat(self._pulls[:, None] * self._gaps, self._problem.first_likes)

    @property
    def gradient(self) -> np.ndarray:
        """`[weights]`."""
        problem = self._problem
        return (self._slopes.T @ problem.contexts).ravel() + problem.precision * self.weights

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Hessian; or where that is indefinite, the same without the terms that make it so."""
        problem = self._problem
        contexts = problem.contexts
        list_pulls = np.add.reduceat(self._pulls, problem.first_likes)
        centred = problem.examples.negatives - self._means_ahead
        centred *= np.sqrt(self._shares * list_pulls[:, None])[:, None]
        covariances = centred @ centred.swapaxes(1, 2)  # [lists, features, features]
        context_pairs = contexts[:, :, None] * contexts[:, None]
        by_pair = np.tensordot(covariances, context_pairs, axes=(0, 0))
        of_negatives = by_pair.transpose(0, 2, 1, 3).reshape(len(self.weights), -1)

        bends = self._pulls * (1 - self._share_of_rank * (1 + 2 * self._discounts))
        gaps = _times_contexts(self._gaps, contexts[problem.list_of_like])
        convex_part = of_negatives + np.diag(problem.precision + 1e-9)
        hessian = convex_part + gaps.T * bends @ gaps
        if _is_positive_definite(hessian):
            return hessian
        return convex_part + gaps.T * bends.clip(0) @ gaps

    def gradient_covariance(self) -> np.ndarray:
        """Estimate how the gradient would vary with another draw of users."""
        problem = self._problem
        _, user_of_list = np.unique(problem.examples.users, return_inverse=True)
        by_user = np.zeros((user_of_list.max() + 1, len(self.weights)), np.float32)
        np.add.at(by_user, user_of_list, _times_contexts(self._slopes, problem.contexts))
        by_user -= by_user.mean(axis=0)
        return by_user.T @ by_user


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _exp(exponents: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(exponents, _LEAST_EXPONENT))


def _times_contexts(features: np.ndarray, contexts: np.ndarray) -> np.ndarray:
    """Multiply each feature by each context, `[rows, features x contexts]`."""
    products = features[:, :, None] * contexts[:, None]
    return products.reshape(len(features), features.shape[1] * contexts.shape[1])


def _worth_keeping(point: _Point, is_free: np.ndarray, groups: Sequence[str]) -> np.ndarray:
    """Drop, the worst first, each block of weights that gains no more than luck would.

    This is Takeuchi's information criterion, on the parabola that the curvature gives.
    """
    blocks = []
    for group in dict.fromkeys(groups):
        whole = np.zeros_like(is_free)
        whole[np.flatnonzero(np.array(groups) == group)] = True
        by_context = whole.copy()
        by_context[:, 0] = False
        blocks += [whole.ravel(), by_context.ravel()]

    noise = point.gradient_covariance()
    is_kept = is_free.flatten()
    while blocks := [block for block in blocks if block[is_kept].any()]:
        inverse = np.linalg.inv(point.curvature[np.ix_(is_kept, is_kept)])
        weights = inverse @ (point.curvature @ point.weights)[is_kept]
        covariance = inverse @ noise[np.ix_(is_kept, is_kept)] @ inverse
        surpluses = [_surplus(block[is_kept], weights, inverse, covariance) for block in blocks]
        if min(surpluses) > 0:
            break
        is_kept &= ~blocks[int(np.argmin(surpluses))]
    return is_kept.reshape(is_free.shape)


def _surplus(
    block: np.ndarray, weights: np.ndarray, inverse: np.ndarray, covariance: np.ndarray
) -> float:
    """Estimate what some weights gain on other users, with the rest free to make up for them."""
    cells = np.ix_(block, block)
    stiffness = np.linalg.inv(inverse[cells])
    gain = weights[block] @ stiffness @ weights[block] / 2
    luck = np.trace(stiffness @ covariance[cells])
    return float(gain - _EVIDENCE * luck)
