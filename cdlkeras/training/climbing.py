"""Coordinate ascent on a logarithmic grid of b, λ_u and λ_v, in few trials."""

from collections.abc import Callable

import numpy as np

from cdlkeras.training.rules import STEP, Choice

_MAX_STEPS = 5  # from the start, in either direction
_MAX_ROUNDS, _MAX_TRIALS = 3, 12
_PRICE_OF_FIRMNESS = 0.04
_MIN_B, _MAX_B = 0.002, 0.5  # as shares of a
_MIN_LAMBDA_V = 0.3  # below it, items with few likes fade, which a slice shows too little of

_Steps = tuple[int, ...]  # from the start, one for each field of a `Choice`


def climb(
    trial: Callable[[Choice], np.ndarray], start: Choice, free: list[str], a: float, firm: float = 0
) -> Choice:
    """Move the `free` settings in turn, for as long as `trial`, a score for each judge, rises.

    A λ_u below `firm` takes a step up as soon as that costs little, so that b can suit it.
    """
    grid = _Grid(trial, start, a, firm if "lambda_u" in free else 0)
    best: _Steps = (0, 0, 0)
    for _ in range(_MAX_ROUNDS):
        before = best
        for name in free:
            best = grid.peak_along(name, best)
            best = _moved(best, "lambda_u", grid.should_be_firmer(best))
        # A single step hardly moves the other settings' peaks.
        if np.abs(np.subtract(best, before)).max() < 2:
            break
    return grid.choice_at(best)


def _moved(steps: _Steps, name: str, by: int) -> _Steps:
    return tuple(n + by * (own == name) for own, n in zip(Choice._fields, steps, strict=True))


class _Grid:
    def __init__(
        self, trial: Callable[[Choice], np.ndarray], start: Choice, a: float, firm: float
    ) -> None:
        self._trial, self._start, self._a, self._firm = trial, start, a, firm
        self._scores: dict[_Steps, np.ndarray] = {(0, 0, 0): trial(start)}

    def choice_at(self, steps: _Steps) -> Choice:
        return Choice(*(value * STEP**n for value, n in zip(self._start, steps, strict=True)))

    def scores(self, steps: _Steps) -> np.ndarray:
        if steps not in self._scores:
            self._scores[steps] = self._trial(self.choice_at(steps))
        return self._scores[steps]

    def peak_along(self, name: str, best: _Steps) -> _Steps:
        """An axis is taken to have one peak, so down is tried only where up leads downhill."""
        for direction in (1, -1):
            while (slope := self._slope(best, name, direction)) > 0:
                best = _moved(best, name, direction)
            if slope == 0 or (name == "lambda_u" and self.should_be_firmer(best)):
                break
        return best

    def should_be_firmer(self, steps: _Steps) -> bool:
        if self.choice_at(steps).lambda_u >= self._firm:
            return False
        now, firmer = (self.scores(own).mean() for own in (steps, _moved(steps, "lambda_u", 1)))
        return bool(firmer >= (1 - _PRICE_OF_FIRMNESS) * now)

    def _slope(self, origin: _Steps, name: str, direction: int) -> int:
        """1 uphill, -1 downhill or out of reach, and 0 if luck could explain the difference."""
        steps = _moved(origin, name, direction)
        if steps not in self._scores and not self._may_try(steps, name):
            return -1
        gains = self.scores(steps) - self.scores(origin)
        standard_error = gains.std() / len(gains) ** 0.5
        return int(np.sign(gains.mean())) if abs(gains.mean()) > standard_error else 0

    def _may_try(self, steps: _Steps, name: str) -> bool:
        limits = {"b": (_MIN_B, _MAX_B), "lambda_v": (_MIN_LAMBDA_V, np.inf)}
        low, high = limits.get(name, (0, np.inf))
        inside = low < getattr(self.choice_at(steps), name) / self._a < high
        return inside and max(map(abs, steps)) <= _MAX_STEPS and len(self._scores) < _MAX_TRIALS
