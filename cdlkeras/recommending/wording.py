"""Says what items have, and share, in words that a shopkeeper knows, such as "Sci-Fi"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdlkeras.data.text.tokenizer import fold
from cdlkeras.recommending.catalogue import Catalogue

_WORD = re.compile(r"[^\W_]+")
_COMPOUND = re.compile(r"\b[^\W\d_]+(?:[-'’][^\W\d_]+)+")
_SCRAP = re.compile(r"\d+|[a-z]")  # a number or a letter, which means nothing alone
_MOST_CHARACTERS = 2000  # of a text, in which to look for spellings
_MOST_ITEMS_KEPT = 5000
_NEAR = 0.1  # two numbers are alike if at most this share of the items lies between them
_MOST_SHARED = 3  # of one column's categories


class _ItemWords(NamedTuple):
    """One item's words.

    Attributes:
        weights: Its tf-idf weights, by column.
        wholes: For each word that is part of a category or a compound, that whole as it is spelled.
        categories: By column, each of its categories, folded, with its spelling.
    """

    weights: dict[int, float]
    wholes: dict[str, str]
    categories: dict[str, dict[str, str]]


class Wording:
    """Finds words for items. It keeps what it has read of them, so it is good until one changes."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._tfidf = catalogue.tfidf
        self._vocabulary = catalogue.form.vocabulary
        self._columns = catalogue.form.attributes.encoded
        self._kept: dict[int, _ItemWords] = {}

    def in_common(self, first_item: int, second_item: int, count: int) -> list[str]:
        """Return the words that add most to two items' likeness."""
        first = self._words_of(first_item)
        second = self._words_of(second_item)
        shared = first.weights.keys() & second.weights.keys()
        if not shared:
            return []

        def strongest_first(column: int) -> tuple[float, int]:
            return -first.weights[column] * second.weights[column], column

        def phrases() -> Iterator[str]:
            for column in sorted(shared, key=strongest_first):
                phrase = self._phrase(column, second)
                if phrase.casefold() == self._phrase(column, first).casefold():
                    yield phrase
                elif len(self._vocabulary[column]) > 2:  # "Hi-Fi" and "Sci-Fi" share no word
                    yield self._vocabulary[column]

        return self._first_distinct(phrases(), count)

    def columns_in_common(self, first_item: int, second_item: int) -> list[str]:
        """Name the columns in which two items are alike, among those that the encoder reads."""
        first = self._words_of(first_item).categories
        second = self._words_of(second_item).categories
        phrases = []
        for name in self._columns:
            if name in first:
                shared = [value for key, value in first[name].items() if key in second[name]]
                if shared:
                    phrases.append(f"same {name}: {', '.join(shared[:_MOST_SHARED])}")
            else:
                places = self._catalogue.places_in(name)  # NaN for a blank cell
                if abs(places[first_item] - places[second_item]) <= _NEAR:
                    phrases.append(f"like {name}")
        return phrases

    def strongest(self, weights: np.ndarray, items: Sequence[int], count: int) -> list[str]:
        """Return the words with the greatest `weights`, as most of these items spell them."""
        columns = np.flatnonzero(weights > 0)
        columns = columns[np.argsort(-weights[columns], kind="stable")]
        by_item = [self._words_of(item) for item in items]

        def usual_phrase(column: int) -> str:
            phrases = (self._phrase(column, words) for words in by_item if column in words.weights)
            return Counter(phrases).most_common(1)[0][0]

        return self._first_distinct(map(usual_phrase, columns.tolist()), count)

    def _words_of(self, item: int) -> _ItemWords:
        words = self._kept.get(item)
        if words is None:
            if len(self._kept) > _MOST_ITEMS_KEPT:
                self._kept = {}
            entries = slice(self._tfidf.indptr[item], self._tfidf.indptr[item + 1])
            columns = self._tfidf.indices[entries].tolist()
            weights = dict(zip(columns, self._tfidf.data[entries].tolist(), strict=True))
            words = _ItemWords(weights, self._wholes_of(item), self._categories_of(item))
            self._kept[item] = words
        return words

    def _categories_of(self, item: int) -> dict[str, dict[str, str]]:
        return {
            name: column.values(self._catalogue.cells[name][item])
            for name, column in self._columns.items()
            if not column.is_ordered
        }

    def _wholes_of(self, item: int) -> dict[str, str]:
        text = self._catalogue.texts[item]
        if len(text) > 2 * _MOST_CHARACTERS:  # its categories come last
            text = f"{text[:_MOST_CHARACTERS]}\n{text[-_MOST_CHARACTERS:]}"
        wholes = _COMPOUND.findall(text)
        for label in self._catalogue.labels_of(item):
            value = label.partition("=")[2] or label
            spelled = re.search(rf"(?<!\w){re.escape(value)}(?!\w)", text, re.IGNORECASE)
            if spelled:
                wholes.append(spelled[0])
        return {word: whole for whole in wholes for word in _WORD.findall(fold(whole))}

    def _phrase(self, column: int, words: _ItemWords) -> str:
        word = self._vocabulary[column]
        return words.wholes.get(fold(word), word) if words.wholes else word

    def _first_distinct(self, phrases: Iterable[str], count: int) -> list[str]:
        has_names = self._catalogue.form.named  # or else all words are numbers
        distinct: dict[str, str] = {}
        for phrase in phrases:
            if len(distinct) == count:
                break
            if not (has_names and _SCRAP.fullmatch(phrase)):
                distinct.setdefault(phrase.casefold(), phrase)
        return list(distinct.values())
