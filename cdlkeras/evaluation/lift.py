"""What the model's lists earn, from a holdout's record."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.evaluation.verdict import CONFIDENCE

MODEL, HOLDOUT = "model", "holdout"
MEASURES = ("likes", "orders", "value")

_LEAST_USERS = 30  # in each arm, for an interval
_WORTH_TELLING = 0.05  # a smaller difference, as a share, is not waited for
_ERRORS_TO_TELL = 2.8  # a difference of so many standard errors is found four times in five
_SIZES_BY_LUCK = 0.001
_RELATIONS = {"ahead": "ahead of", "level": "level with", "behind": "behind"}


class Difference(NamedTuple):
    """The mean of the model's arm minus the holdout's, with its interval."""

    low: float
    estimate: float
    high: float

    @classmethod
    def of(cls, ours: np.ndarray, theirs: np.ndarray) -> "Difference":
        """Compare a figure of each user. With too few, the interval is open."""
        from scipy.special import stdtrit  # slow to import

        estimate = _mean(ours) - _mean(theirs)
        smaller = min(len(ours), len(theirs))
        if smaller < _LEAST_USERS:
            return cls(-math.inf, estimate, math.inf)
        margin = float(stdtrit(smaller - 1, (1 + CONFIDENCE) / 2)) * _standard_error(ours, theirs)
        return cls(estimate - margin, estimate, estimate + margin)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else 0.0


def _signed(number: float) -> str:
    """Spell a number to about three digits, and never with an exponent."""
    if abs(number) >= 100:
        return f"{number:+,.0f}"
    return np.format_float_positional(number, 3, fractional=False, trim="-", sign=True)


def _standard_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Take the spread from both arms together.

    A small arm has often not had its few big spenders yet. Its own spread would then be far too
    small just when its mean is too, and the model would seem ahead.
    """
    squares = sum(np.square(arm - arm.mean()).sum() for arm in (ours, theirs))
    variance = squares / (len(ours) + len(theirs) - 2)
    return math.sqrt(variance * (1 / len(ours) + 1 / len(theirs)))


class Lift:
    """Compares the two arms. The verdict goes by value, or by likes if no event had any.

    Args:
        is_held_out: For each user.
        figures: By measure, each user's.
        share: Of the users, that was to be held out.
    """

    def __init__(
        self, is_held_out: np.ndarray, figures: dict[str, np.ndarray], share: float
    ) -> None:
        self.share = share
        self.users = {MODEL: int((~is_held_out).sum()), HOLDOUT: int(is_held_out.sum())}
        self._arms = {name: (own[~is_held_out], own[is_held_out]) for name, own in figures.items()}
        self.differences = {name: Difference.of(*arms) for name, arms in self._arms.items()}
        self.measure = "value" if figures["value"].any() else "likes"

    @classmethod
    def of(cls, outcomes: Sequence[Any]) -> "Lift":
        """Compare the rows of a journal's record, of which there is at least one."""
        is_held_out = np.array([one.is_held_out for one in outcomes], bool)
        figures = {
            name: np.array([getattr(one, name) for one in outcomes], float) for name in MEASURES
        }
        return cls(is_held_out, figures, outcomes[-1].share)

    def means(self, measure: str) -> dict[str, float]:
        """Average a measure over each arm's users."""
        return dict(zip((MODEL, HOLDOUT), map(_mean, self._arms[measure]), strict=True))

    @property
    def verdict(self) -> str:
        """It is "ahead", "behind", "level" within a small share either way, or "too early"."""
        low, _, high = self.differences[self.measure]
        if low > 0 or high < 0:
            return "ahead" if low > 0 else "behind"
        small = _WORTH_TELLING * self._usual()
        return "level" if -small < low and high < small else "too early"

    def _usual(self) -> float:
        return abs(_mean(np.concatenate(self._arms[self.measure])))

    def more_users_needed(self) -> int | None:
        """Estimate how many it takes to tell the difference so far, or else a small one."""
        if self.verdict != "too early":
            return 0
        count = sum(self.users.values())
        for_interval = math.ceil(_LEAST_USERS / min(self.share, 1 - self.share))
        if not self._usual():
            return None if count >= for_interval else for_interval - count
        spread = np.concatenate(self._arms[self.measure]).std()
        to_tell = max(abs(self.differences[self.measure].estimate), _WORTH_TELLING * self._usual())
        needed = (_ERRORS_TO_TELL * spread / to_tell) ** 2 / (self.share * (1 - self.share))
        return max(math.ceil(max(needed, for_interval)) - count, 1)

    def summary(self) -> str:
        """Give the verdict in plain words."""
        low, estimate, high = self.differences[self.measure]
        unit = "in value" if self.measure == "value" else "likes"
        figures = f"{_signed(estimate)} {unit} for each user"
        if math.isfinite(low):
            figures += f" ({_signed(low)} to {_signed(high)})"
        if self.verdict in _RELATIONS:
            relation = _RELATIONS[self.verdict]
            return f"The model's lists are {relation} the popular one, with {figures}."
        too_early = "It is too early to tell"
        more = self.more_users_needed()
        if self._usual():
            waiting = f"About {more:,} more users are needed."
            return f"{too_early}: the model's lists have {figures} so far. {waiting}"
        waiting = "" if more is None else f" At least {more:,} more users are needed too."
        return f"{too_early}: no user has liked anything since their first list.{waiting}"

    def warnings(self) -> list[str]:
        """Say so if the arms' sizes are not what the share implies."""
        from scipy.special import bdtr, bdtrc  # slow to import

        count, held_out = sum(self.users.values()), self.users[HOLDOUT]
        tails = (bdtr(held_out, count, self.share), bdtrc(held_out - 1, count, self.share))
        if 2 * min(tails) >= _SIZES_BY_LUCK:
            return []
        return [
            f"The holdout has {held_out / count:.1%} of the users, where {self.share:.1%} were to "
            "be expected, so the arms may not be alike. Check whether one arm's requests are "
            "cached, filtered or erased more often."
        ]

    def as_json(self) -> dict[str, Any]:
        """Give it as plain values, with None for an open end."""
        intervals = {
            f"{name}_per_user": [end if math.isfinite(end) else None for end in difference]
            for name, difference in self.differences.items()
        }
        return {
            "verdict": self.verdict,
            "summary": self.summary(),
            "measure": self.measure,
            "share": self.share,
            "users": self.users,
            **intervals,
            "means": {name: self.means(name) for name in MEASURES},
            "more_users_needed": self.more_users_needed(),
            "warnings": self.warnings(),
        }
