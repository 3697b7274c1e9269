"""What an item without likes borrows from the liked items whose codes are most like its own.

A liked item's vector is its code plus an offset, which holds all that the encoder missed. Part of
that is shared by near twins, such as a game and its sequel, or one mug in two colours. So an item
without likes is ranked with the offset that a kernel ridge regression foresees for it:

    offset(code) = Σ over the anchors of  exp(SHARPNESS · (cosine - 1)) · coefficient
"""

from typing import NamedTuple

import numpy as np

from cdlkeras.data.blocks import blocks
from cdlkeras.data.text.embedding_cache import unit

WEIGHT = "lookalikes"  # saved among the score's weights: how much of that offset an item gets
SHARPNESS = 4  # saved models depend on it

_MOST_ANCHORS = 2000
_LEAST_SHARE_OF_LIKES = 0.75
_RIDGE = 0.5
_ITEMS_AT_ONCE = 2048


class Lookalikes(NamedTuple):
    """The fitted regression. With no anchors, it changes nothing.

    Attributes:
        centre: The anchors' mean code, `[K]`, which is taken off before cosines are.
        anchors: The directions of the most liked items' codes from there, `[anchors, K]`.
        coefficients: `[anchors, K]`.
    """

    centre: np.ndarray
    anchors: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def none(cls) -> "Lookalikes":
        """Make one without anchors."""
        no_rows = np.zeros((0, 0), np.float32)
        return cls(np.zeros(0, np.float32), no_rows, no_rows)

    def offsets(self, codes: np.ndarray) -> np.ndarray:
        """Foresee the offsets of some codes, `[items, K]`. An empty code is like nothing."""
        offsets = np.zeros_like(codes)
        if len(self.anchors):
            for block in blocks(len(codes), _ITEMS_AT_ONCE):
                directions = unit(codes[block] - self.centre)
                offsets[block] = _kernel(directions, self.anchors) @ self.coefficients
        return offsets * codes.any(axis=1, keepdims=True)

    def placed(self, items: np.ndarray, codes: np.ndarray, is_liked: np.ndarray) -> np.ndarray:
        """Return V with the foreseen offset added for each item that has no like."""
        if not len(self.anchors) or is_liked.all():
            return items
        placed = items.copy()
        placed[~is_liked] += self.offsets(codes[~is_liked])
        return placed


def anchors_are_enough(log_counts: np.ndarray) -> bool:
    """Tell whether the anchors have most of the likes.

    In a longer tail, most new items are near no anchor, and the few that are would be favoured.
    """
    like_counts = np.expm1(np.sort(log_counts))
    return bool(like_counts[-_MOST_ANCHORS:].sum() > _LEAST_SHARE_OF_LIKES * like_counts.sum())


class Regression:
    """Fits the offsets of the most liked items.

    Args:
        items: V.
        codes: The encoder's output.
        log_counts: ln(1 + likes) of each item.
        weight: What the foreseen offsets are multiplied by.

    Attributes:
        lookalikes: The result.
    """

    def __init__(
        self, items: np.ndarray, codes: np.ndarray, log_counts: np.ndarray, weight: float
    ) -> None:
        most_liked = np.argsort(-log_counts, kind="stable")[: _MOST_ANCHORS if weight else 0]
        self._rows = np.sort(most_liked[log_counts[most_liked] > 0])
        self._codes = codes
        self.lookalikes = Lookalikes.none()
        if not len(self._rows):
            return

        anchor_codes = codes[self._rows]
        centre = anchor_codes.mean(axis=0)
        anchors = unit(anchor_codes - centre)
        offsets = np.float32(weight) * (items[self._rows] - anchor_codes)
        offsets -= offsets.mean(axis=0)

        root = _root_of_inverse(_kernel(anchors, anchors))
        coefficients = root.T @ (root @ offsets)
        self.lookalikes = Lookalikes(centre, anchors, coefficients)
        # What each anchor would have got from the others alone, in closed form.
        inverse_diagonal = np.einsum("ij,ij->j", root, root)
        self._left_out_offsets = offsets - coefficients / inverse_diagonal[:, None]

    def as_if_new(self, rows: np.ndarray) -> np.ndarray:
        """Place some liked items as they would have been placed without their own likes."""
        codes = self._codes[rows]
        if not len(self._rows):
            return codes
        is_anchor = np.isin(rows, self._rows)
        codes[is_anchor] += self._left_out_offsets[np.searchsorted(self._rows, rows[is_anchor])]
        codes[~is_anchor] += self.lookalikes.offsets(codes[~is_anchor])
        return codes


def _kernel(directions: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Compute each direction's likeness to each anchor, `[directions, anchors]`."""
    cosines = directions @ anchors.T
    return np.exp(SHARPNESS * (cosines - 1))


def _root_of_inverse(kernel: np.ndarray) -> np.ndarray:
    """Find the triangular R for which RᵀR is the inverse of the kernel with its ridge."""
    from scipy.linalg import cholesky, lapack  # slow to import

    ridged = kernel + _RIDGE * np.eye(len(kernel), dtype=np.float32)
    root, _ = lapack.strtri(cholesky(ridged, lower=True, check_finite=False), lower=True)
    return root
