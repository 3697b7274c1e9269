"""Finds what was typed. Relevance leads, and popularity or taste only orders equals.

A score is 4 and more for the item's id, from 3 for its title, from 1.5 to 2.5 for all the words,
and below that a blend of the words that it has and its likeness to the query.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from cdlkeras.data.text.word_index import words_of
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.controls import Request
from cdlkeras.recommending.lists import Lists
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes

_MOST_WORDS, _MOST_TITLES = 32, 2000
_NEARLY_ALL = 0.9  # of the query's weight, so that a word such as "the" may be missing
_STEP = 0.02  # matches that differ by less are equal
_ALL_WORDS, _SAME_WORDS, _TITLE, _ID = 1.5, 3.0, 3.5, 4.0


def search(
    state: State,
    query: str,
    code: Callable[[], np.ndarray],
    tastes: Tastes | None,
    request: Request,
) -> Lists:
    """`code` encodes the query, or raises if the model cannot. It is called only if needed."""
    words, count = words_of(query), len(state.item_ids)
    matched = _Matches(state.catalogue, words, bool(state.catalogue.form.text_model))
    named = state.item_ids.find(dict.fromkeys([query, query.strip(), query.strip().upper()]))
    rows = np.union1d(np.flatnonzero(matched.shares >= _NEARLY_ALL), named[named >= 0])
    scores = _ALL_WORDS + np.round(matched.quality[rows] / _STEP) * _STEP
    for place in np.flatnonzero(matched.whole_titles[rows])[:_MOST_TITLES]:
        typed = state.catalogue.titles[rows[place]].casefold().split() == query.casefold().split()
        scores[place] = _TITLE if typed else _SAME_WORDS
    scores[np.isin(rows, named)] = _ID
    scores = (scores + 0.9 * _STEP * _appeal(state, rows, tastes)).astype(np.float32)
    disliked = tastes.left_out(True).indices if tastes else np.zeros(0, int)

    @cache
    def with_related() -> np.ndarray:
        try:
            vector = code()
            likeness = state.codes.array @ (vector / max(np.linalg.norm(vector), 1e-12))
            likeness /= np.maximum(np.sqrt(np.einsum("ik,ik->i", *[state.codes.array] * 2)), 1e-12)
        except CDLError:
            if not (len(rows) or matched.shares.any()):
                raise
            # The model knows none of the words, so the best matches stand for the query.
            some = (
                rows[np.argsort(-scores)[:10]] if len(rows) else np.argsort(-matched.quality)[:10]
            )
            mean = state.codes.array[some].mean(axis=0)
            likeness = state.codes.array @ mean
            likeness /= max(np.abs(likeness).max(), 1e-12)
        every = (0.8 * matched.quality + 0.5 * likeness).astype(np.float32)
        every += 0.9 * _STEP * _appeal(state, np.arange(count), tastes)
        every[rows] = scores
        return every

    def rank(allowed: np.ndarray | None, depth: int) -> Ranked:
        allowed = np.ones(count, bool) if allowed is None else allowed.copy()
        allowed[disliked] = False
        if np.count_nonzero(kept := allowed[rows]) < depth:
            return best(np.where(allowed, with_related(), np.float32(-np.inf))[None], depth)
        places, found = best(scores[kept][None], depth)
        return np.where(places == NOTHING, NOTHING, rows[kept][places]), found

    return Lists(*request.arranged(state, rank, request.allowed(state)))


class _Matches:
    """For each item, with the words weighed by their rarity.

    Attributes:
        shares: How much of the query it has, in any form.
        quality: The same, less for other forms and for words outside the title.
        whole_titles: Whether its title has just these words.
    """

    def __init__(self, catalogue: Catalogue, words: list[str], all_count: bool) -> None:
        """Unless `all_count`, a word that no item has is passed over."""
        count, indexes, total = len(catalogue.titles), catalogue.word_indexes(), 0.0
        self.shares, self.quality = np.zeros((2, count), np.float32)
        exact = np.ones(count, bool)
        for word in list(dict.fromkeys(words))[:_MOST_WORDS]:
            own = np.zeros(count, np.float32)
            for loosely in (False, True):
                for later, (rows, index) in enumerate(indexes):
                    own[rows if later else slice(0)] = 0
                    for places, worth in index.matches(word, loosely):
                        own[rows[places]] = np.maximum(own[rows[places]], worth)
                if len(holders := np.flatnonzero(own)):
                    break
            weight = np.log(1 + count / (1 + len(holders))) * bool(len(holders) or all_count)
            self.shares[holders] += weight
            self.quality[holders] += weight * own[holders]
            total += weight
            exact &= own == 1
        self.shares /= total or 1
        self.quality /= total or 1
        self.whole_titles = exact & bool(words)
        for rows, index in indexes[::-1]:
            places = np.flatnonzero(exact[rows])
            self.whole_titles[rows[places]] &= index.title_lengths[places] == len(words)
            exact[rows[places]] = False


def _appeal(state: State, rows: np.ndarray, tastes: Tastes | None) -> np.ndarray:
    """From 0 to 1."""
    if tastes:
        ranked = state.ranked.array
        values = (ranked if len(rows) == len(ranked) else ranked[rows]) @ tastes.vectors()[0]
        if tastes.additions:
            tastes.additions.add_to(values[None], np.zeros(1, int), rows)
    else:
        values = np.log1p(state.popularity.array[rows].clip(0))
    return (values - values.min()) / max(np.ptp(values), 1e-12) if len(rows) else values
