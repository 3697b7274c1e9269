"""From U, V and the score's weights to vectors whose inner product ranks: see docs/model.md."""

from dataclasses import dataclass, field, replace

import numpy as np

from cdlkeras.data.blocks import cached_blocks
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.scoring import newness, recent_taste
from cdlkeras.scoring.factorization import Factorization
from cdlkeras.scoring.live_term import Arrays
from cdlkeras.scoring.taste import covariance_of, evenly, spreads
from cdlkeras.scoring.term import Column, ItemStatistics, Weights, plain_item_weights
from cdlkeras.scoring.terms import ItemFeatures

_USERS, _FAIR_USERS, _ITEMS = 4096, 512, 16_384  # samples


@dataclass(frozen=True)
class Calibration:
    """An item's bias travels along the direction in which users differ least, so no vector grows.

    Attributes:
        weights: The score's.
        covariance: Of V.
        spread: The standard deviation of a typical user's u·v, which is the unit of a bias.
        bias_direction: Of unit length.
        newcomer: The item weights of one that is added later.
        mean: How far users lay along the bias direction, on average.
        level: How far they all lie along it now.
    """

    weights: Weights
    covariance: np.ndarray
    spread: float
    bias_direction: np.ndarray
    newcomer: np.ndarray
    mean: float = 0.0
    level: float = 1.0

    @classmethod
    def neutral(cls, weights: Weights, factors: int) -> "Calibration":
        """One of the right shapes, before U and V are known."""
        identity = np.eye(factors, dtype=np.float32)
        return cls(weights, identity, 1.0, identity[-1], plain_item_weights(np.ones(1))[0])

    def gains(self, users: np.ndarray, recent: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """What each user's vector, and that of their recent likes, are multiplied by."""
        own = spreads(users, self.covariance)
        size = self.spread * (own / self.spread) ** self.weights["contrast"]
        if recent is None:
            return size / own, 0 * own
        return size / own, self.weights["recency"] * size / spreads(recent, self.covariance)

    def tastes(self, users: np.ndarray, recent: np.ndarray | None) -> np.ndarray:
        gain, recent_gain = self.gains(users, recent)
        return gain * users if recent is None else gain * users + recent_gain * recent

    def without_bias(self, items: np.ndarray) -> np.ndarray:
        unbiased = np.empty_like(items)
        for block in cached_blocks(*items.shape):
            along = items[block] @ self.bias_direction
            unbiased[block] = items[block] - along[:, None] * self.bias_direction
        return unbiased

    def users(
        self, users: np.ndarray, recent: np.ndarray | None, added: np.ndarray | float = 0
    ) -> np.ndarray:
        """`added` is what the live terms add, in the units of a bias."""
        tastes = self.tastes(users, recent) + self.spread * added
        return tastes + (self.level - tastes @ self.bias_direction)[..., None] * self.bias_direction

    def items(self, items: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mixed = mixture(items, codes, weights)
        along = mixed @ self.bias_direction
        bias = self.spread * weights[:, Column.BIAS] + self.mean * along
        shift = bias / self.level - along
        for block in cached_blocks(*mixed.shape):
            mixed[block] += shift[block, None] * self.bias_direction
        return mixed


@dataclass(frozen=True)
class Scoring:
    """All that turns U and V into scores.

    Attributes:
        clock: See `data.clock`. Empty without useful times.
        item_weights: `[items, 4]`, by `Column`.
        calibration: None if a score is u·v.
        saved: The live terms' arrays.
        popularity: Each item's recent likes, for the fallback. Empty if they are yet to be counted.
    """

    clock: np.ndarray
    item_weights: np.ndarray
    calibration: Calibration | None
    saved: Arrays = field(default_factory=dict)
    popularity: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def before_calibration(cls, weights: Weights, clock: np.ndarray, saved: Arrays) -> "Scoring":
        """Hold the parts that do not depend on U and V, until `calibrated` adds the rest."""
        calibration = Calibration.neutral(weights, factors=1) if weights else None
        return cls(clock, plain_item_weights(np.zeros(0)), calibration, saved)

    @property
    def weights(self) -> Weights:
        """The score's weights. There are none if a score is u·v."""
        return self.calibration.weights if self.calibration else {}


def uncalibrated(items: ItemStatistics) -> Scoring:
    """Make the score that is plain u·v."""
    item_weights = plain_item_weights(items.new | items.maybe_new)
    return Scoring(items.clock, item_weights, None, {}, items.popularity)


def mixture(
    items: np.ndarray, codes: np.ndarray, weights: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Compute α v + β f_e for each item, `[items, K]`, in `out` if that is given."""
    mixed = np.empty(items.shape, np.result_type(items, weights)) if out is None else out
    for block in cached_blocks(*items.shape):
        mixed[block] = weights[block, Column.FACTORS, None] * items[block]
        mixed[block] += weights[block, Column.CODE, None] * codes[block]
    return mixed


def calibrated(
    weights: Weights, data: Dataset, factors: Factorization, features: ItemFeatures, saved: Arrays
) -> Scoring:
    """What follows from `data`'s U and V and the learned weights, of which there may be none."""
    clock, new = features.items.clock, features.items.new
    if not weights:
        return uncalibrated(features.items)
    solved = np.diff(data.likes.indptr) > 0
    solved |= not solved.any()
    rows, items = evenly(np.flatnonzero(solved), _USERS), factors.items
    users, recent = factors.users[rows], None
    if weights["recency"] and len(clock):
        inverse = np.linalg.inv(factors.precision)
        recent = recent_taste.vectors(History.of_likes(data, rows), clock, items, inverse)
    covariance = covariance_of(items, features.items.liked, _ITEMS)
    spread = float(np.exp(np.log(spreads(users, covariance)).mean()))
    found = replace(
        Calibration.neutral(weights, items.shape[1]), covariance=covariance, spread=spread
    )
    tastes = found.tastes(users, recent)

    item_weights = features.item_weights(weights)
    few, known = evenly(np.arange(len(rows)), _FAIR_USERS), evenly(np.flatnonzero(~new), _ITEMS)
    logits, codes = tastes[few] / spread, factors.codes[known]
    now = logits @ mixture(items[known], codes, item_weights[known]).T
    now += item_weights[known, Column.BIAS]
    as_new, learned = logits @ codes.T, bool(weights[newness.KNOWN])
    slope = weights["unliked_code"] if learned else newness.fair_slope(now, as_new)
    as_new *= slope
    fair = newness.fair_bias(now, as_new, data.likes[rows[few]][:, known], len(known) / len(items))
    fair += (lift := 0 if learned else weights.get(newness.LIFT, 0))
    if not len(clock):  # any item without a like may be new, and it has no neighbours either
        item_weights[~features.items.liked, Column.BIAS] += lift
    bias = max(fair, weights["unliked"] + weights["new"] + weights["youth"]) if learned else fair
    own = np.maximum(item_weights[new, Column.BIAS], fair) if learned else fair
    item_weights[new, Column.FACTORS], item_weights[new, Column.BIAS] = slope, own

    direction = _least_telling_direction(tastes)
    found = replace(
        found,
        bias_direction=direction,
        newcomer=np.array([slope, 0, bias, 1], np.float32),
        mean=float(np.mean(tastes @ direction)),
        level=max(float(np.sqrt(np.square(tastes).sum(axis=1).mean())), 1e-6),
    )
    return Scoring(clock, item_weights, found, saved, features.items.popularity)


def _least_telling_direction(tastes: np.ndarray) -> np.ndarray:
    centred = (tastes - tastes.mean(axis=0)).astype(np.float64)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    return (direction * np.sign(direction[np.argmax(np.abs(direction))])).astype(np.float32)
