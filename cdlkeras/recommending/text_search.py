"""Finds what was typed. Relevance leads, and popularity or taste only orders equals.

A score is 4 and more for the item's id, from 3 for its title, from 1.5 to 2.5 for all the words,
and below that a blend of the words that it has and its likeness to the query.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cdlkeras.data.text.word_index import words_of
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.top_k import NOTHING, Ranked, best
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.catalogue import Catalogue, IndexedItems
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.reranking import reranked
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State

_MOST_WORDS = 32
_MOST_TITLES = 2000
_ITEMS_FOR_CENTRE = 2000
_NEARLY_ALL = 0.9  # of the query's weight, so that a word such as "the" may be missing
_STEP = 0.02  # matches that differ by less are equal
_APPEAL = 0.9 * _STEP  # so that it never lifts an item over a better match

_SCORE_OF_ALL_WORDS = 1.5
_SCORE_OF_TITLE_WORDS = 3.0
_SCORE_OF_TITLE = 3.5
_SCORE_OF_ID = 4.0


def search(
    state: State,
    query: str,
    encode: Callable[[str], np.ndarray],
    of_user: Scores | None,
    request: Request,
) -> Lists:
    """List the items that answer a query. `encode` is called only if the hits are too few."""
    rank = _Search(state, query, encode, of_user, request).rank
    return reranked(state, request, rank, list_count=1)


def unknown_words(state: State, query: str) -> list[str]:
    """List the words of a query that no item has in any form. An item's id has none."""
    if (state.item_ids.find([query.strip(), query.strip().upper()]) >= 0).any():
        return []
    indexes = state.catalogue.word_indexes()
    words = list(dict.fromkeys(words_of(query)))[:_MOST_WORDS]
    count = len(state.item_ids)
    return [word for word in words if not _worth_of_word(indexes, word, count, loosely=True).any()]


class _Search:
    """One query's hits, which have its id or nearly all its words, and then related items."""

    def __init__(
        self,
        state: State,
        query: str,
        encode: Callable[[str], np.ndarray],
        of_user: Scores | None,
        request: Request,
    ) -> None:
        self._state = state
        self._boosts = request.boosts(state)
        self._query = query
        self._encode = encode
        self._of_user = of_user
        has_text_model = bool(state.catalogue.form.text_model)
        self._matches = _Matches(state.catalogue, words_of(query), has_text_model)

        spellings = dict.fromkeys([query, query.strip(), query.strip().upper()])
        by_id = state.item_ids.find(spellings)
        by_words = np.flatnonzero(self._matches.shares >= _NEARLY_ALL)
        self._hits = np.union1d(by_words, by_id[by_id >= 0])
        self._hit_scores = self._score_hits(by_id)

    def _score_hits(self, by_id: np.ndarray) -> np.ndarray:
        hits = self._hits
        scores = _SCORE_OF_ALL_WORDS + np.round(self._matches.quality[hits] / _STEP) * _STEP
        typed = self._query.casefold().split()
        for place in np.flatnonzero(self._matches.whole_titles[hits])[:_MOST_TITLES]:
            title = self._state.catalogue.titles[hits[place]].casefold().split()
            scores[place] = _SCORE_OF_TITLE if title == typed else _SCORE_OF_TITLE_WORDS
        scores[np.isin(hits, by_id)] = _SCORE_OF_ID
        return (scores + _APPEAL * self._appeal(hits)).astype(np.float32)

    def rank(self, lists: np.ndarray, depth: int, allowed: np.ndarray | None) -> Ranked:
        """Rank the hits alone if there are enough of them, and otherwise all items."""
        allowed = np.ones(len(self._state.item_ids), bool) if allowed is None else allowed.copy()
        if self._of_user:
            pairs = self._of_user.query.history.pairs
            allowed[pairs.indices[pairs.data == 0]] = False  # dislikes
        is_allowed_hit = allowed[self._hits]
        if np.count_nonzero(is_allowed_hit) < depth:
            return best(np.where(allowed, self._all_scores, np.float32(-np.inf))[None], depth)
        places, scores = best(self._hit_scores[is_allowed_hit][None], depth)
        return np.where(places == NOTHING, NOTHING, self._hits[is_allowed_hit][places]), scores

    @cached_property
    def _all_scores(self) -> np.ndarray:
        scores = (0.8 * self._matches.quality + 0.5 * self._likeness()).astype(np.float32)
        scores += _APPEAL * self._appeal(np.arange(len(scores)))
        scores[self._hits] = self._hit_scores
        return scores

    def _likeness(self) -> np.ndarray:
        """Measure the cosine of each item's code with the query's."""
        codes = self._state.items.codes.array
        try:
            code = self._encode(self._query)
        except CDLError:
            if not (len(self._hits) or self._matches.shares.any()):
                raise
            return self._likeness_to_best_matches()
        centre = np.zeros_like(code)
        if self._state.origin.encoder.get("settings"):
            # A `ColumnEncoder` gives all codes much in common, by which popular items would win.
            centre = codes[:: 1 + len(codes) // _ITEMS_FOR_CENTRE].mean(axis=0)
        return _cosines_about(centre, codes, code)

    def _likeness_to_best_matches(self) -> np.ndarray:
        """Let the best matches stand for a query of which the model knows no word."""
        if len(self._hits):
            best_matches = self._hits[np.argsort(-self._hit_scores)[:10]]
        else:
            best_matches = np.argsort(-self._matches.quality)[:10]
        codes = self._state.items.codes.array
        likeness = codes @ codes[best_matches].mean(axis=0)
        likeness /= max(np.abs(likeness).max(), 1e-12)
        return likeness

    def _appeal(self, rows: np.ndarray) -> np.ndarray:
        """Rate these items from 0 to 1, by the user's taste or else by popularity, with boosts."""
        if self._of_user:
            values = self._of_user.of_items(rows)[0]
        else:
            values = np.log1p(self._state.popularity.array[rows].clip(0))
        if not len(rows):
            return values
        if self._boosts:
            amounts = np.zeros(len(self._state.item_ids), np.float32)
            amounts[self._boosts[0]] = self._boosts[1]
            values = values + amounts[rows] * (values.std() or 1)
        return (values - values.min()) / max(np.ptp(values), 1e-12)


def _cosines_about(centre: np.ndarray, codes: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Measure each code's cosine with one code, as seen from a centre. No code is copied."""
    direction = (code - centre) / max(np.linalg.norm(code - centre), 1e-12)
    along, toward_centre = (codes @ np.column_stack([direction, centre])).T
    squares = np.einsum("ik,ik->i", codes, codes) - 2 * toward_centre + centre @ centre
    return (along - centre @ direction) / np.sqrt(np.maximum(squares, 1e-24))


class _Matches:
    """How well each item matches some words, which are weighed by their rarity.

    Attributes:
        shares: How much of the query it has, in any form.
        quality: The same, less for other forms and for words outside the title.
        whole_titles: Whether its title has just these words.
    """

    def __init__(self, catalogue: Catalogue, words: list[str], count_unknown_words: bool) -> None:
        item_count = len(catalogue.titles)
        indexes = catalogue.word_indexes()
        self.shares = np.zeros(item_count, np.float32)
        self.quality = np.zeros(item_count, np.float32)
        has_all_in_title = np.ones(item_count, bool)
        total_weight = 0.0
        for word in list(dict.fromkeys(words))[:_MOST_WORDS]:
            worth = _worth_of_word(indexes, word, item_count, loosely=False)
            if not worth.any():
                worth = _worth_of_word(indexes, word, item_count, loosely=True)
            holders = np.flatnonzero(worth)
            if len(holders) or count_unknown_words:
                weight = np.log(1 + item_count / (1 + len(holders)))
                self.shares[holders] += weight
                self.quality[holders] += weight * worth[holders]
                total_weight += weight
            has_all_in_title &= worth == 1
        self.shares /= total_weight or 1
        self.quality /= total_weight or 1

        self.whole_titles = has_all_in_title & bool(words)
        for index in reversed(indexes):  # the later index has an edited item's title
            places = np.flatnonzero(has_all_in_title[index.rows])
            rows = index.rows[places]
            self.whole_titles[rows] &= index.words.title_lengths[places] == len(words)
            has_all_in_title[rows] = False


def _worth_of_word(
    indexes: list[IndexedItems], word: str, item_count: int, loosely: bool
) -> np.ndarray:
    """Find each item's best match of a word: 1 for just that word in its title, and 0 for none."""
    worth = np.zeros(item_count, np.float32)
    for index in indexes:
        if index is not indexes[0]:
            worth[index.rows] = 0  # these items have changed since the first index was made
        for places, match_worth in index.words.matches(word, loosely):
            rows = index.rows[places]
            worth[rows] = np.maximum(worth[rows], match_worth)
    return worth
