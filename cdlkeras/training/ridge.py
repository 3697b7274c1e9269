"""Solves the linear map from an item's columns to its vector, by ridge regression.

With X the items' blocks side by side, each of about unit length, and Y their targets, it lowers

    |Y - bias - X·table|²  +  Σ over the blocks of  strength / weight · |the block's rows of table|²
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus, moments
from cdlkeras.data.parts import Matrix, Part, block_widths, centred, raw_matrix

_STRENGTH_A_BLOCK = 1.0
_USUAL_APPEAL = 0.25
_SHARE_BESIDE_WORDS = 0.5
_SHARE_BESIDE_COLUMNS = 0.25
_TOLERANCE = 0.01
_MOST_STEPS = 25
_ITEMS_TO_STANDARDISE = 20_000


@dataclass(frozen=True)
class ColumnSettings:
    """What self-tuning chooses on held-out items.

    Attributes:
        share: How much of a code is the network's. The rest is the linear map's.
        appeal: The power of its foreseen likes by which the map scales an item's vector.
        strength: How firmly the map is held to zero.
        weights: By block, how much less firmly. One that is not named has 1.
    """

    share: float
    appeal: float
    strength: float
    weights: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def usual(cls, blocks: int) -> "ColumnSettings":
        """Choose where self-tuning starts, and what holds when it cannot run."""
        share = _SHARE_BESIDE_COLUMNS if blocks > 1 else _SHARE_BESIDE_WORDS
        return cls(share, _USUAL_APPEAL, _STRENGTH_A_BLOCK * blocks)


class LinearMap(NamedTuple):
    """A `table`, `[all blocks' width, outputs]`, and a `bias`, `[outputs]`."""

    table: np.ndarray
    bias: np.ndarray


class Blocks:
    """Some parts of a catalogue, with each dense one standardised to about unit length.

    Attributes:
        ranges: By name, each block's rows of a table.
        centres, scales: For each part, what is subtracted from it, and what then multiplies it.
    """

    def __init__(self, content: Content, parts: Sequence[Part]) -> None:
        self._content = content
        self._parts = parts
        self._idf = Corpus(content, seed=0).idf()
        widths = block_widths(content, parts)
        stops = np.cumsum(list(widths.values())).tolist()
        self.ranges = {
            name: slice(stop - width, stop)
            for (name, width), stop in zip(widths.items(), stops, strict=True)
        }
        self.centres = []
        self.scales = []
        for part in parts:
            centre, scale = self._standardisation(part)
            self.centres.append(centre.astype(np.float32))
            self.scales.append(scale.astype(np.float32))

    def _standardisation(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        if part.is_sparse:
            return np.zeros(1), np.ones(part.width)
        rows = slice(None, None, 1 + len(self._content) // _ITEMS_TO_STANDARDISE)
        sample = np.asarray(raw_matrix(self._content, part, None, rows))
        mean, std = moments(sample[sample.any(axis=1)])
        return mean, 1 / (std * part.width**0.5)

    def of(self, rows: np.ndarray) -> "Design":
        """Gather some items."""
        matrices = []
        for part, centre, scale in zip(self._parts, self.centres, self.scales, strict=True):
            matrix = raw_matrix(self._content, part, self._idf, rows)
            matrices.append(matrix if part.is_sparse else centred(matrix, centre) * scale)
        return Design(matrices)

    def penalties(self, settings: ColumnSettings) -> np.ndarray:
        """Return the penalty on each row of a table."""
        penalties = np.empty(sum(part.width for part in self._parts), np.float32)
        for name, rows in self.ranges.items():
            penalties[rows] = settings.strength / settings.weights.get(name, 1)
        return penalties


class Design:
    """X for some items: sparse and dense matrices side by side."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.matrices = matrices
        self._splits = np.cumsum([matrix.shape[1] for matrix in matrices])[:-1]

    def times(self, table: np.ndarray) -> np.ndarray:
        """Compute X·table."""
        tables = np.split(table, self._splits)
        products = (matrix @ rows for matrix, rows in zip(self.matrices, tables, strict=True))
        return np.asarray(sum(products))

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """Compute Xᵀ·values."""
        return np.concatenate([matrix.T @ values for matrix in self.matrices])

    def solve(
        self, targets: np.ndarray, penalties: np.ndarray, start: np.ndarray | None = None
    ) -> LinearMap:
        """Fit `targets`, `[items, outputs]`, by conjugate gradients from an earlier table."""
        shape = (len(penalties), targets.shape[1])
        squares = [np.asarray((matrix * matrix).sum(axis=0)) for matrix in self.matrices]
        diagonal = (np.concatenate(squares) + penalties)[:, None].astype(np.float32)

        def normal_equations(flat: np.ndarray) -> np.ndarray:
            table = flat.reshape(shape)
            fitted = self.times(table)
            fitted -= fitted.mean(axis=0)  # the bias takes the mean, at no penalty
            return self.transposed_times(fitted) + penalties[:, None] * table

        def operator(function: object) -> LinearOperator:
            return LinearOperator((shape[0] * shape[1],) * 2, function, dtype=np.float32)

        flat, _ = cg(
            operator(normal_equations),
            self.transposed_times(targets - targets.mean(axis=0)).ravel(),
            x0=None if start is None else start.ravel(),
            M=operator(lambda flat: flat.reshape(shape) / diagonal),
            rtol=_TOLERANCE,
            maxiter=_MOST_STEPS,
        )
        table = flat.reshape(shape)
        return LinearMap(table, (targets - self.times(table)).mean(axis=0))

    def likeness(self, likes: sp.csr_array, other: "Design") -> np.ndarray:
        """Sum the products of each user's liked items with each `other` item, `[users, items]`."""
        total = np.zeros((likes.shape[0], other.matrices[0].shape[0]), np.float32)
        for mine, theirs in zip(self.matrices, other.matrices, strict=True):
            product = (likes @ mine) @ theirs.T
            total += product.toarray() if sp.issparse(product) else product
        return total
