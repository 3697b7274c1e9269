"""From U and V to the vectors that rank, whose inner product is the score: see docs/model.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import clock as clocks
from cdlkeras.data.splits import pair_rows
from cdlkeras.storage.layout import Arrays, plain_standing

# An item's standing is a row of these: its weights for v and for f_e, its bias, and 1 if it is new.
ON_FACTORS, ON_CODE, BIAS, IS_NEW = range(4)
PLAIN_NEWCOMER = plain_standing(np.ones(1))[0]
TASTE_HALF_LIFE = 0.05  # in places of the clock. Saved models depend on it.


class Scales(NamedTuple):
    spread: float  # the standard deviation of a typical user's u·v
    contrast: float  # 0 gives every user's scores that spread, and 1 leaves them their own
    recency: float  # the weight of a user's latest likes beside all of them
    mean: float  # how far users lay along the spare direction, on average
    level: float  # how far they all lie along it now


@dataclass(frozen=True)
class Calibration:
    """The bias travels along `spare`, in which users differ least, so no vector grows longer."""

    covariance: np.ndarray  # of V
    spare: np.ndarray
    scales: Scales

    @classmethod
    def of(cls, latent: Arrays) -> "Calibration | None":
        if not len(latent.get("spare", ())):
            return None
        return cls(latent["covariance"], latent["spare"], Scales(*latent["scales"].tolist()))

    def gains(self, users: np.ndarray, recent: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """What each user's vector, and that of their recent likes, are multiplied by."""
        own, scales = spreads(users, self.covariance), self.scales
        size = scales.spread * (own / scales.spread) ** scales.contrast
        if recent is None:
            return size / own, 0 * own
        return size / own, scales.recency * size / spreads(recent, self.covariance)

    def tastes(self, users: np.ndarray, recent: np.ndarray | None) -> np.ndarray:
        gain, recent_gain = self.gains(users, recent)
        return gain * users if recent is None else gain * users + recent_gain * recent

    def users(self, users: np.ndarray, recent: np.ndarray | None) -> np.ndarray:
        tastes = self.tastes(users, recent)
        return tastes + (self.scales.level - tastes @ self.spare)[..., None] * self.spare

    def items(self, items: np.ndarray, codes: np.ndarray, standing: np.ndarray) -> np.ndarray:
        mixed = mixture(items, codes, standing)
        along = mixed @ self.spare
        bias = self.scales.spread * standing[..., BIAS] + self.scales.mean * along
        mixed += (bias / self.scales.level - along)[..., None] * self.spare
        return mixed


def spreads(users: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard deviation of each user's u·v, `[users, 1]`."""
    variances = np.sum(users @ covariance * users, axis=-1, keepdims=True)
    return np.sqrt(np.maximum(variances, np.float32(1e-20)))


def mixture(items: np.ndarray, codes: np.ndarray, standing: np.ndarray) -> np.ndarray:
    mixed = standing[..., ON_FACTORS, None] * items
    mixed += standing[..., ON_CODE, None] * codes
    return mixed


def recent_likes(likes: sp.csr_array, times: np.ndarray, clock: np.ndarray) -> sp.csr_array:
    """Each like's weight, faded by how long before its user's latest one it came."""
    owners, places = pair_rows(likes), clocks.places(clock, times)
    latest = np.zeros(likes.shape[0])
    np.maximum.at(latest, owners, places * (likes.data > 0))
    weights = likes.data * clocks.decayed(latest[owners] - places, TASTE_HALF_LIFE)
    return sp.csr_array((weights.astype(np.float32), likes.indices, likes.indptr), likes.shape)


def recent_tastes(recent: sp.csr_array, items: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Users' vectors from their `recent_likes` alone. `inverse` is that of the precision."""
    return (recent @ items @ inverse).astype(np.float32)
