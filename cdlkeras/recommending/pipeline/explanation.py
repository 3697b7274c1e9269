"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.features import buying_again, carts
from cdlkeras.features.feature import PairFeature
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.shares import (
    shares_of_codes,
    shares_of_item_features,
    shares_of_likes,
)
from cdlkeras.recommending.state import State

BOOST = "boost"
PIN = "pin"
_USER_CODE = "user's code"

_ITEMS_A_TOPIC = 20
_TITLES = {
    "trend": "The trend among all users",
    "season": "The time of year",
    "newness": "It has no likes yet",
}


class _Reason(NamedTuple):
    item_id: str
    share: float
    title: str
    words: list[str]


class Reason(_Reason):
    """A liked item's share of a score, and the words that it has in common with the scored item.

    `terms` splits the share among "taste", "latest likes" and "neighbours". What an item has for
    how others like it is a reason too, under its own id, with the terms "trend", "season"
    and "newness". So are "user's code", "buying again", "cart", "boost" and "pin", each by itself.
    `columns` says what else the two items share, as "same developer: Valve" or "like price".
    """

    terms: dict[str, float] = {}  # noqa: RUF012
    columns: Sequence[str] = ()

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"terms": self.terms, "columns": list(self.columns)}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, terms={self.terms}, columns={list(self.columns)})"


class Explanation(NamedTuple):
    """Why an item has its score for a user.

    Attributes:
        score: The score that `recommend` gives.
        reasons: One for each like, and one for how others like it; largest first. Their shares and
            `remainder` sum to `score`.
        words: The item's words that this user's high-scoring items hold most.
        remainder: What the item scores with anyone, for being popular or new. After posterior
            sampling, also the sampling error of u.
    """

    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float


def explain(
    state: State, scores: Scores, item: int, word_count: int, request: Request
) -> Explanation:
    """Explain one item's score for the one user of a query."""
    items = np.array([item])
    item_reasons = reasons(state, scores, [items], word_count, request)[0][0]
    score = float(scores.at(np.zeros(1, int), items)[0])
    remainder = score - sum(reason.share for reason in item_reasons)

    tfidf = state.catalogue.tfidf
    all_scores = state.items.factors.array @ scores.query.users[0]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    word_affinity = (all_scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    weights = tfidf[[item]].toarray()[0] * word_affinity
    words = state.wording.strongest(weights, [item], word_count)
    return Explanation(score, item_reasons, words, remainder)


def reasons(
    state: State,
    scores: Scores,
    items: Sequence[np.ndarray],
    word_count: int,
    request: Request,
    most: int | None = None,
) -> list[list[list[Reason]]]:
    """Find the `most` largest reasons, for each user and each of their own distinct `items`.

    A rule's reason comes first, and does not count among those.
    """
    visits = scores.query.visits
    own_reasons = _OwnReasons(state, scores, request)
    of_items = shares_of_item_features(scores, items)
    of_codes = shares_of_codes(scores, items)
    by_user = []
    for user, (term_names, shares) in enumerate(shares_of_likes(scores, items)):
        liked = visits.items[visits.bounds[user] : visits.bounds[user + 1]].tolist()
        largest = np.argsort(-shares.sum(axis=2), axis=1, kind="stable")[:, :most]  # [items, most]
        largest_shares = np.take_along_axis(shares, largest[..., None], axis=1).tolist()
        by_item = []
        for place, item in enumerate(items[user].tolist()):
            item_reasons = []
            for like, by_term in zip(largest[place].tolist(), largest_shares[place], strict=True):
                row = liked[like]
                terms = dict(zip(term_names, by_term, strict=True))
                common = state.wording.in_common(row, item, word_count)
                title = state.catalogue.titles[row]
                reason = _reason(state.item_ids[row], title, common, terms)
                reason.columns = state.wording.columns_in_common(row, item)
                item_reasons.append(reason)
            terms = {group: of_group[place] for group, of_group in of_items[user].items()}
            if any(terms.values()):
                title = _TITLES[max(terms, key=lambda group: abs(terms[group]))]
                item_reasons.append(_reason(state.item_ids[item], title, [], terms))
            if of_codes[user][place]:
                terms = {_USER_CODE: float(of_codes[user][place])}
                title = "It suits what is known of the user"
                item_reasons.append(_reason(state.item_ids[item], title, [], terms))
            item_reasons += own_reasons.of_orders(user, item)
            item_reasons.sort(key=lambda reason: -reason.share)
            by_item.append(own_reasons.of_rules(user, item) + item_reasons[:most])
        by_user.append(by_item)
    return by_user


def _reason(item: str, title: str, words: list[str], terms: dict[str, float]) -> Reason:
    reason = Reason(item, sum(terms.values()), title, words)
    reason.terms = {name: share for name, share in terms.items() if share or name == PIN}
    return reason


class _OwnReasons:
    """The reasons that come from no one like, and stand under the scored item's own id."""

    def __init__(self, state: State, scores: Scores, request: Request) -> None:
        self._state = state
        self._scores = scores
        self._pins = request.pins(state)
        self._keys = {
            feature: pair_keys(users, items)
            for feature, (users, items, _) in scores.of_pairs.items()
        }

    def of_orders(self, user: int, item: int) -> list[Reason]:
        found = []
        for feature, keys in self._keys.items():
            place = places_of(keys, pair_keys(np.array([user]), np.int32(item)))[0]
            share = self._scores.of_pairs[feature].values[place]
            if place >= 0 and share:
                found.append(self._own(item, self._title(feature, place), feature.group, share))
        return found

    def _title(self, feature: PairFeature, place: int) -> str:
        if feature is carts.OF_OWN_ORDERS:
            return "It was in an earlier order like this cart"
        if feature.group == carts.GROUP:
            return "It goes with the cart"
        count = round(float(self._scores.query.shared(buying_again.Purchases).counts[place]))
        return "Buying again" + (f": bought {count} times" if count > 1 else "")

    def of_rules(self, user: int, item: int) -> list[Reason]:
        found = []
        if item in self._pins:
            found.append(self._own(item, f"A rule pins it to place {self._pins[item] + 1}", PIN, 0))
        boosts = self._scores.boosts
        if boosts and item in boosts.items:
            share = boosts.amounts[np.searchsorted(boosts.items, item)] * self._scores.spreads[user]
            found.append(self._own(item, "A rule boosts or buries it", BOOST, share))
        return found

    def _own(self, item: int, title: str, term: str, share: float) -> Reason:
        return _reason(self._state.item_ids[item], title, [], {term: float(share)})


def topics(state: State, user: np.ndarray, count: int, word_count: int) -> list[list[str]]:
    """Cluster the items that suit the user best, and name each cluster by its words."""
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import

    items = state.items.factors.array
    scores = items @ user
    best = np.argsort(-scores, kind="stable")[: _ITEMS_A_TOPIC * count]
    best = best[scores[best] > 0]
    labels = np.zeros(len(best))
    if len(best) > 1:
        directions = items[best] / np.linalg.norm(items[best], axis=1, keepdims=True)
        labels = fcluster(linkage(directions, "ward"), count, "maxclust")
    clusters = [best[labels == label] for label in np.unique(labels)]
    clusters.sort(key=lambda rows: -scores[rows].sum())
    tfidf = state.catalogue.tfidf
    named = [
        state.wording.strongest(scores[rows] @ tfidf[rows], rows.tolist(), word_count)
        for rows in clusters
    ]
    return [words for words in named if words]
