"""Statistics of the whole catalogue, from which layers take their starting weights."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content, inverse_document_frequencies

_MAX_ITEMS = 100_000
_POWER_ITERATIONS = 3
_SPARE_DIRECTIONS = 16


@dataclass
class Corpus:
    content: Content
    seed: int
    _directions: dict[int, np.ndarray] = field(default_factory=dict)

    def idf(self) -> np.ndarray:
        frequencies = self.content.document_frequencies()
        return inverse_document_frequencies(frequencies, len(self.content)).astype(np.float32)

    def tfidf(self) -> sp.csr_array:
        """Sublinear tf-idf of unit length, as `WordWeighting` computes it."""
        weighted = self.content.bag.copy()
        counts = weighted.data
        weighted.data = np.where(counts > 1, 1 + np.log(counts), counts)
        weighted.data *= self.idf()[weighted.indices]
        lengths = np.sqrt(weighted.power(2).sum(axis=1))
        weighted.data /= np.repeat(lengths, np.diff(weighted.indptr))
        return weighted

    def word_vectors(self, dimensions: int) -> np.ndarray:
        """A truncated SVD of the tf-idf matrix, `[vocabulary, dimensions]`; rows of length ~1."""
        if dimensions not in self._directions:
            self._directions[dimensions] = principal_directions(self.tfidf(), dimensions, self.seed)
        vectors = self._directions[dimensions]
        return vectors / max(np.sqrt(np.square(vectors).sum(axis=1).mean()), np.float32(1e-12))


def principal_directions(matrix: sp.csr_array | np.ndarray, count: int, seed: int) -> np.ndarray:
    """The leading right singular vectors, by subspace iteration. Zero beyond the matrix's rank."""
    rng = np.random.default_rng(seed)
    if matrix.shape[0] > _MAX_ITEMS:
        matrix = matrix[np.sort(rng.choice(matrix.shape[0], _MAX_ITEMS, replace=False))]
    basis = rng.standard_normal((matrix.shape[1], count + _SPARE_DIRECTIONS), np.float32)
    for _ in range(_POWER_ITERATIONS):
        basis = _orthonormal(matrix.T @ (matrix @ basis))
    projected = matrix @ basis
    _, rotation = np.linalg.eigh(projected.T @ projected)
    directions = basis @ rotation[:, ::-1][:, :count]
    return np.pad(directions, [(0, 0), (0, count - directions.shape[1])])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Through the small Gram matrix, which is many times faster than a tall QR."""
    precise = columns.astype(np.float64)
    values, vectors = np.linalg.eigh(precise.T @ precise)
    real = values > 1e-12 * values.max(initial=0)
    return columns @ (vectors[:, real] / np.sqrt(values[real])).astype(np.float32)
