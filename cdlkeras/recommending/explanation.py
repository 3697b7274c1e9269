"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes

_ITEMS_A_TOPIC = 20


class _Reason(NamedTuple):
    item_id: str
    share: float
    title: str
    words: list[str]


class Reason(_Reason):
    """A liked item's share of a score, and the words that it has in common with the scored item.

    `terms` splits the share among "taste", "latest likes" and "neighbours". What an item has for
    being liked by others just now is a reason too, under its own id, with the one term "trend".
    """

    terms: dict[str, float] = {}  # noqa: RUF012

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"terms": self.terms}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, terms={self.terms})"


class Explanation(NamedTuple):
    """Why an item has its score for a user.

    Attributes:
        score: The score that `recommend` gives.
        reasons: One for each like, and one for a trend; largest first. Their shares and
            `remainder` sum to `score`.
        words: The item's words that this user's high-scoring items hold most.
        remainder: What the item scores with anyone, for being popular or new. After posterior
            sampling, also the sampling error of u.
    """

    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float


def reasons(
    state: State, tastes: Tastes, items: np.ndarray, words: int, most: int | None = None
) -> list[list[Reason]]:
    """For one user, and each of some distinct items."""
    liked, by_term = _shares(state, tastes, items)
    shares, titles, found = sum(by_term.values()), state.catalogue.titles, []
    orders = np.argsort(-shares, axis=1, kind="stable")[:, :most].tolist()
    weighted, trends = _Words(state), _trends(state, items)
    for number, (item, order) in enumerate(zip(items.tolist(), orders, strict=True)):
        own = []
        for place in order:
            row = int(liked[place])
            common = weighted.in_common(row, item, words)
            terms = {name: float(x[number, place]) for name, x in by_term.items()}
            own.append(_reason(state.item_ids[row], titles[row], common, terms))
        own += [
            _reason(state.item_ids[item], f"The {name} among all users", [], {name: values[number]})
            for name, values in trends.items()
            if values[number]
        ]
        found.append(sorted(own, key=lambda reason: -reason.share)[:most])
    return found


def _reason(item: str, title: str, words: list[str], terms: dict[str, float]) -> Reason:
    reason = Reason(item, sum(terms.values()), title, words)
    reason.terms = {name: share for name, share in terms.items() if share}
    return reason


class _Words(dict[int, dict[int, float]]):
    """Items' tf-idf weights by column, read as they are asked for."""

    def __init__(self, state: State) -> None:
        self._tfidf, self._vocabulary = state.catalogue.tfidf, state.catalogue.form.vocabulary

    def __missing__(self, item: int) -> dict[int, float]:
        own = slice(self._tfidf.indptr[item], self._tfidf.indptr[item + 1])
        entries = self._tfidf.indices[own].tolist(), self._tfidf.data[own].tolist()
        return self.setdefault(item, dict(zip(*entries, strict=True)))

    def in_common(self, first: int, second: int, count: int) -> list[str]:
        one, other = self[first], self[second]
        best = sorted((-one[column] * other[column], column) for column in one.keys() & other)
        return [self._vocabulary[column] for _, column in best[:count]]


def explain(state: State, tastes: Tastes, item: int, count: int) -> Explanation:
    tfidf, (found,) = state.catalogue.tfidf, reasons(state, tastes, np.array([item]), count)
    scores = state.items.array @ tastes.users[0]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    affinity = (scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    score = float(tastes.scores(np.zeros(1, int), np.array([item]))[0])
    remainder = score - sum(reason.share for reason in found)
    return Explanation(
        score, found, _strongest(state, tfidf[[item]].toarray()[0] * affinity, count), remainder
    )


def _shares(
    state: State, tastes: Tastes, items: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows of the user's likes, and by term each one's shares, `[items, likes]`."""
    visits, calibration, live = tastes.visits, state.calibration, state.live
    liked, weights = visits.items, tastes.history.pairs.data[visits.entries]
    vectors, targets = state.items.array[liked], state.ranked.array[items]
    parts = state.fold_in.parts(vectors, weights, liked < state.swept)
    if not calibration:
        return liked, {"taste": targets @ parts.T}
    gain, recent_gain = calibration.gains(tastes.users, tastes.recent)
    parts *= gain
    if tastes.faded is not None:
        faded = tastes.faded.data[visits.entries, None]
        parts += recent_gain * faded * vectors @ state.fold_in.rough_inverse
    targets = calibration.without_bias(targets)
    shares = defaultdict(lambda: np.zeros((len(items), len(liked))), taste=targets @ parts.T)
    for term in live.vector_terms if live else ():
        assert live is not None
        if (own := live.weights_of(term, visits.active)).any():
            added = np.sum(own[..., None] * term.parts(visits), axis=0)
            shares[term.name] += calibration.spread * targets @ added.T
    order = np.argsort(items)
    for name, (likes, columns, values) in live.entries(visits, items[order]) if live else ():
        places = order[np.searchsorted(items[order], columns)], likes
        np.add.at(shares[name], places, calibration.spread * values)
    return liked, shares


def _trends(state: State, items: np.ndarray) -> dict[str, list[float]]:
    """By term, what the items score with anyone for likes since the fit."""
    if not (state.live and state.calibration):
        return {}
    unit, biases = state.calibration.spread, state.live.biases
    return {name: (unit * bias[items]).tolist() for name, bias in biases.items()}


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


def _strongest(state: State, weights: np.ndarray, count: int) -> list[str]:
    places = np.flatnonzero(weights > 0)
    best = places[np.argsort(-weights[places], kind="stable")[:count]]
    return [state.catalogue.form.vocabulary[column] for column in best]
