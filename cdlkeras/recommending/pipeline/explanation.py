"""Scores and tastes in words. It needs only V and the bag of words, so it suits any encoder."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data.blocks import evenly
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.features import buying_again, carts
from cdlkeras.features.feature import PairFeature
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.shares import (
    shares_of_biases,
    shares_of_codes,
    shares_of_item_features,
    shares_of_likes,
)
from cdlkeras.recommending.pipeline.summary import (
    LIKED,
    NEW,
    OFTEN_LIKED,
    POPULAR,
    WITH_CART,
    Cause,
    Likes,
    summary_of,
)
from cdlkeras.recommending.state import State

BOOST = "boost"
PIN = "pin"
_USER_CODE = "user's code"

_WORDS_A_REASON = 3
_ITEMS_FOR_A_MEDIAN = 1000
_ITEMS_A_TOPIC = 20
_CHOSEN = "Chosen by the shop"
_CAUSES = {  # by term
    "season": "Popular at this time of year",
    BOOST: "Promoted by the shop",
    _USER_CODE: "Suits your profile",
    buying_again.GROUP: "You have had it before",
    carts.GROUP: WITH_CART,
}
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
    `columns` says what else the two items share, as "same developer: Valve" or "similar price".
    """

    terms: dict[str, float] = {}  # noqa: RUF012
    columns: Sequence[str] = ()

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"terms": self.terms, "columns": list(self.columns)}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, terms={self.terms}, columns={list(self.columns)})"


class _Explanation(NamedTuple):
    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float


class Explanation(_Explanation):
    """Why an item has its score for a user.

    Attributes:
        score: The score that `recommend` gives.
        reasons: One for each like, and one for how others like it; largest first. Their shares and
            `remainder` sum to `score`.
        words: The item's words that this user's high-scoring items hold most.
        remainder: What the item scores with anyone, for being popular or new. After posterior
            sampling, also the sampling error of u.
        summary: One sentence of at most 160 characters, which names what raises the score most.
    """

    summary: str = ""

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"summary": self.summary}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, summary={self.summary!r})"


class Why(NamedTuple):
    """The largest reasons for one entry of a list, and the sentence that sums up all of them."""

    reasons: list[Reason]
    summary: str


def explain(
    state: State, scores: Scores, item: int, word_count: int, request: Request
) -> Explanation:
    """Explain one item's score for the one user of a query."""
    items = np.array([item])
    why = of_query(state, scores, [items], request, word_count=word_count)[0][0]
    score = float(scores.at(np.zeros(1, int), items)[0])
    remainder = score - sum(reason.share for reason in why.reasons)

    tfidf = state.catalogue.tfidf
    all_scores = state.items.factors.array @ scores.query.users[0]
    # Shrunk toward zero, so that a word of this item alone does not win by default.
    word_affinity = (all_scores @ tfidf) / (tfidf.sum(axis=0) + 1)
    weights = tfidf[[item]].toarray()[0] * word_affinity
    words = state.wording.strongest(weights, [item], word_count)
    explanation = Explanation(score, why.reasons, words, remainder)
    explanation.summary = why.summary
    return explanation


def of_lists(
    state: State,
    rows: np.ndarray,
    items: Sequence[np.ndarray],
    request: Request,
    fallback: bool,
    most: int,
) -> list[list[Why]]:
    """Explain the lists that `lists.for_users` made for these users' rows."""
    by_user: list[list[Why]] = [[] for _ in rows]
    has_items = np.array([len(own) > 0 for own in items], bool)
    is_new = state.are_strangers(rows) & fallback
    for are_new in (False, True):
        places = np.flatnonzero(has_items & (is_new == are_new)).tolist()
        if not places:
            continue
        own_items = [items[place] for place in places]
        if are_new and not state.ranker.serves_new_users:
            cart = request.cart(state)
            companions = carts.companions_of(state.store, cart).items.tolist() if len(cart) else []
            found = [of_most_liked(state, own, request, set(companions)) for own in own_items]
        elif are_new:
            scores = queries.of_new_users(state, len(places), request)
            found = of_query(state, scores, own_items, request, most)
        else:
            scores = queries.of_users(state, rows[places], request)
            found = of_query(state, scores, own_items, request, most)
        for place, by_entry in zip(places, found, strict=True):
            by_user[place] = by_entry
    return by_user


def of_most_liked(
    state: State, items: np.ndarray, request: Request, companions: Collection[int] = ()
) -> list[Why]:
    """Explain a list that has any `companions` of a cart, and then goes by the number of likes."""
    pins = request.pins(state)
    popularity = state.popularity.array
    boosted = request.boosted(state, popularity.clip(0).astype(np.float32))
    usual = _usual_popularity(state)

    def summary(item: int) -> str:
        if item in pins:
            return _CHOSEN + "."
        if item in companions:
            return WITH_CART + "."
        own = float(popularity[item])
        causes = [Cause(own, _by_likes(state, own, usual))]
        return summary_of([*causes, Cause(float(boosted[item]) - own, _CAUSES[BOOST])], None)

    return [Why([], summary(item)) for item in items.tolist()]


def of_query(
    state: State,
    scores: Scores,
    items: Sequence[np.ndarray],
    request: Request,
    most: int | None = None,
    word_count: int = _WORDS_A_REASON,
) -> list[list[Why]]:
    """Find the `most` largest reasons, for each user and each of their own distinct `items`.

    A rule's reason comes first, and does not count among those.
    """
    visits = scores.query.visits
    own_reasons = _OwnReasons(state, scores, items, request)
    by_user = []
    for user, (term_names, shares) in enumerate(shares_of_likes(scores, items)):
        liked = visits.items[visits.bounds[user] : visits.bounds[user + 1]]
        by_like = shares.sum(axis=2)  # [items, likes]
        largest = np.argsort(-by_like, axis=1, kind="stable")[:, :most]  # [items, most]
        largest_likes = liked[largest].tolist()
        largest_shares = np.take_along_axis(shares, largest[..., None], axis=1).tolist()
        # An item that is bought again is a like too, but is no reason for itself.
        is_itself = liked == items[user][:, None]
        of_itself = (by_like * is_itself).sum(axis=1).tolist()
        all_likes = _all_likes(state, liked, np.where(is_itself, 0, by_like), items[user])
        by_item = []
        for place, item in enumerate(items[user].tolist()):
            others = own_reasons.of_item(user, place, item) + own_reasons.of_orders(user, item)
            rules = own_reasons.of_rules(user, item)
            reasons = [
                _of_like(state, like, item, zip(term_names, terms, strict=True), word_count)
                for like, terms in zip(largest_likes[place], largest_shares[place], strict=True)
            ]
            reasons = sorted(reasons + others, key=lambda reason: -reason.share)
            causes = own_reasons.causes(user, place, item, others + rules, of_itself[place])
            by_item.append(Why(rules + reasons[:most], summary_of(causes, all_likes[place])))
        by_user.append(by_item)
    return by_user


def _of_like(
    state: State, like: int, item: int, terms: Iterable[tuple[str, float]], words: int
) -> Reason:
    common = state.wording.in_common(like, item, words)
    reason = _reason(state.item_ids[like], state.catalogue.titles[like], common, dict(terms))
    reason.columns = state.wording.columns_in_common(like, item)
    return reason


def _all_likes(
    state: State, liked: np.ndarray, shares: np.ndarray, items: np.ndarray
) -> list[Likes | None]:
    """Sum up for each item the `shares` of all likes, `[items, likes]`."""
    if not len(liked):
        return [None] * len(items)
    totals = shares.sum(axis=1).tolist()
    greatest = shares.max(axis=1).tolist()
    best_likes = liked[shares.argmax(axis=1)].tolist()
    return [
        Likes(total, share, _name_of(state, like), partial(_in_common, state, like, item))
        for total, share, like, item in zip(
            totals, greatest, best_likes, items.tolist(), strict=True
        )
    ]


def _name_of(state: State, item: int) -> str:
    return state.catalogue.titles[item] or state.item_ids[item]


def _in_common(state: State, like: int, item: int) -> list[str]:
    words = state.wording.in_common(like, item, 2) if state.catalogue.form.named else []
    text = state.catalogue.texts[item].casefold()
    in_order = sorted(words, key=lambda word: text.find(word.casefold()))
    of_words = ["both mention " + " and ".join(f"‘{word}’" for word in in_order)] if words else []
    phrases = state.wording.columns_in_common(like, item)
    # A shared word says more than a similar price does.
    same = [phrase for phrase in phrases if phrase.startswith("same ")]
    return same[:1] + of_words + same[1:] + [one for one in phrases if one not in same]


def _usual_popularity(state: State) -> float:
    some_items = np.sort(evenly(state.popularity.array, _ITEMS_FOR_A_MEDIAN))
    return float(some_items[len(some_items) // 2])


def _by_likes(state: State, popularity: float, usual: float) -> str:
    """Name what an item has going for it with anyone."""
    if popularity <= 0:
        return NEW
    if popularity < usual:
        return LIKED
    return POPULAR if len(state.clock) else OFTEN_LIKED


def _reason(item: str, title: str, words: list[str], terms: dict[str, float]) -> Reason:
    reason = Reason(item, sum(terms.values()), title, words)
    reason.terms = {name: share for name, share in terms.items() if share or name == PIN}
    return reason


class _OwnReasons:
    """The reasons that come from no one like, and stand under the scored item's own id."""

    def __init__(
        self, state: State, scores: Scores, items: Sequence[np.ndarray], request: Request
    ) -> None:
        self._of_features = shares_of_item_features(scores, items)
        self._of_codes = shares_of_codes(scores, items)
        self._of_biases = shares_of_biases(scores, items)
        self._usual_popularity = _usual_popularity(state)
        self._state = state
        self._scores = scores
        self._pins = request.pins(state)
        self._keys = {
            feature: pair_keys(users, items)
            for feature, (users, items, _) in scores.of_pairs.items()
        }

    def of_item(self, user: int, place: int, item: int) -> list[Reason]:
        found = []
        terms = {group: shares[place] for group, shares in self._of_features[user].items()}
        if any(terms.values()):
            title = _TITLES[max(terms, key=lambda group: abs(terms[group]))]
            found.append(_reason(self._state.item_ids[item], title, [], terms))
        of_code = self._of_codes[user][place]
        if of_code:
            found.append(self._own(item, "It suits what is known of the user", _USER_CODE, of_code))
        return found

    def causes(
        self, user: int, place: int, item: int, reasons: list[Reason], of_itself: float
    ) -> list[Cause]:
        """Gather what raises an item's score, apart from the user's other likes."""
        popularity = self._state.popularity.array[item]
        general = _by_likes(self._state, popularity, self._usual_popularity)
        shares: dict[str, float] = defaultdict(float)
        shares[general] = self._of_biases[user][place]
        shares[_CAUSES[buying_again.GROUP]] = of_itself
        for reason in reasons:
            for term, share in reason.terms.items():
                if term == PIN:
                    return [Cause(np.inf, _CHOSEN)]
                shares[_CAUSES.get(term, general)] += share
        return [Cause(share, words) for words, share in shares.items()]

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
