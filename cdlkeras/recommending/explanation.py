"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from collections.abc import Iterator, Sequence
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
    state: State, tastes: Tastes, items: Sequence[np.ndarray], words: int, most: int | None = None
) -> list[list[list[Reason]]]:
    """For each user, and each of their own distinct items."""
    liked, bounds = tastes.visits.items.tolist(), tastes.visits.bounds.tolist()
    titles, ids, weighted, found = state.catalogue.titles, state.item_ids, _Words(state), []
    for first, own, (names, terms) in zip(
        bounds, items, _shares(state, tastes, items), strict=False
    ):
        orders = np.argsort(-terms.sum(axis=2), axis=1, kind="stable")[:, :most]
        terms, trends = terms[np.arange(len(own))[:, None], orders].tolist(), _trends(state, own)
        found.append(by_item := list[list[Reason]]())
        for number, (item, order) in enumerate(zip(own.tolist(), orders.tolist(), strict=True)):
            best = []
            for place, shares in zip(order, terms[number], strict=True):
                common = weighted.in_common(row := liked[first + place], item, words)
                best.append(
                    _reason(ids[row], titles[row], common, dict(zip(names, shares, strict=True)))
                )
            for name, values in trends.items():
                if values[number]:
                    best.append(
                        _reason(
                            ids[item], f"The {name} among all users", [], {name: values[number]}
                        )
                    )
                    best.sort(key=lambda reason: -reason.share)
            by_item.append(best[:most])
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
    tfidf, ((found,),) = state.catalogue.tfidf, reasons(state, tastes, [np.array([item])], count)
    scores = state.items.array @ tastes.users[0]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    affinity = (scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    score = float(tastes.scores(np.zeros(1, int), np.array([item]))[0])
    remainder = score - sum(reason.share for reason in found)
    return Explanation(
        score, found, _strongest(state, tfidf[[item]].toarray()[0] * affinity, count), remainder
    )


def _shares(
    state: State, tastes: Tastes, items: Sequence[np.ndarray]
) -> Iterator[tuple[list[str], np.ndarray]]:
    """For each user: the terms' names, and the shares, `[their items, their likes, terms]`."""
    visits, calibration, live = tastes.visits, state.calibration, state.live
    parts, ends = _parts(state, tastes), np.cumsum([0, *map(len, items)])
    targets = state.ranked.array[every := np.concatenate(items)]
    targets = calibration.without_bias(targets) if calibration else targets
    tables = list(live.entries(visits, np.unique(every))) if live else []
    names = list(dict.fromkeys([*parts, *(name for name, _ in tables)]))
    places = np.full(len(state.item_ids), -1)
    for user, own in enumerate(items):
        first, last = visits.bounds[user : user + 2]
        shares = np.zeros((len(own), last - first, len(names)))
        for term, vectors in enumerate(parts.values()):
            shares[..., term] = targets[ends[user] : ends[user + 1]] @ vectors[first:last].T
        places[own] = np.arange(len(own))
        for name, (likes, columns, values) in tables:
            assert calibration is not None
            span = slice(*np.searchsorted(likes, [first, last]))
            at = span.start + np.flatnonzero(places[columns[span]] >= 0)
            shares[places[columns[at]], likes[at] - first, names.index(name)] += (
                calibration.spread * values[at]
            )
        places[own] = -1
        yield names, shares


def _parts(state: State, tastes: Tastes) -> dict[str, np.ndarray]:
    """By term, each like's part of its user's vector, `[likes, K]`."""
    visits, calibration, live = tastes.visits, state.calibration, state.live
    liked, weights = visits.items, tastes.history.pairs.data[visits.entries]
    vectors = state.items.array[liked]
    taste = state.fold_in.parts(vectors, weights, liked < state.swept, visits.bounds)
    if not calibration:
        return {"taste": taste}
    gain, recent_gain = (
        own[visits.owners] for own in calibration.gains(tastes.users, tastes.recent)
    )
    parts = {"taste": gain * taste}
    if tastes.faded is not None:
        faded = tastes.faded.data[visits.entries, None]
        parts["taste"] += recent_gain * faded * vectors @ state.fold_in.rough_inverse
    for term in live.vector_terms if live else ():
        assert live is not None
        if (own := live.weights_of(term, visits.active)).any():
            added = np.sum(own[:, visits.owners, None] * term.parts(visits), axis=0)
            parts[term.name] = calibration.spread * added
    return parts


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
