"""Items like those of the user's last few visits, by who likes them and by their text."""

from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.scoring.live_term import POSITIVE, VectorTerm
from cdlkeras.scoring.taste import spreads
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits


class LatestLikes(VectorTerm):
    """Two more user vectors: the faded sums of V and of f_e over the user's likes.

    Each is whitened as u is, so that what all items have in common counts for little, and then
    scaled to give scores a spread of 1.
    """

    name = "latest likes"
    weights: ClassVar[dict[str, Weight]] = {"latest_factors": POSITIVE, "latest_codes": POSITIVE}

    fades = (0.3, 0.5)  # with each later visit: for V, and for the encoder's outputs

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the item vectors that each feature sums."""
        return self.context.items.array, self.context.codes.array

    def vectors(self, visits: Visits) -> np.ndarray:
        sums = self._whitened_sums(visits)
        return sums / spreads(sums, self.context.covariance)

    def shares(self, visits: Visits, targets: list[np.ndarray]) -> list[np.ndarray]:
        sizes = spreads(
            self._whitened_sums(visits), self.context.covariance
        )  # [features, users, 1]
        like_weights = np.array([visits.faded(fade) for fade in self.fades])  # [features, likes]
        by_user = []
        for user, user_targets in enumerate(targets):
            likes = slice(*visits.bounds[user : user + 2])
            whitened = user_targets @ self.context.inverse
            products = np.array([whitened @ side[visits.items[likes]].T for side in self.sides()])
            by_user.append(products * (like_weights[:, likes] / sizes[:, user])[:, None])
        return by_user

    def _whitened_sums(self, visits: Visits) -> np.ndarray:
        """Compute `[features, users, K]`."""
        sums_by_feature = []
        for fade, side in zip(self.fades, self.sides(), strict=True):
            like_weights = visits.faded(fade)
            counted = np.flatnonzero(like_weights)
            starts = np.searchsorted(counted, visits.bounds)
            entries = (like_weights[counted], visits.items[counted], starts)
            sums_by_feature.append(sp.csr_array(entries, (visits.users, len(side))) @ side)
        sums = np.array(sums_by_feature)
        return (sums.reshape(-1, sums.shape[2]) @ self.context.inverse).reshape(sums.shape)
