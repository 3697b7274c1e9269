"""Other recommenders. Each is a function from training data to a scorer, with a grid to search."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.tasks import Scorer, Task, from_factors, score
from cdlkeras import Dataset
from cdlkeras.data.corpus import Corpus


def popularity(data: Dataset) -> Scorer:
    return lambda rows: np.tile(data.like_counts(), (len(rows), 1))


def tfidf_cosine(data: Dataset) -> Scorer:
    tfidf = Corpus(data.content, 0).tfidf()
    return lambda rows: (tfidf @ (data.likes[rows] @ tfidf).T.toarray()).T


def hybrid_knn(data: Dataset, popularity_power: float, likes_weight: float) -> Scorer:
    """tf-idf cosine times popularity, plus item-kNN on the likes. Each is scaled to a top of 1."""
    counts = data.like_counts()
    by_text = tfidf_cosine(data)
    unit = sp.csr_array(data.likes / np.sqrt(counts + 1), dtype=np.float32)

    def scaled(scores: np.ndarray) -> np.ndarray:
        return scores / (scores.max(axis=1, keepdims=True) + 1e-9)

    def scorer(rows: np.ndarray) -> np.ndarray:
        by_likes = (data.likes[rows] @ unit.T @ unit).toarray()
        text = by_text(rows) * np.float32((counts + 1) ** popularity_power)
        return scaled(text) + likes_weight * scaled(by_likes)

    return scorer


def implicit_model(**settings: Any) -> Any:
    from implicit.cpu.als import AlternatingLeastSquares

    return AlternatingLeastSquares(random_state=0, **settings)


def implicit_als(data: Dataset, alpha: float, strength: float) -> Scorer:
    model = implicit_model(factors=200, iterations=10, alpha=alpha, regularization=alpha * strength)
    model.fit(sp.csr_matrix(data.likes), show_progress=False)
    return from_factors(model.user_factors, model.item_factors)


def lightfm(data: Dataset, with_ids: bool, epochs: int, features: Any = None) -> Scorer:
    from lightfm import LightFM

    if features is None:
        features = Corpus(data.content, 0).tfidf()
    if with_ids:
        features = sp.hstack([features, sp.eye(features.shape[0])])
    features = sp.csr_matrix(features, dtype=np.float32)
    model = LightFM(100, loss="warp", max_sampled=30, random_state=0)
    model.fit(sp.coo_matrix(data.likes), item_features=features, epochs=epochs)
    biases, items = model.get_item_representations(features)
    users = np.column_stack([model.user_embeddings, np.ones(len(data.user_ids), np.float32)])
    return from_factors(users, np.column_stack([items, biases]))


def cmf(data: Dataset, **settings: Any) -> Scorer:
    from cmfrec import CMF_implicit

    # Its conjugate gradient solver does not converge when absent words count as zeros.
    words = {"NA_as_zero_item": True, "center_I": False, "use_cg": False}
    model = CMF_implicit(k=50, alpha=100, niter=6, verbose=False, **words, **settings)
    model.fit(sp.coo_matrix(data.likes), I=sp.coo_matrix(Corpus(data.content, 0).tfidf()))
    return from_factors(model.A_, model.B_)


def grid(**values: Any) -> list[dict[str, Any]]:
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


class Peer(NamedTuple):
    """A way to train, and the settings to try."""

    train: Callable[..., Scorer]
    grid: list[dict[str, Any]]

    def tuned(self, validation: Task, test: Task, metric: str) -> float:
        """Choose the settings by a metric on validation data, and measure the same on the test."""
        length = int(metric.partition("@")[2])

        def measured(task: Task, settings: dict[str, Any]) -> float:
            return score(self.train(task.train, **settings), task, [length])[metric]

        if len(self.grid) == 1:
            return measured(test, self.grid[0])
        return measured(test, max(self.grid, key=lambda settings: measured(validation, settings)))


ALS = Peer(implicit_als, grid(alpha=(3, 10, 30, 100), strength=(1, 3, 10)))
