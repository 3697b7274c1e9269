"""The loss that the score's weights are fitted to.

A like's rank is taken to be 1 + Σ count · exp(a negative's score - its own), and its loss to be
-1 / ln(2 · rank). That falls off with the rank as NDCG's discount does, and has a gradient.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import pair_rows
from cdlkeras.scoring.term import Weight, Weights

Backward = Callable[[np.ndarray], np.ndarray]  # from the gradient by score to that by weight
Forward = Callable[[np.ndarray], tuple[np.ndarray, Backward]]  # from weights to scores
_LENGTH = 20  # of the list whose ideal DCG a user's likes are measured by
_MOST_LIKES = 40  # of one list, which are enough
_SCALE = 10  # of the loss, beside the weights' priors
_LEAST_EXPONENT = -30  # keeps float32 clear of its slow, subnormal numbers


class SmoothNDCG:
    """Judges scores, `[lists, columns]`: first those of each list's negatives, then of its `likes`.

    Args:
        held_out: The likes to find, `[lists, items]`.
        counts: How many items each negative stands for, `[lists, negatives]`.
        convex: Give the mean log rank, a safe start.

    Attributes:
        likes: Each list's items to find, `[lists, n]`. Padding counts for nothing.
    """

    def __init__(self, held_out: sp.csr_array, counts: np.ndarray, convex: bool = False) -> None:
        lengths = np.diff(held_out.indptr)
        owners = pair_rows(held_out)
        # Of many likes, every nth is used, and stands for n.
        steps = np.ceil(lengths / _MOST_LIKES).astype(int)[owners]
        places = np.arange(held_out.nnz) - held_out.indptr[owners]
        is_used = places % steps == 0
        rows = owners[is_used]
        columns = (places // steps)[is_used]

        discounts = 1 / np.log2(np.arange(_LENGTH) + 2)
        ideal_dcg = np.cumsum(discounts)[np.minimum(lengths, _LENGTH) - 1]
        self.likes = np.zeros((len(lengths), min(lengths.max(), _MOST_LIKES)), np.int64)
        self.likes[rows, columns] = held_out.indices[is_used]
        self._worth = np.zeros(self.likes.shape, np.float32)
        self._worth[rows, columns] = steps[is_used] / ideal_dcg[rows] / len(lengths)
        self._log_counts = np.log(counts + 1e-30, dtype=np.float32)
        self._convex = convex

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """Compute the loss, and its gradient by score."""
        losses, gradient = self._losses(scores)
        return float(np.sum(losses, dtype=np.float64)), gradient

    def per_list(self, scores: np.ndarray) -> np.ndarray:
        """Compute each list's share of the smooth NDCG, of which more is better."""
        losses, _ = self._losses(scores)
        return -losses.sum(axis=1, dtype=np.float64)

    def _losses(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        negative_count = self._log_counts.shape[1]
        negatives = scores[:, :negative_count] + self._log_counts
        peak = negatives.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(negatives - peak, _LEAST_EXPONENT))
        total = shares.sum(axis=1, keepdims=True)
        log_items_ahead = peak + np.log(total) - scores[:, negative_count:]  # [lists, likes]
        log_ranks = _log_one_plus_exp(log_items_ahead)

        if self._convex:
            losses = log_ranks
            by_log_rank: np.ndarray | np.float32 = np.float32(1)
        else:
            losses = -_SCALE / (log_ranks + np.float32(np.log(2)))
            by_log_rank = np.square(losses) / _SCALE

        share_of_rank = np.exp(np.maximum(log_items_ahead - log_ranks, _LEAST_EXPONENT))
        pull_on_likes = self._worth * by_log_rank * share_of_rank
        push_on_negatives = shares / total * pull_on_likes.sum(axis=1, keepdims=True)
        return self._worth * losses, np.hstack([push_on_negatives, -pull_on_likes])


def _log_one_plus_exp(values: np.ndarray) -> np.ndarray:
    """Do as `np.logaddexp(0, values)`, which is not vectorised."""
    return np.maximum(values, 0) + np.log1p(np.exp(np.maximum(-np.abs(values), _LEAST_EXPONENT)))


def penalized(
    values: np.ndarray, loss: SmoothNDCG, forward: Forward, weights: dict[str, Weight]
) -> tuple[float, np.ndarray]:
    """Compute the loss with the weights' priors, and its gradient by weight."""
    scores, backward = forward(values)
    ranking_loss, by_score = loss(scores)
    from_prior = values - [weight.prior for weight in weights.values()]
    firmness = np.array([weight.firmness for weight in weights.values()]) / len(scores)
    penalty = (firmness * from_prior) @ from_prior
    return ranking_loss + penalty, backward(by_score) + 2 * firmness * from_prior


def minimized(
    loss: SmoothNDCG, forward: Forward, weights: dict[str, Weight], start: Weights, steps: int
) -> Weights:
    """Take some steps of L-BFGS from the `start`, within the weights' bounds."""
    from scipy.optimize import minimize  # slow to import

    result = minimize(
        penalized,
        np.array([start[name] for name in weights]),
        (loss, forward, weights),
        method="L-BFGS-B",
        jac=True,
        bounds=[weight.bounds for weight in weights.values()],
        options={"maxiter": steps, "ftol": 1e-7},
    )
    return dict(zip(weights, result.x.tolist(), strict=True))
