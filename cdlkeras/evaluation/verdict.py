"""Whether one system is ahead of another, from their figures for the same users."""

import math
from typing import Literal, NamedTuple

import numpy as np

CONFIDENCE = 0.95
Verdict = Literal["ahead", "level", "behind"]


class Ratio(NamedTuple):
    """One system's mean over another's, with its interval. An end that is open is infinite."""

    low: float
    estimate: float
    high: float

    @classmethod
    def of(cls, ours: np.ndarray, theirs: np.ndarray, users: np.ndarray | None = None) -> "Ratio":
        """Find Fieller's interval: the ratios r for which a t-test finds ours like r x theirs.

        Args:
            ours, theirs: A figure of zero or more for each list.
            users: Whose each list is, if anyone has several. Those are not independent.
        """
        from scipy.special import stdtrit  # slow to import

        if users is not None:
            _, numbers = np.unique(users, return_inverse=True)
            ours, theirs = np.bincount(numbers, ours), np.bincount(numbers, theirs)
        # Most users may score 0 with both systems. Only those who differ are evidence.
        differing = np.count_nonzero(~np.isclose(ours, theirs, rtol=1e-9, atol=0))
        estimate = _divided(ours.sum(), theirs.sum()) if differing else 1.0
        if differing < 2:
            is_tie = not differing and np.count_nonzero(ours) > 1
            return cls(1.0, 1.0, 1.0) if is_tie else cls(0.0, estimate, math.inf)
        t = float(stdtrit(differing - 1, (1 + CONFIDENCE) / 2))
        return cls(_lowest(ours, theirs, t), estimate, _divided(1, _lowest(theirs, ours, t)))

    @property
    def verdict(self) -> Verdict:
        """It is level, unless the whole interval lies on one side of 1."""
        if self.low > 1:
            return "ahead"
        return "behind" if self.high < 1 else "level"

    def as_json(self) -> list[float | None]:
        """List the three, with None for infinity, which JSON lacks."""
        return [value if math.isfinite(value) else None for value in self]

    def as_change(self) -> str:
        """Write it as "+12% (+8% to +17%)"."""
        low, estimate, high = map(_as_percent, self)
        if math.isinf(self.estimate):
            return "above the other's 0"
        if math.isfinite(self.high):
            return f"{estimate} ({low} to {high})"
        return f"{estimate} (at least {low})" if self.low else f"{estimate} (too few users to tell)"

    def sentence(self, ours: str, theirs: str, metric: str) -> str:
        """Say the verdict in plain words, without a full stop."""
        relation = {"ahead": "ahead of", "level": "level with", "behind": "behind"}[self.verdict]
        return f"{ours} is {relation} {theirs}, with {metric} {self.as_change()}"


def _as_percent(ratio: float) -> str:
    """Write a change. A small one gets a decimal, so that an end beside 0 shows its side."""
    return f"{ratio - 1:+.1%}" if 0 < abs(ratio - 1) < 0.005 else f"{ratio - 1:+.0%}"


def _divided(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else math.inf


def _lowest(ours: np.ndarray, theirs: np.ndarray, t: float) -> float:
    """Find the least r from 0 on at which the mean of ours - r x theirs is within t errors."""
    means = np.array([ours.mean(), theirs.mean()])
    # The squared mean, less t² times its variance, is this quadratic form in (1, -r).
    form = np.outer(means, means) - t**2 * np.cov(ours, theirs) / len(ours)
    if form[0, 0] <= 0:
        return 0.0
    root = math.sqrt(max(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0))
    return _divided(form[0, 0], max(form[0, 1] + root, 0))
