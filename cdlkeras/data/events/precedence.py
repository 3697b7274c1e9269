"""Which events count, so that a weak one does not overrule a strong one.

A like, a dislike, an undo and a purchase are firm, and the latest of them decides. A refund takes
back one firm like, and is a dislike only if that leaves none. Weak events decide only where nothing
firm has. Among them a skip takes back one play in the same way.
"""

import numpy as np

from cdlkeras.data.facts import Facts, Force, Kind, starts_run

_OPEN, _LIKED, _BARRED = range(3)  # what the firm events have made of a pair so far


def overruled(facts: Facts) -> np.ndarray:
    """Mark those of some sorted facts that do not count."""
    if not facts.forces.any():
        return np.zeros(len(facts.keys), bool)
    return _Moments(facts).overruled()


def counted(facts: Facts) -> Facts:
    """Keep those of some sorted facts that count. Each can then be taken at its word."""
    if not facts.forces.any():
        return facts
    moments = _Moments(facts)
    # The total of a day's views must not replace the weight of a purchase.
    is_lesser = (facts.forces == Force.WEAK) & (facts.kinds == Kind.TOTAL) & moments.is_in(_LIKED)
    kinds = np.where(is_lesser, np.int8(Kind.LIKE), facts.kinds)
    return facts._replace(kinds=kinds).take(~moments.overruled())


class _Moments:
    """Follows each pair from moment to moment. Within one, the likes come first."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        is_first = starts_run(facts.keys, facts.times)
        self._starts = np.flatnonzero(is_first)
        self._moment_of_fact = np.cumsum(is_first) - 1
        starts_pair = starts_run(facts.keys[self._starts])

        self._is_like = facts.kinds < Kind.UNDO
        is_dislike = facts.kinds == Kind.DISLIKE
        firm_likes = self._votes(self._is_like, Force.FIRM)
        refunds = self._votes(is_dislike, Force.REFUND)
        dislikes = self._votes(is_dislike, Force.FIRM) > 0
        undos = self._votes(facts.kinds == Kind.UNDO, Force.FIRM) > 0
        self._firm_left = _balances(firm_likes - refunds, starts_pair | _after(dislikes | undos))

        is_barred = dislikes | ((refunds > 0) & (self._firm_left == 0))
        is_firm = is_barred | undos | (firm_likes > 0)
        verdicts = np.select([is_barred, undos | ~is_firm], [_BARRED, _OPEN], _LIKED)
        deciding = np.where(is_firm | starts_pair, np.arange(len(verdicts)), 0)
        self._verdicts = verdicts[np.maximum.accumulate(deciding)]

        weak_steps = self._votes(self._is_like, Force.WEAK) - self._votes(is_dislike, Force.WEAK)
        self._weak_left = _balances(weak_steps, starts_pair | _after(is_firm))

    def _votes(self, is_of_kind: np.ndarray, force: Force) -> np.ndarray:
        """Count such events at each moment. An event and a table's row of it are one."""
        votes = self._facts.votes * (is_of_kind & (self._facts.forces == force))
        return np.maximum.reduceat(votes, self._starts).astype(np.int64)

    def is_in(self, verdict: int) -> np.ndarray:
        """Mark the facts after whose moment the firm events give this verdict."""
        return (self._verdicts == verdict)[self._moment_of_fact]

    def overruled(self) -> np.ndarray:
        forces = self._facts.forces
        leaves_firm_like = (self._firm_left > 0)[self._moment_of_fact]
        leaves_weak_like = (self._weak_left > 0)[self._moment_of_fact]
        is_idle = np.where(
            self._is_like, self.is_in(_BARRED), leaves_weak_like | ~self.is_in(_OPEN)
        )
        return ((forces == Force.WEAK) & is_idle) | ((forces == Force.REFUND) & leaves_firm_like)


def _after(is_marked: np.ndarray) -> np.ndarray:
    return np.append(False, is_marked[:-1])


def _balances(steps: np.ndarray, starts_anew: np.ndarray) -> np.ndarray:
    """Sum steps in turn, never going below 0, and starting again from 0 where that is marked."""
    # Each stretch is lowered beneath all before it, so that its start is a new lowest point.
    sums = np.cumsum(steps) - np.cumsum(starts_anew) * (np.abs(steps).sum() + 1)
    return sums - np.minimum.accumulate(np.minimum(sums, sums - steps))
