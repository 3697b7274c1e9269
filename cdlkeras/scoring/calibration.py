"""From U, V and the score's weights to two vectors whose inner product ranks.

    score = g(user) · (taste + ρ · recent taste) · (α(item) v + β(item) f_e) + bias(item)

docs/method.md explains each part, under "The calibration".
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import cached_blocks
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.scoring import lookalikes, newness, recent_taste
from cdlkeras.scoring.factorization import Factorization
from cdlkeras.scoring.live_term import Arrays
from cdlkeras.scoring.lookalikes import Lookalikes
from cdlkeras.scoring.taste import covariance_of, evenly, spreads
from cdlkeras.scoring.term import Column, ItemStatistics, Weights, plain_item_weights
from cdlkeras.scoring.terms import ItemFeatures

# The sizes of the samples that a calibration is worked out on.
_SAMPLE_USERS = 4096
_SAMPLE_USERS_FOR_NEW_ITEMS = 512
_SAMPLE_ITEMS = 16_384


@dataclass(frozen=True)
class Calibration:
    """Turns u and v into the vectors that rank.

    An item's bias needs no factor of its own. All users are moved to one level along the
    direction in which they differ least, and an item's place along it then adds the same to every
    user's score.

    Attributes:
        weights: The score's.
        covariance: Of V.
        spread: The standard deviation of a typical user's u·v, which is the unit of a bias.
        bias_direction: That direction, of unit length.
        newcomer: The item weights of an item that is added later.
        mean: How far users lay along the bias direction, on average.
        level: How far they all lie along it now.
        lookalikes: What an item without likes has in place of an offset.
    """

    weights: Weights
    covariance: np.ndarray
    spread: float
    bias_direction: np.ndarray
    newcomer: np.ndarray
    mean: float = 0.0
    level: float = 1.0
    lookalikes: Lookalikes = field(default_factory=Lookalikes.none)

    @classmethod
    def neutral(cls, weights: Weights, factors: int) -> "Calibration":
        """Make one of the right shapes, before U and V are known."""
        identity = np.eye(factors, dtype=np.float32)
        newcomer = plain_item_weights(np.ones(1))[0]
        return cls(weights, identity, spread=1.0, bias_direction=identity[-1], newcomer=newcomer)

    def gains(self, users: np.ndarray, recent: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Compute what each user's vector and recent taste are multiplied by, `[users, 1]`."""
        user_spreads = spreads(users, self.covariance)
        wanted_spreads = self.spread * (user_spreads / self.spread) ** self.weights["contrast"]
        gain = wanted_spreads / user_spreads
        if recent is None:
            return gain, np.zeros_like(gain)
        return gain, self.weights["recency"] * wanted_spreads / spreads(recent, self.covariance)

    def tastes(self, users: np.ndarray, recent: np.ndarray | None) -> np.ndarray:
        """Compute g(user) · (taste + ρ · recent taste), `[users, K]`."""
        gain, recent_gain = self.gains(users, recent)
        if recent is None:
            return gain * users
        return gain * users + recent_gain * recent

    def users(
        self, users: np.ndarray, recent: np.ndarray | None, added: np.ndarray | float = 0
    ) -> np.ndarray:
        """Compute the users' vectors that rank. The live terms give `added`, in a bias's units."""
        tastes = self.tastes(users, recent) + self.spread * added
        shift = self.level - tastes @ self.bias_direction
        return tastes + shift[..., None] * self.bias_direction

    def items(
        self, items: np.ndarray, codes: np.ndarray, weights: np.ndarray, is_liked: np.ndarray
    ) -> np.ndarray:
        """Compute the items' vectors that rank, from V, f_e and their item weights."""
        mixed = mixture(self.lookalikes.placed(items, codes, is_liked), codes, weights)
        along = mixed @ self.bias_direction
        # What the direction used to add to an average user's score joins the bias.
        bias = self.spread * weights[:, Column.BIAS] + self.mean * along
        shift = bias / self.level - along
        for block in cached_blocks(*mixed.shape):
            mixed[block] += shift[block, None] * self.bias_direction
        return mixed

    def without_bias(self, items: np.ndarray) -> np.ndarray:
        """Take the bias back out of some items' vectors that rank."""
        unbiased = np.empty_like(items)
        for block in cached_blocks(*items.shape):
            along = items[block] @ self.bias_direction
            unbiased[block] = items[block] - along[:, None] * self.bias_direction
        return unbiased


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


def uncalibrated(items: ItemStatistics, saved: Arrays | None = None) -> Scoring:
    """Make the score that is plain u·v."""
    item_weights = plain_item_weights(items.new | items.maybe_new)
    return Scoring(items.clock, item_weights, None, saved or {}, items.popularity)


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
    """Work out the score from `data`'s U and V and the learned weights, if there are any."""
    statistics = features.items
    if not weights:
        return uncalibrated(statistics, saved)

    user_rows = _sample_of_users(data)
    users = factors.users[user_rows]
    recent = None
    if weights["recency"] and len(statistics.clock):
        history = History.of_likes(data, user_rows)
        inverse = np.linalg.inv(factors.precision)
        recent = recent_taste.vectors(history, statistics.clock, factors.items, inverse)

    covariance = covariance_of(factors.items, statistics.liked, _SAMPLE_ITEMS)
    spread = float(np.exp(np.log(spreads(users, covariance)).mean()))
    neutral = Calibration.neutral(weights, factors.items.shape[1])
    calibration = replace(neutral, covariance=covariance, spread=spread)
    tastes = calibration.tastes(users, recent)

    item_weights = features.item_weights(weights)
    judges = evenly(np.arange(len(user_rows)), _SAMPLE_USERS_FOR_NEW_ITEMS)
    regression = lookalikes.Regression(
        factors.items, factors.codes, factors.log_counts, weights.get(lookalikes.WEIGHT, 0)
    )
    newcomer = _weigh_new_items(
        item_weights,
        weights,
        factors,
        statistics,
        regression,
        tastes=tastes[judges] / spread,
        likes=data.likes[user_rows[judges]],
    )

    direction = _least_telling_direction(tastes)
    typical_length = float(np.sqrt(np.square(tastes).sum(axis=1).mean()))
    calibration = replace(
        calibration,
        bias_direction=direction,
        newcomer=newcomer,
        mean=float(np.mean(tastes @ direction)),
        level=max(typical_length, 1e-6),
        lookalikes=regression.lookalikes,
    )
    return Scoring(statistics.clock, item_weights, calibration, saved, statistics.popularity)


def _sample_of_users(data: Dataset) -> np.ndarray:
    """Choose rows among the users who have a like; or among all, if none has."""
    has_likes = np.diff(data.likes.indptr) > 0
    rows = np.flatnonzero(has_likes) if has_likes.any() else np.arange(len(has_likes))
    return evenly(rows, _SAMPLE_USERS)


def _weigh_new_items(
    item_weights: np.ndarray,
    weights: Weights,
    factors: Factorization,
    statistics: ItemStatistics,
    regression: lookalikes.Regression,
    tastes: np.ndarray,
    likes: sp.csr_array,
) -> np.ndarray:
    """Let new items compete as an average item with their content would.

    It scores known items for some users twice: as they are, and as if they were new. The slope
    and bias that make the two alike go into the new items' rows of `item_weights`.

    Returns:
        The item weights of an item that is added later.
    """
    is_new = statistics.new
    known = evenly(np.flatnonzero(~is_new), _SAMPLE_ITEMS)
    codes = factors.codes[known]
    scores_now = tastes @ mixture(factors.items[known], codes, item_weights[known]).T
    scores_now += item_weights[known, Column.BIAS]
    scores_if_new = tastes @ regression.as_if_new(known).T

    newness_was_learned = bool(weights[newness.KNOWN])
    if newness_was_learned:
        slope = weights["unliked_code"]
        neighbours_lift = 0.0
    else:
        slope = newness.fair_slope(scores_now, scores_if_new)
        neighbours_lift = weights.get(newness.LIFT, 0)
    scores_if_new *= slope
    sampled_share = len(known) / len(factors.items)
    fair_bias = newness.fair_bias(
        scores_now,
        scores_if_new,
        likes[:, known],
        sampled_share,
        with_past_likes=not newness_was_learned,
    )
    fair_bias += neighbours_lift

    if not len(statistics.clock):
        # Any item without a like may be new, and it has no neighbours either.
        item_weights[~statistics.liked, Column.BIAS] += neighbours_lift
    item_weights[is_new, Column.FACTORS] = slope
    if newness_was_learned:
        item_weights[is_new, Column.BIAS] = np.maximum(item_weights[is_new, Column.BIAS], fair_bias)
        later_bias = max(fair_bias, weights["unliked"] + weights["new"] + weights["youth"])
    else:
        item_weights[is_new, Column.BIAS] = fair_bias
        later_bias = fair_bias
    return np.array([slope, 0, later_bias, 1], np.float32)


def _least_telling_direction(tastes: np.ndarray) -> np.ndarray:
    """Find the direction in which users differ least, with a sign that does not vary by chance."""
    centred = (tastes - tastes.mean(axis=0)).astype(np.float64)
    _, directions = np.linalg.eigh(centred.T @ centred)
    direction = directions[:, 0]
    sign = np.sign(direction[np.argmax(np.abs(direction))])
    return (direction * sign).astype(np.float32)
