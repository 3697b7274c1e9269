"""Coordinate search on a logarithmic grid of b, λ_u and λ_v, in few trials."""

import math
from collections.abc import Callable

import numpy as np

from cdlkeras.training.tuning.rules import STEP, Choice

_MAX_STEPS = 5  # from the start, in either direction
_MAX_ROUNDS = 3
_MAX_TRIALS = 12
# A trial shows neither items without likes nor later sweeps, so some steps are marked down. A b of
# 0.03 for 0.01, or a λ_u of 3 for 10, gains a per cent or two at the top of citeulike-t's lists,
# and costs its cold items three points of recall@300.
_WORTH_OF_ANOTHER_B = 0.99
_WORTH_OF_SOFT_LAMBDA_U = 0.95
_B_RANGE = (0.002, 0.5)  # as shares of a
_MIN_LAMBDA_V = 0.3  # below it, items with few likes fade, which validation shows too little of

_Steps = tuple[int, ...]  # from the start, one for each field of a `Choice`


def search(
    trial: Callable[[Choice], np.ndarray], start: Choice, free: list[str], a: float, firm: float = 0
) -> Choice:
    """Move the `free` settings in turn, for as long as `trial`, a score for each user, rises.

    A λ_u below `firm` is marked down for each step that it lies below.
    """
    grid = _Grid(trial, start, a, firm)
    best: _Steps = (0, 0, 0)
    for _ in range(_MAX_ROUNDS):
        before = best
        for name in free:
            best = grid.peak_along(name, best)
        # A single step hardly moves the other settings' peaks.
        if np.abs(np.subtract(best, before)).max() < 2:
            break
    return grid.choice_at(best)


def _moved(steps: _Steps, name: str, by: int) -> _Steps:
    moved = list(steps)
    moved[Choice._fields.index(name)] += by
    return tuple(moved)


class _Grid:
    """The points around a starting choice, and the scores of those that were tried."""

    def __init__(
        self, trial: Callable[[Choice], np.ndarray], start: Choice, a: float, firm: float
    ) -> None:
        self._trial = trial
        self._start = start
        self._a = a
        self._firm = firm
        self._scores: dict[_Steps, np.ndarray] = {(0, 0, 0): trial(start)}

    def choice_at(self, steps: _Steps) -> Choice:
        return Choice(*(value * STEP**n for value, n in zip(self._start, steps, strict=True)))

    def peak_along(self, name: str, best: _Steps) -> _Steps:
        """Step along one setting for as long as that gains."""
        for direction in (1, -1):
            while self._is_worth_a_step(best, name, direction):
                best = _moved(best, name, direction)
        return best

    def _is_worth_a_step(self, origin: _Steps, name: str, direction: int) -> bool:
        steps = _moved(origin, name, direction)
        behind = _moved(origin, name, -direction)
        if steps not in self._scores:
            if not self._may_try(steps, name):
                return False
            # An axis is taken to bend down, so a step gains no more than the one before it did.
            if behind in self._scores:
                at_best = 2 * self._scores[origin] - self._scores[behind]
                if not self._beats(steps, at_best, origin):
                    return False
            self._scores[steps] = self._trial(self.choice_at(steps))
        return self._beats(steps, self._scores[steps], origin)

    def _beats(self, steps: _Steps, scores: np.ndarray, origin: _Steps) -> bool:
        """Tell whether `scores` at `steps` gain more than luck could explain."""
        gains = self._worth(steps) * scores - self._worth(origin) * self._scores[origin]
        return bool(gains.mean() > gains.std() / len(gains) ** 0.5)

    def _worth(self, steps: _Steps) -> float:
        """Return the factor by which a point's scores are marked down."""
        softness = max(self._firm / self.choice_at(steps).lambda_u, 1)
        b_steps = abs(steps[Choice._fields.index("b")])
        soft_steps = math.ceil(math.log(softness, STEP))
        return float(_WORTH_OF_ANOTHER_B**b_steps * _WORTH_OF_SOFT_LAMBDA_U**soft_steps)

    def _may_try(self, steps: _Steps, name: str) -> bool:
        limits = {"b": _B_RANGE, "lambda_v": (_MIN_LAMBDA_V, np.inf)}
        low, high = limits.get(name, (0, np.inf))
        inside = low < getattr(self.choice_at(steps), name) / self._a < high
        return inside and max(map(abs, steps)) <= _MAX_STEPS and len(self._scores) < _MAX_TRIALS
