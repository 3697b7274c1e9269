"""The items' vectors, held so that a change costs only the rows that it touches."""

from functools import cached_property
from typing import Any

import numpy as np

from cdlkeras.data.rows import Rows
from cdlkeras.vectors.calibration import Calibration
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.fold_in import FoldIn
from cdlkeras.vectors.item_features import ItemWeight, plain_item_weights
from cdlkeras.vectors.spreads import covariance_of

_MOST_BY_COLUMNS = 200_000
_MOST_FLOATS_WHITENED = 1 << 23


class ItemVectors:
    """An attribute that is `Rows` has a row for each item.

    Attributes:
        factors: V.
        codes: The encoder's output.
        ranked: The vectors that rank: V and the codes, mixed by the calibration.
        calibration: None if a score is u·v.
        weights: What the calibration needs of each item.
        log_counts: log(1 + likes) at the last sweep, which `lift` times adds to V's last factor.
        swept: How many items the last sweep solved. They are the first.
        fold_in: Solves a user against V.
    """

    def __init__(
        self,
        factorization: Factorization,
        a: float,
        calibration: Calibration | None,
        weights: np.ndarray,
        ranked: np.ndarray | None = None,
    ) -> None:
        self.factors = Rows(factorization.items)
        self.codes = Rows(factorization.codes)
        self.calibration = calibration
        self.weights = Rows(weights)
        self.log_counts = Rows(factorization.log_counts)
        self.lift = factorization.lift
        self.swept = factorization.solved_items
        self.fold_in = FoldIn(factorization.precision, a, factorization.b)
        if not calibration:
            self.ranked = self.factors
        elif ranked is not None:
            self.ranked = Rows(ranked)
        elif len(self) < _MOST_BY_COLUMNS:
            # A few queries multiply faster by columns. An index, which more items get, reads rows.
            self.ranked = Rows(np.asfortranarray(self.ranking(slice(None))))
        else:
            self.ranked = Rows(self.ranking(slice(None)))

    def __len__(self) -> int:
        return len(self.factors.array)

    @property
    def width(self) -> int:
        """K, the number of factors."""
        return self.factors.array.shape[1]

    @property
    def is_new(self) -> np.ndarray:
        """A mask of the items that compete as new ones."""
        return self.weights.array[:, ItemWeight.IS_NEW] > 0

    def ranking(self, rows: Any, deviation: np.ndarray | None = None) -> np.ndarray:
        """Compute some vectors that rank, perhaps with a posterior draw's deviation from V."""
        factors = self.factors.array[rows]
        if deviation is not None:
            factors = factors + deviation
        if self.calibration is None:
            return factors
        was_liked = self.log_counts.array[rows] > 0
        weights = self.weights.array[rows]
        return self.calibration.items(factors, self.codes.array[rows], weights, was_liked)

    @cached_property
    def biases(self) -> Rows:
        """The bias that each vector that ranks holds."""
        return Rows(self._biases_at(slice(None)))

    def _biases_at(self, rows: Any) -> np.ndarray:
        assert self.calibration is not None
        return self.calibration.biases(self.ranked.array[rows])

    @cached_property
    def score_covariance(self) -> np.ndarray:
        """That of the trained items' vectors that rank, which tells how widely scores spread."""
        return covariance_of(self.ranked.array, np.arange(len(self)) < max(self.swept, 1))

    def likeness(self, rows: Any) -> np.ndarray:
        """Return V without its lift, since being popular is no likeness."""
        vectors = self.factors.array[rows]
        if self.lift:
            vectors = vectors.copy()
            vectors[..., -1] -= self.lift * self.log_counts.array[rows]
        return vectors

    @cached_property
    def lengths(self) -> Rows:
        """The length of each item's `likeness`."""
        return Rows(np.linalg.norm(self.likeness(slice(None)), axis=1))

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return some of V times the inverse of the users' precision. A small V keeps it all."""
        if self.factors.array.size > _MOST_FLOATS_WHITENED:
            return self.factors.array[rows] @ self.fold_in.rough_inverse
        return self._all_whitened.array[rows]

    @cached_property
    def _all_whitened(self) -> Rows:
        return Rows(self.factors.array @ self.fold_in.rough_inverse)

    def put(self, rows: np.ndarray, codes: np.ndarray, old_codes: np.ndarray) -> None:
        """Give items new codes. Rows past the end are added, and the others had `old_codes`."""
        is_known = rows < len(self)
        newcomer = self.calibration.newcomer if self.calibration else plain_item_weights(np.ones(1))
        self.weights.put(rows[~is_known], newcomer)
        self.log_counts.put(rows[~is_known], 0)

        # A known item keeps the offset that its likes gave it.
        factors = codes.copy()
        factors[is_known] += self.factors.array[rows[is_known]] - old_codes
        self.factors.put(rows, factors)
        self.codes.put(rows, codes)
        self.ranked.put(rows, self.ranking(rows))
        if "biases" in vars(self):
            self.biases.put(rows, self._biases_at(rows))
        if "lengths" in vars(self):
            self.lengths.put(rows, np.linalg.norm(self.likeness(rows), axis=1))
        if "_all_whitened" in vars(self):
            self._all_whitened.put(rows, factors @ self.fold_in.rough_inverse)
