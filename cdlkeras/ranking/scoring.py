"""All that a fit leaves beside U and V, with which they become scores."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.features import buying_again, carts, recent_taste, registry, trend
from cdlkeras.features.source import Arrays, Source, TrainingLog
from cdlkeras.ranking.ranker import WEIGHT_NAMES, Ranker
from cdlkeras.vectors import calibration, item_features, lookalikes, new_items
from cdlkeras.vectors.calibration import Calibration
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics, Weights, plain_item_weights

ORDERS_PRIOR = buying_again.PRIOR | carts.PRIOR
# The weights where nothing could be learned.
PRIOR = item_features.PRIOR | ORDERS_PRIOR | {trend.SUDDEN_HIT.name: 1.0}
_MEASURED = (new_items.KNOWN, lookalikes.WEIGHT, recent_taste.VISIT_GAP)
# Every number that a first fit may find.
ALL_NAMES = [*item_features.PRIOR, *_MEASURED, *chain.from_iterable(WEIGHT_NAMES)]


@dataclass(frozen=True)
class Scoring:
    """The weights, and what the features read.

    Attributes:
        clock: See `data.clock`. Empty without useful times.
        item_weights: `[items, 4]`, by `ItemWeight`.
        calibration: None if a score is u·v.
        saved: The arrays of the features' sources.
        popularity: Each item's recent likes. Empty if they are yet to be counted.
    """

    clock: np.ndarray
    item_weights: np.ndarray
    calibration: Calibration | None
    saved: Arrays = field(default_factory=dict)
    popularity: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def before_calibration(cls, weights: Weights, data: Dataset) -> "Scoring":
        """Fit the parts that do not depend on U and V. `calibrated` adds the rest."""
        log = TrainingLog(data, clock_for(data))
        saved = registry.fitted(Ranker(weights).sources(), log)
        neutral = Calibration.neutral(weights, factors=1) if weights else None
        return cls(log.clock, plain_item_weights(np.zeros(0)), neutral, saved)

    def calibrated(
        self, likes: sp.csr_array, factors: Factorization, statistics: ItemStatistics
    ) -> "Scoring":
        """Complete it for U and V, which were solved on these likes."""
        if self.weights:
            found, item_weights = calibration.calibrated(self.weights, likes, factors, statistics)
        else:
            found, item_weights = None, plain_item_weights(statistics.new | statistics.maybe_new)
        return Scoring(self.clock, item_weights, found, self.saved, statistics.popularity)

    @property
    def weights(self) -> Weights:
        """What was learned. There is nothing if a score is u·v."""
        return self.calibration.weights if self.calibration else {}

    def ranker(self) -> Ranker:
        """Make the ranker with those weights."""
        return Ranker(self.weights or carts.PLAIN_PRIOR)

    def sources(self) -> list[Source]:
        """Start what its features read, as that was at the fit."""
        return [kind.opened(self.saved, self.clock) for kind in self.ranker().sources()]
