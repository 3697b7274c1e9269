"""Learns the calibration's weights, so that the judges' held-out likes come high in their lists."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from cdlkeras.data.splits import pair_rows
from cdlkeras.evaluation.metrics import hits_in
from cdlkeras.evaluation.ranking import NOTHING, products_at, top_k
from cdlkeras.recommending.calibration import BIAS, mixture, recent_likes, recent_tastes, spreads
from cdlkeras.training.slices import Slice
from cdlkeras.training.standing import ON_BIAS, ON_F, ON_V, Blend, Traits, covariance_of

_HARD, _EASY = 64, 96  # rivals a judge: from the top of each round's list, and at random
_LENGTH = 20
# How firmly each starting weight holds, in judges. Those that bend with an item's likes hold
# most: a few very popular items decide them, and they would follow the luck of the slice.
_FIRM = {
    "code_by_likes": 35,
    "code_curve": 35,
    "factors_by_likes": 3,
    "factors_curve": 3,
    "likes_curve": 3,
}
PRIOR_JUDGES = np.array([_FIRM.get(name, 1) for name in Blend._fields])
_LEAST_NEW_LIKES = 20
_CONTRAST, _RECENCY = Blend._fields.index("contrast"), Blend._fields.index("recency")
_BOUNDS = {"unliked_code": (0.1, 30), "contrast": (0, 1), "recency": (0, 10)}


@dataclass(frozen=True)
class Fit:
    """One fit of U and V, as the judges of a slice see it."""

    part: Slice
    traits: Traits
    users: np.ndarray  # the judges'
    items: np.ndarray
    codes: np.ndarray
    precision: np.ndarray

    @cached_property
    def tastes(self) -> tuple[np.ndarray, np.ndarray]:
        """Their standardised vectors, `[1 or 2, judges, K]`, and their log relative spread."""
        covariance = covariance_of(self.items, self.part.fitted.like_counts() > 0)
        sides = [self.users]
        if len(self.part.clock):
            recent = recent_likes(self.part.given, self.part.times, self.part.clock)
            sides.append(recent_tastes(recent, self.items, np.linalg.inv(self.precision)))
        sizes = [spreads(side, covariance) for side in sides]
        logs = np.log(sizes[0][:, 0])
        return np.divide(sides, sizes), (logs - logs.mean()).clip(-9, 9)

    def lists(self, blend: Blend, k: int, leave_out_likes: bool = False) -> np.ndarray:
        sides, logs = self.tastes
        users = np.exp(blend.contrast * logs)[:, None] * (sides[0] + blend.recency * sides[-1])
        standing = self.traits.standing(np.array(blend, np.float32))
        users = np.column_stack([users, np.ones(len(users), np.float32)])
        items = np.column_stack([mixture(self.items, self.codes, standing), standing[:, BIAS]])
        left_out = self.part.seen + self.part.held_out if leave_out_likes else self.part.seen
        return top_k(users, items, k, left_out, self.part.allowed)[0]

    def products(self, columns: np.ndarray) -> np.ndarray:
        """u·v and u·f_e for each judge's `columns`, `[2, sides, judges, columns]`."""
        sides, both = self.tastes[0], (self.items, self.codes)
        return np.array([[products_at(side, own, columns) for side in sides] for own in both])


class Objective:
    """A smooth NDCG. A like's rank is taken to be the sum of exp(rival's score - its own)."""

    def __init__(self, fit: Fit, rivals: np.ndarray, counts: np.ndarray, prior: Blend) -> None:
        """`counts` says how many items each of the judges' `rivals` stands for."""
        held, self._logs = fit.part.held_out, fit.tastes[1]
        lengths = np.diff(held.indptr)
        # A judge's likes stand in the columns after their rivals. A few of them are enough.
        places = np.arange(held.nnz) - held.indptr[pair_rows(held)]
        step = np.ceil(lengths / (2 * _LENGTH)).astype(int)[pair_rows(held)]
        used = places % step == 0
        likes = np.zeros((len(lengths), min(lengths.max(), 2 * _LENGTH)), np.int64)
        self._worth = np.zeros(likes.shape, np.float32)
        at = pair_rows(held)[used], (places // step)[used]
        ideal = np.cumsum(1 / np.log2(np.arange(_LENGTH) + 2))[np.minimum(lengths, _LENGTH) - 1]
        likes[at], self._worth[at] = held.indices[used], step[used] / ideal[at[0]] / len(lengths)

        columns = np.hstack([rivals, likes])
        self._rivals, self._log_counts = rivals.shape[1], np.log(counts + 1e-30, dtype=np.float32)
        self._products, self._prior = fit.products(columns), np.array(prior)
        # A large catalogue has far more items than the judges have rivals.
        present = np.bincount(columns.ravel(), minlength=held.shape[1]) > 0
        self._traits, self._columns = fit.traits.values[present], (np.cumsum(present) - 1)[columns]
        entries = (
            np.ones(columns.size, np.float32),
            self._columns.ravel(),
            np.arange(columns.size + 1),
        )
        self._sum_by_item = sp.csc_array(entries, shape=(len(self._traits), columns.size))

    def __call__(self, weights: np.ndarray, convex: bool = False) -> tuple[float, np.ndarray]:
        """The loss and its gradient. `convex` gives the mean log rank, a safe start."""
        w, traits, columns = weights.astype(np.float32), self._traits, self._columns
        on_v, on_f, bias = (
            (traits[:, own] @ w[own]).take(columns) for own in (ON_V, ON_F, ON_BIAS)
        )
        size = np.exp(w[_CONTRAST] * self._logs)[:, None]
        timed = self._products.shape[1] > 1
        by_v, by_f = (own[0] + w[_RECENCY] * own[1] if timed else own[0] for own in self._products)
        taste = size * (on_v * by_v + on_f * by_f)
        scores = taste + bias

        rivals = scores[:, : self._rivals] + self._log_counts
        peak = rivals.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(rivals - peak, -30))
        total = shares.sum(axis=1, keepdims=True)
        behind = peak + np.log(total) - scores[:, self._rivals :]
        # As np.logaddexp(0, behind), which is not vectorised.
        log_ranks = np.maximum(behind, 0) + np.log1p(np.exp(-np.minimum(np.abs(behind), 30)))
        if convex:
            losses, slopes = log_ranks, np.float32(1)
        else:
            losses = -10 / (log_ranks + np.float32(np.log(2)))
            slopes = np.square(losses) / 10
        pull = self._worth * slopes * np.exp(np.maximum(behind - log_ranks, -30))
        by_score = np.hstack([shares / total * pull.sum(axis=1, keepdims=True), -pull])

        gradient, sized = np.zeros(len(w)), by_score * size
        for own, factor in ((ON_V, sized * by_v), (ON_F, sized * by_f), (ON_BIAS, by_score)):
            gradient[own] = self._sum_by_item @ factor.ravel() @ traits[:, own]
        gradient[_CONTRAST] = np.sum(by_score * taste, axis=1) @ self._logs
        if timed:
            gradient[_RECENCY] = np.vdot(
                sized, on_v * self._products[0, 1] + on_f * self._products[1, 1]
            )
        away, firmness = weights - self._prior, PRIOR_JUDGES / len(scores)
        loss = float(np.sum(self._worth * losses, dtype=np.float64))
        return loss + (firmness * away) @ away, gradient + 2 * firmness * away


def learned_blend(fit: Fit, seed: int, start: Blend | None = None) -> Blend:
    """Rough weights; or, from a `start`, fine ones.

    Each round adds the items that its weights put on top to the judges' rivals.
    """
    part, prior = fit.part, Blend()
    judges, items = part.held_out.shape
    easy = np.random.default_rng([seed, 3]).integers(items, size=(judges, _EASY))
    rivals, barred = np.zeros((judges, 0), np.int64), part.seen + part.held_out
    bounds = [_BOUNDS.get(name, (-30, 30)) for name in Blend._fields]
    blend, counts = start or prior, np.zeros((judges, 0))
    for convex, steps in ((False, 20), (False, 50)) if start else ((True, 12), (False, 15)):
        hard = fit.lists(blend, _HARD, leave_out_likes=True)
        fresh = (hard != NOTHING) & ~hits_in(hard, barred)
        places = (np.nonzero(fresh)[0], hard[fresh])
        barred = barred + sp.csr_array((np.ones(len(places[0])), places), barred.shape)
        rivals, counts = np.hstack([rivals, np.maximum(hard, 0)]), np.hstack([counts, fresh])
        others = ~hits_in(easy, barred) & (True if part.allowed is None else part.allowed[easy])
        objective = Objective(
            fit, np.hstack([rivals, easy]), np.hstack([counts, others * items / _EASY]), prior
        )
        how = {"jac": True, "method": "L-BFGS-B", "bounds": bounds}
        found = minimize(
            objective, np.array(blend), (convex,), **how, options={"maxiter": steps, "ftol": 1e-7}
        )
        blend = Blend(*found.x.tolist())
    unliked = fit.traits.values[:, Blend._fields.index("unliked")]
    seen_enough = len(part.clock) and unliked[part.held_out.indices].sum() >= _LEAST_NEW_LIKES
    return blend._replace(knows_newness=float(bool(seen_enough)))
