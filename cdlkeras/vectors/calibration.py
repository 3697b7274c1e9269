"""From U, V and the learned weights to two vectors whose inner product is the base score.

    base = g(user) u · (α(item) v + β(item) f_e) + bias(item)

docs/method.md explains each part, under "The base score".
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import cached_blocks, evenly
from cdlkeras.vectors import lookalikes, new_items
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics, ItemWeight, Weights, plain_item_weights
from cdlkeras.vectors.lookalikes import Lookalikes
from cdlkeras.vectors.spreads import covariance_of, spreads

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
        weights: All of the ranker's.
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

    def sizes(self, own_spreads: np.ndarray) -> np.ndarray:
        """From the `spreads` of users' u·v, how widely their scores are to spread beside most."""
        return (own_spreads / self.spread) ** self.weights["contrast"]

    def gains(self, own_spreads: np.ndarray) -> np.ndarray:
        """From the same, g(user), which puts u·v in the unit of a bias."""
        return self.sizes(own_spreads) / own_spreads

    def users(self, tastes: np.ndarray, with_bias: np.ndarray) -> np.ndarray:
        """Make the users' vectors that rank from such as g(user) u. Some may go without biases."""
        scaled = self.spread * tastes
        shift = np.float32(self.level) * with_bias - scaled @ self.bias_direction
        return scaled + shift[:, None] * self.bias_direction

    def items(
        self, items: np.ndarray, codes: np.ndarray, weights: np.ndarray, is_liked: np.ndarray
    ) -> np.ndarray:
        """Compute the items' vectors that rank, from V, f_e and their item weights."""
        mixed = mixture(self.lookalikes.placed(items, codes, is_liked), codes, weights)
        along = mixed @ self.bias_direction
        # What the direction used to add to an average user's score joins the bias.
        bias = self.spread * weights[:, ItemWeight.BIAS] + self.mean * along
        shift = bias / self.level - along
        for block in cached_blocks(*mixed.shape):
            mixed[block] += shift[block, None] * self.bias_direction
        return mixed

    def biases(self, items: np.ndarray) -> np.ndarray:
        """Read the bias that some items' vectors that rank hold."""
        return items @ self.bias_direction * np.float32(self.level / self.spread)

    def without_bias(self, vectors: np.ndarray) -> np.ndarray:
        """Take the bias direction out of some users' or items' vectors."""
        unbiased = np.empty_like(vectors)
        for block in cached_blocks(*vectors.shape):
            along = vectors[block] @ self.bias_direction
            unbiased[block] = vectors[block] - along[:, None] * self.bias_direction
        return unbiased


def mixture(
    items: np.ndarray, codes: np.ndarray, weights: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Compute α v + β f_e for each item, `[items, K]`, in `out` if that is given."""
    mixed = np.empty(items.shape, np.result_type(items, weights)) if out is None else out
    for block in cached_blocks(*items.shape):
        mixed[block] = weights[block, ItemWeight.FACTORS, None] * items[block]
        mixed[block] += weights[block, ItemWeight.CODE, None] * codes[block]
    return mixed


def calibrated(
    weights: Weights, likes: sp.csr_array, factors: Factorization, statistics: ItemStatistics
) -> tuple[Calibration, np.ndarray]:
    """Work out the calibration and the item weights, for U and V that were solved on `likes`."""
    user_rows = _sample_of_users(likes)
    users = factors.users[user_rows]
    covariance = covariance_of(factors.items, statistics.liked, _SAMPLE_ITEMS)
    own_spreads = spreads(users, covariance)
    spread = float(np.exp(np.log(own_spreads).mean()))
    neutral = Calibration.neutral(weights, factors.items.shape[1])
    calibration = replace(neutral, covariance=covariance, spread=spread)
    tastes = calibration.gains(own_spreads) * users

    item_weights = statistics.item_weights(weights)
    regression = lookalikes.Regression(
        factors.items, factors.codes, factors.log_counts, weights.get(lookalikes.WEIGHT, 0)
    )
    judges = evenly(np.arange(len(user_rows)), _SAMPLE_USERS_FOR_NEW_ITEMS)
    known = evenly(np.flatnonzero(~statistics.new), _SAMPLE_ITEMS)
    mixed = mixture(factors.items[known], factors.codes[known], item_weights[known])
    sample = new_items.Sample(
        scores_now=tastes[judges] @ mixed.T + item_weights[known, ItemWeight.BIAS],
        scores_if_new=tastes[judges] @ regression.as_if_new(known).T,
        seen=likes[user_rows[judges]][:, known],
        share=len(known) / len(factors.items),
    )
    newcomer = new_items.weigh(item_weights, weights, statistics, sample)

    direction = _least_telling_direction(tastes)
    typical_length = spread * float(np.sqrt(np.square(tastes).sum(axis=1).mean()))
    calibration = replace(
        calibration,
        bias_direction=direction,
        newcomer=newcomer,
        mean=spread * float(np.mean(tastes @ direction)),
        level=max(typical_length, 1e-6),
        lookalikes=regression.lookalikes,
    )
    return calibration, item_weights


def _sample_of_users(likes: sp.csr_array) -> np.ndarray:
    """Choose rows among the users who have a like; or among all, if none has."""
    has_likes = np.diff(likes.indptr) > 0
    rows = np.flatnonzero(has_likes) if has_likes.any() else np.arange(len(has_likes))
    return evenly(rows, _SAMPLE_USERS)


def _least_telling_direction(tastes: np.ndarray) -> np.ndarray:
    """Find the direction in which users differ least, with a sign that does not vary by chance."""
    centred = (tastes - tastes.mean(axis=0)).astype(np.float64)
    _, directions = np.linalg.eigh(centred.T @ centred)
    direction = directions[:, 0]
    sign = np.sign(direction[np.argmax(np.abs(direction))])
    return (direction * sign).astype(np.float32)
