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
    content: Content
    seed: int
    _directions: dict[int, np.ndarray] = field(default_factory=dict)

    def idf(self) -> np.ndarray:
        frequencies = self.content.document_frequencies()
        return inverse_document_frequencies(frequencies, len(self.content)).astype(np.float32)

    def tfidf(self) -> sp.csr_array:
        return tfidf(self.content.bag, self.idf())

    def word_vectors(self, dimensions: int) -> np.ndarray:
        """A truncated SVD of the tf-idf matrix, `[vocabulary, dimensions]`; rows of length ~1."""
        if dimensions not in self._directions:
            self._directions[dimensions] = principal_directions(self.tfidf(), dimensions, self.seed)
        return _of_typical_length_one(self._directions[dimensions])

    def word_vectors_from(self, pretrained: np.ndarray, dimensions: int) -> np.ndarray:
        """Pre-trained vectors in `dimensions`. Words that lack one follow the words beside them."""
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
        """The log-odds that an item holds each word."""
        holders = self.content.document_frequencies()
        return np.log((holders + 0.5) / (len(self.content) - holders + 0.5)).astype(np.float32)

    def vector_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each column of the precomputed vectors."""
        vectors = self._some_vectors()
        std = vectors.std(axis=0, dtype=np.float64)
        return vectors.mean(axis=0, dtype=np.float64), np.where(std > 0, std, 1)

    def vector_directions(self, count: int) -> np.ndarray:
        """The principal components of the standardised vectors, `[dimensions, count]`."""
        mean, std = self.vector_moments()
        standard = ((self._some_vectors() - mean) / std).astype(np.float32)
        return principal_directions(standard, count, self.seed)

    def _some_vectors(self) -> np.ndarray:
        assert self.content.vectors is not None
        some = self.content.vectors[:: 1 + len(self.content) // _MAX_ITEMS]
        return some[some.any(axis=1)] if some.any() else some


def tfidf(bag: sp.csr_array, idf: np.ndarray) -> sp.csr_array:
    """Sublinear tf-idf of unit length, as `WordWeighting` computes it."""
    values = np.where(bag.data > 1, 1 + np.log(bag.data), bag.data) * idf[bag.indices]
    weighted = sp.csr_array((values, bag.indices.copy(), bag.indptr.copy()), bag.shape)
    weighted.data /= np.repeat(np.sqrt(weighted.power(2).sum(axis=1)), np.diff(bag.indptr))
    return weighted


def _of_typical_length_one(vectors: np.ndarray) -> np.ndarray:
    return vectors / max(np.sqrt(np.square(vectors).sum(axis=1).mean()), np.float32(1e-12))


def principal_directions(matrix: sp.csr_array | np.ndarray, count: int, seed: int) -> np.ndarray:
    """The leading right singular vectors, by subspace iteration. Zero beyond the matrix's rank."""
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
    """SciPy's sparse product uses one core, so blocks of columns go side by side."""
    blocks = np.array_split(basis, _COLUMN_BLOCKS if sp.issparse(matrix) else 1, axis=1)
    with ThreadPoolExecutor() as pool:
        return np.hstack(list(pool.map(lambda block: matrix.T @ (matrix @ block), blocks)))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Through the small Gram matrix, which is many times faster than a tall QR."""
    blocks = (own.astype(np.float64) for own in np.array_split(columns, 1 + len(columns) // 2048))
    values, vectors = np.linalg.eigh(sum(block.T @ block for block in blocks))
    real = values > 1e-12 * values.max(initial=0)
    return columns @ (vectors[:, real] / np.sqrt(values[real])).astype(np.float32)
