"""The loss that the score's weights are fitted to."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import pair_rows
from cdlkeras.scoring.term import Weight, Weights

Backward = Callable[[np.ndarray], np.ndarray]  # from the gradient by score to that by weight
Forward = Callable[[np.ndarray], tuple[np.ndarray, Backward]]  # from weights to scores
_LENGTH = 20


class SmoothNDCG:
    """A like's rank is taken to be the sum of exp(a negative's score - its own).

    It takes scores, `[lists, columns]`: first those of each list's negatives, then of its `likes`.

    Args:
        held_out: The likes to find, `[lists, items]`.
        counts: How many items each negative stands for.
        convex: Give the mean log rank, a safe start.
    """

    def __init__(self, held_out: sp.csr_array, counts: np.ndarray, convex: bool = False) -> None:
        lengths, owners = np.diff(held_out.indptr), pair_rows(held_out)
        # A few of a list's likes are enough.
        places = np.arange(held_out.nnz) - held_out.indptr[owners]
        step = np.ceil(lengths / (2 * _LENGTH)).astype(int)[owners]
        used = places % step == 0
        self.likes = np.zeros((len(lengths), min(lengths.max(), 2 * _LENGTH)), np.int64)
        self._worth = np.zeros(self.likes.shape, np.float32)
        at = owners[used], (places // step)[used]
        ideal = np.cumsum(1 / np.log2(np.arange(_LENGTH) + 2))[np.minimum(lengths, _LENGTH) - 1]
        self.likes[at] = held_out.indices[used]
        self._worth[at] = step[used] / ideal[at[0]] / len(lengths)
        self._log_counts, self._convex = np.log(counts + 1e-30, dtype=np.float32), convex

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        losses, gradient = self._losses(scores)
        return float(np.sum(losses, dtype=np.float64)), gradient

    def per_list(self, scores: np.ndarray) -> np.ndarray:
        """Each list's share of the smooth NDCG, of which more is better."""
        return -self._losses(scores)[0].sum(axis=1, dtype=np.float64)

    def _losses(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self._log_counts.shape[1]
        negatives = scores[:, :count] + self._log_counts
        peak = negatives.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(negatives - peak, -30))
        total = shares.sum(axis=1, keepdims=True)
        behind = peak + np.log(total) - scores[:, count:]
        # As np.logaddexp(0, behind), which is not vectorised.
        log_ranks = np.maximum(behind, 0) + np.log1p(np.exp(-np.minimum(np.abs(behind), 30)))
        if self._convex:
            losses, slopes = log_ranks, np.float32(1)
        else:
            losses = -10 / (log_ranks + np.float32(np.log(2)))
            slopes = np.square(losses) / 10
        pull = self._worth * slopes * np.exp(np.maximum(behind - log_ranks, -30))
        gradient = np.hstack([shares / total * pull.sum(axis=1, keepdims=True), -pull])
        return self._worth * losses, gradient


def penalized(
    values: np.ndarray, loss: SmoothNDCG, forward: Forward, weights: dict[str, Weight]
) -> tuple[float, np.ndarray]:
    """The loss with the weights' priors, and its gradient."""
    scores, backward = forward(values)
    found, by_score = loss(scores)
    away = values - [weight.prior for weight in weights.values()]
    firmness = np.array([weight.firmness for weight in weights.values()]) / len(scores)
    return found + (firmness * away) @ away, backward(by_score) + 2 * firmness * away


def minimized(
    loss: SmoothNDCG, forward: Forward, weights: dict[str, Weight], start: Weights, steps: int
) -> Weights:
    from scipy.optimize import minimize  # slow to import

    found = minimize(
        penalized,
        np.array([start[name] for name in weights]),
        (loss, forward, weights),
        method="L-BFGS-B",
        jac=True,
        bounds=[weight.bounds for weight in weights.values()],
        options={"maxiter": steps, "ftol": 1e-7},
    )
    return dict(zip(weights, found.x.tolist(), strict=True))
