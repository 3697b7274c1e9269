"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.recommending.lists import Tastes
from cdlkeras.recommending.state import State
from cdlkeras.scoring import recent_taste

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
        score: The score that `recommend` gives.
        reasons: One for each like, largest first. Their shares and `remainder` sum to `score`.
        words: The item's words that this user's high-scoring items hold most.
        remainder: What the item scores with anyone, for being popular or new. After posterior
            sampling, also the sampling error of u.
    """

    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float


def reasons(
    state: State, tastes: Tastes, item: int, words: int, most: int | None = None
) -> list[Reason]:
    tfidf, (liked, shares) = state.catalogue.tfidf, _shares(state, tastes, item)
    order = np.argsort(-shares, kind="stable")[:most]
    common, found = sp.csr_array(tfidf[liked[order]] * tfidf[[item]].toarray()[0]), []
    for place, (row, share) in enumerate(zip(liked[order], shares[order].tolist(), strict=True)):
        entries = slice(*common.indptr[place : place + 2])
        shared = _strongest(state, common.data[entries], words, common.indices[entries])
        found.append(Reason(state.item_ids[row], share, state.catalogue.titles[row], shared))
    return found


def explain(state: State, tastes: Tastes, item: int, count: int) -> Explanation:
    tfidf, found = state.catalogue.tfidf, reasons(state, tastes, item, count)
    scores = state.items.array @ tastes.users[0]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    affinity = (scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    score = float(tastes.vectors(state)[0] @ state.ranked.array[item])
    remainder = score - sum(reason.share for reason in found)
    return Explanation(
        score, found, _strongest(state, tfidf[[item]].toarray()[0] * affinity, count), remainder
    )


def _shares(state: State, tastes: Tastes, item: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the user's likes, and each one's share of the score."""
    history, recent = tastes.history, tastes.recent
    real = history.pairs.data > 0
    liked, weights = history.pairs.indices[real], history.pairs.data[real]
    vectors, target = state.items.array[liked], state.ranked.array[item]
    parts = state.fold_in.parts(vectors, weights, liked < state.swept)
    if calibration := state.calibration:
        gain, recent_gain = calibration.gains(tastes.users, recent)
        parts *= gain
        if recent is not None:
            faded = recent_taste.faded(history, state.clock).data[real, None]
            parts += recent_gain * faded * vectors @ state.fold_in.inverse
        target = target - (target @ calibration.bias_direction) * calibration.bias_direction
    return liked, parts @ target


def topics(state: State, user: np.ndarray, count: int, words: int) -> list[list[str]]:
    """Cluster the items that suit the user best, and name each cluster by its words."""
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import

    items, tfidf = state.items.array, state.catalogue.tfidf
    scores = items @ user
    best = np.argsort(-scores, kind="stable")[: _ITEMS_A_TOPIC * count]
    best = best[scores[best] > 0]
    labels = np.zeros(len(best))
    if len(best) > 1:
        directions = items[best] / np.linalg.norm(items[best], axis=1, keepdims=True)
        labels = fcluster(linkage(directions, "ward"), count, "maxclust")
    clusters = [best[labels == label] for label in np.unique(labels)]
    clusters.sort(key=lambda rows: -scores[rows].sum())
    found = (_strongest(state, scores[rows] @ tfidf[rows], words) for rows in clusters)
    return [topic for topic in found if topic]


def _strongest(
    state: State, weights: np.ndarray, count: int, columns: np.ndarray | None = None
) -> list[str]:
    places = np.flatnonzero(weights > 0)
    best = places[np.argsort(-weights[places], kind="stable")[:count]]
    vocabulary = state.catalogue.form.vocabulary
    return [vocabulary[column] for column in (best if columns is None else columns[best])]
