"""Items like those of the user's last few visits, by who likes them and by their text."""

from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cdlkeras.scoring.live_term import POSITIVE, VectorTerm
from cdlkeras.scoring.taste import spreads
from cdlkeras.scoring.term import Weight
from cdlkeras.scoring.visits import Visits


class LatestLikes(VectorTerm):
    name = "latest likes"
    weights: ClassVar[dict[str, Weight]] = {"latest_factors": POSITIVE, "latest_codes": POSITIVE}

    fades = (0.3, 0.5)  # a visit: for V, and for the encoder's outputs

    def vectors(self, visits: Visits) -> np.ndarray:
        sums = self._sums(visits)
        return sums / spreads(sums, self.context.covariance)

    def parts(self, visits: Visits) -> np.ndarray:
        context, sizes = self.context, spreads(self._sums(visits), self.context.covariance)
        parts = np.zeros((len(self.fades), len(visits.items), len(context.inverse)), np.float32)
        for own, size, (used, faded) in zip(parts, sizes, self._faded(visits), strict=True):
            own[used] = faded @ context.inverse / size[visits.owners[used]]
        return parts

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self.context.items.array, self.context.codes.array

    def _faded(self, visits: Visits) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each feature, the likes that count, and their items' weighted vectors."""
        found = []
        for fade, side in zip(self.fades, self.sides(), strict=True):
            used = np.flatnonzero(weights := visits.faded(fade))
            found.append((used, weights[used, None] * side[visits.items[used]]))
        return found

    def _sums(self, visits: Visits) -> np.ndarray:
        found = []
        for fade, side in zip(self.fades, self.sides(), strict=True):
            used = np.flatnonzero(weights := visits.faded(fade))
            parts = weights[used], visits.items[used], np.searchsorted(used, visits.bounds)
            found.append(sp.csr_array(parts, (visits.users, len(side))) @ side)
        sums = np.array(found)
        # Whitened, as u is, so that what all items have in common counts for little.
        return (sums.reshape(-1, sums.shape[2]) @ self.context.inverse).reshape(sums.shape)
