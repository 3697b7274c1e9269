"""Linear peers that go beyond the package's own baselines: RP3beta, and EASE on all items."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.tasks import Scorer
from cdlkeras import Dataset
from cdlkeras.data.corpus import Corpus

_MOST_WORDS = 4000


def rp3beta(data: Dataset, beta: float) -> Scorer:
    """A walk of three steps, less the item's popularity (Paudel et al., 2016)."""
    likes = data.likes
    counts = np.maximum(data.like_counts(), 1)
    to_users = sp.csr_array(likes.T / counts[:, None], dtype=np.float32)
    to_items = sp.csr_array(likes / np.maximum(likes.sum(axis=1), 1)[:, None], dtype=np.float32)
    return lambda rows: (likes[rows] @ to_users @ to_items).toarray() / counts**beta


def ease(data: Dataset, strength: float, words: float = 0) -> Scorer:
    """Steck's EASE (2019). With `words`, each of the commonest words is one more user."""
    of_likes = ease_of_likes(data, strength, words)
    return lambda rows: of_likes(data.likes[rows])


def ease_of_likes(
    data: Dataset, strength: float, words: float = 0
) -> Callable[[sp.csr_array], np.ndarray]:
    table = data.likes
    if words:
        commonest = np.argsort(-data.content.document_frequencies())[:_MOST_WORDS]
        tfidf = Corpus(data.content, 0).tfidf()[:, commonest]
        table = sp.vstack([table, np.float32(words**0.5) * tfidf.T], format="csr")
    if table.shape[1] <= table.shape[0]:
        inverse = _inverse((table.T @ table).toarray(), strength)
        return lambda likes: likes @ inverse / -inverse.diagonal()
    # The same by Woodbury's identity, where there are more items than users.
    inverse = _inverse((table @ table.T).toarray(), strength)
    by_item = table.T.tocsr()
    parts = np.array_split(np.arange(by_item.shape[0]), 1 + by_item.shape[0] // 2000)
    own = np.concatenate(
        [(by_item[part] * (by_item[part] @ inverse)).sum(axis=1) for part in parts]
    )
    return lambda likes: (by_item @ ((likes @ by_item).toarray() @ inverse).T).T / (1 - own)


def _inverse(gram: np.ndarray, strength: float) -> np.ndarray:
    """In single precision and through Cholesky, which is as fast as LAPACK can do it."""
    gram[np.diag_indices_from(gram)] += strength
    factor, _ = scipy.linalg.lapack.spotrf(gram.T, overwrite_a=True, clean=True)
    upper, _ = scipy.linalg.lapack.spotri(factor, overwrite_c=True)
    return np.ascontiguousarray(upper + np.triu(upper, 1).T)
