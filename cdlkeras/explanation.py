"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import fcluster, linkage

from cdlkeras.corpus import Corpus
from cdlkeras.data.dataset import Dataset

_ITEMS_A_TOPIC = 20


class Reason(NamedTuple):
    """A liked item's share of a score, and the words that it has in common with the scored item."""

    item_id: str
    share: float
    title: str
    words: list[str]


class Explanation(NamedTuple):
    """Why an item has its score for a user.

    Attributes:
        score: u·v.
        reasons: One for each like, largest first. Their shares and `remainder` sum to `score`.
        words: The item's words that this user's high-scoring items hold most.
        remainder: Rounding error; after posterior sampling, also the sampling error of u.
    """

    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float


def explain(
    data: Dataset, item: int, liked: np.ndarray, shares: np.ndarray, scores: np.ndarray, count: int
) -> Explanation:
    """From each like's share, and the user's scores for all items."""
    tfidf = Corpus(data.content, 0).tfidf()
    own = tfidf[[item]].toarray()[0]
    common = sp.csr_array(tfidf[liked] * own)
    reasons = [
        Reason(
            data.item_ids[liked[i]],
            float(shares[i]),
            data.content.titles[liked[i]],
            _strongest(data, common[[i]].toarray()[0], count),
        )
        for i in np.argsort(-shares, kind="stable")
    ]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    affinity = (scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    score = float(scores[item])
    remainder = score - sum(reason.share for reason in reasons)
    return Explanation(score, reasons, _strongest(data, own * affinity, count), remainder)


def topics(
    data: Dataset, items: np.ndarray, user: np.ndarray, count: int, words: int
) -> list[list[str]]:
    """Cluster the user's highest-scoring items, and name each cluster by its words."""
    scores = items @ user
    best = np.argsort(-scores, kind="stable")[: _ITEMS_A_TOPIC * count]
    best = best[scores[best] > 0]
    labels = np.zeros(len(best))
    if len(best) > 1:
        directions = items[best] / np.linalg.norm(items[best], axis=1, keepdims=True)
        labels = fcluster(linkage(directions, "ward"), count, "maxclust")
    clusters = [best[labels == label] for label in np.unique(labels)]
    clusters.sort(key=lambda rows: -scores[rows].sum())
    tfidf = Corpus(data.content, 0).tfidf()
    found = (_strongest(data, scores[rows] @ tfidf[rows], words) for rows in clusters)
    return [topic for topic in found if topic]


def _strongest(data: Dataset, weights: np.ndarray, count: int) -> list[str]:
    columns = np.flatnonzero(weights > 0)
    best = columns[np.argsort(-weights[columns], kind="stable")[:count]]
    return [data.vocabulary[column] for column in best]
