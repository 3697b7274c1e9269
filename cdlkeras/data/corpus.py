"""Statistics of the whole catalogue, from which layers take their starting weights."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content, inverse_document_frequencies

_MAX_ITEMS = 100_000
_POWER_ITERATIONS = 3
_SPARE_DIRECTIONS = 16
_COLUMN_BLOCKS = 4


@dataclass
class Corpus:
    """Computes each statistic of the `content` on demand. `seed` makes the SVD repeatable."""

    content: Content
    seed: int
    _directions: dict[int, np.ndarray] = field(default_factory=dict)

    def idf(self) -> np.ndarray:
        """Return each word's inverse document frequency."""
        frequencies = self.content.document_frequencies()
        return inverse_document_frequencies(frequencies, len(self.content)).astype(np.float32)

    def tfidf(self) -> sp.csr_array:
        """Return each item's weighted words, `[items, vocabulary]`."""
        return tfidf(self.content.bag, self.idf())

    def word_vectors(self, dimensions: int) -> np.ndarray:
        """Take a truncated SVD of the tf-idf: `[vocabulary, dimensions]`, rows of length ~1."""
        if dimensions not in self._directions:
            self._directions[dimensions] = principal_directions(self.tfidf(), dimensions, self.seed)
        return _of_typical_length_one(self._directions[dimensions])

    def word_vectors_from(self, pretrained: np.ndarray, dimensions: int) -> np.ndarray:
        """Fit pre-trained vectors to `dimensions`. A word without one follows its neighbours."""
        known = pretrained.any(axis=1)
        if pretrained.shape[1] > dimensions:
            pretrained = pretrained @ principal_directions(pretrained, dimensions, self.seed)
        vectors = np.pad(pretrained, [(0, 0), (0, dimensions - pretrained.shape[1])])
        vectors[known] = _of_typical_length_one(vectors[known])
        tfidf = self.tfidf()
        neighbours = tfidf[:, ~known].T @ (tfidf @ vectors)
        vectors[~known] = neighbours / (1e-6 + np.linalg.norm(neighbours, axis=1, keepdims=True))
        return vectors

    def word_log_odds(self) -> np.ndarray:
        """Return the log-odds that an item holds each word."""
        holders = self.content.document_frequencies()
        return np.log((holders + 0.5) / (len(self.content) - holders + 0.5)).astype(np.float32)

    def vector_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of each column of the precomputed vectors."""
        return moments(self._some_vectors())

    def vector_directions(self, count: int) -> np.ndarray:
        """Find the principal components of the standardised vectors, `[dimensions, count]`."""
        mean, std = self.vector_moments()
        standard = np.nan_to_num((self._some_vectors() - mean) / std).astype(np.float32)
        return principal_directions(standard, count, self.seed)

    def _some_vectors(self) -> np.ndarray:
        """Sample the vectors, without those of items that have none."""
        assert self.content.vectors is not None
        sample = self.content.vectors[:: 1 + len(self.content) // _MAX_ITEMS]
        return sample[sample.any(axis=1)] if sample.any() else sample


def moments(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure the mean and the standard deviation of each column's known numbers."""
    counts = np.maximum((~np.isnan(vectors)).sum(axis=0), 1)
    mean = np.nansum(vectors, axis=0, dtype=np.float64) / counts
    deviations = vectors - mean.astype(vectors.dtype)
    std = np.sqrt(np.nansum(np.square(deviations), axis=0, dtype=np.float64) / counts)
    return mean, np.where(std > 0, std, 1)


def tfidf(bag: sp.csr_array, idf: np.ndarray) -> sp.csr_array:
    """Weigh a bag by sublinear tf-idf of unit length, as `WordWeighting` does."""
    values = np.where(bag.data > 1, 1 + np.log(bag.data), bag.data) * idf[bag.indices]
    weighted = sp.csr_array((values, bag.indices.copy(), bag.indptr.copy()), bag.shape)
    weighted.data /= np.repeat(np.sqrt(weighted.power(2).sum(axis=1)), np.diff(bag.indptr))
    return weighted


def _of_typical_length_one(vectors: np.ndarray) -> np.ndarray:
    return vectors / max(np.sqrt(np.square(vectors).sum(axis=1).mean()), np.float32(1e-12))


def principal_directions(matrix: sp.csr_array | np.ndarray, count: int, seed: int) -> np.ndarray:
    """Find the leading right singular vectors by subspace iteration; zero beyond the rank."""
    rng = np.random.default_rng(seed)
    if matrix.shape[0] > _MAX_ITEMS:
        matrix = matrix[np.sort(rng.choice(matrix.shape[0], _MAX_ITEMS, replace=False))]
    basis = rng.standard_normal((matrix.shape[1], count + _SPARE_DIRECTIONS), np.float32)
    for _ in range(_POWER_ITERATIONS):
        basis = _orthonormal(_times_gram(matrix, basis))
    projected = matrix @ basis
    _, rotation = np.linalg.eigh(projected.T @ projected)
    directions = basis @ rotation[:, ::-1][:, :count]
    return np.pad(directions, [(0, 0), (0, count - directions.shape[1])])


def _times_gram(matrix: sp.csr_array | np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Compute AᵀA·basis. SciPy's sparse product uses one core, so blocks go side by side."""
    blocks = np.array_split(basis, _COLUMN_BLOCKS if sp.issparse(matrix) else 1, axis=1)
    with ThreadPoolExecutor() as pool:
        return np.hstack(list(pool.map(lambda block: matrix.T @ (matrix @ block), blocks)))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Orthonormalise through the small Gram matrix, which is far faster than a tall QR."""
    blocks = (
        block.astype(np.float64) for block in np.array_split(columns, 1 + len(columns) // 2048)
    )
    values, vectors = np.linalg.eigh(sum(block.T @ block for block in blocks))
    real = values > 1e-12 * values.max(initial=0)
    return columns @ (vectors[:, real] / np.sqrt(values[real])).astype(np.float32)
