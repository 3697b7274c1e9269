"""Turns the vocabulary's entries back into words that a shopkeeper knows, such as "Sci-Fi"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from cdlkeras.data.text.tokenizer import fold
from cdlkeras.recommending.catalogue import Catalogue

_WORD = re.compile(r"[^\W_]+")
_COMPOUND = re.compile(r"\b[^\W\d_]+(?:[-'’][^\W\d_]+)+")
_SCRAP = re.compile(r"\d+|[a-z]")  # a number or a letter, which means nothing alone
_MOST_CHARACTERS = 2000  # of a text, in which to look for spellings


@lru_cache(1 << 14)
def _wholes(text: str, labels: tuple[str, ...]) -> dict[str, str]:
    """Map each word that is part of a category or of a compound to that whole, as it is spelled."""
    wholes = _COMPOUND.findall(text)
    for label in labels:
        spelled = re.search(rf"(?<!\w){re.escape(label)}(?!\w)", text, re.IGNORECASE)
        if spelled:
            wholes.append(spelled[0])
    return {word: whole for whole in wholes for word in _WORD.findall(fold(whole))}


class Wording:
    """Finds words for items. It keeps what it has read of each, so make one for each question."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._tfidf = catalogue.tfidf
        self._vocabulary = catalogue.form.vocabulary
        self._weights: dict[int, dict[int, float]] = {}
        self._labels: dict[int, tuple[str, ...]] = {}

    def in_common(self, first_item: int, second_item: int, count: int) -> list[str]:
        """Return the words that add most to two items' likeness."""
        first = self._weights_of(first_item)
        second = self._weights_of(second_item)
        shared = sorted(first.keys() & second, key=lambda key: (-first[key] * second[key], key))

        def phrases() -> Iterator[str]:
            for column in shared:
                phrase = self._phrase(column, second_item)
                if phrase.casefold() == self._phrase(column, first_item).casefold():
                    yield phrase
                elif len(self._vocabulary[column]) > 2:  # "Hi-Fi" and "Sci-Fi" share no word
                    yield self._vocabulary[column]

        return self._first_distinct(phrases(), count)

    def strongest(self, weights: np.ndarray, items: Sequence[int], count: int) -> list[str]:
        """Return the words with the greatest `weights`, as most of these items spell them."""
        columns = np.flatnonzero(weights > 0)
        columns = columns[np.argsort(-weights[columns], kind="stable")]

        def usual_phrase(column: int) -> str:
            holders = [item for item in items if column in self._weights_of(item)]
            return Counter(self._phrase(column, item) for item in holders).most_common(1)[0][0]

        return self._first_distinct(map(usual_phrase, columns.tolist()), count)

    def _weights_of(self, item: int) -> dict[int, float]:
        """Read an item's tf-idf weights, by column."""
        if item not in self._weights:
            entries = slice(self._tfidf.indptr[item], self._tfidf.indptr[item + 1])
            columns = self._tfidf.indices[entries].tolist()
            self._weights[item] = dict(
                zip(columns, self._tfidf.data[entries].tolist(), strict=True)
            )
        return self._weights[item]

    def _phrase(self, column: int, item: int) -> str:
        text = self._catalogue.texts[item]
        if len(text) > 2 * _MOST_CHARACTERS:  # its categories come last
            text = f"{text[:_MOST_CHARACTERS]}\n{text[-_MOST_CHARACTERS:]}"
        word = self._vocabulary[column]
        return _wholes(text, self._labels_of(item)).get(fold(word), word)

    def _labels_of(self, item: int) -> tuple[str, ...]:
        """List an item's tags and categories, without their columns' names."""
        if item not in self._labels:
            labels = self._catalogue.labels_of(item)
            self._labels[item] = tuple(label.partition("=")[2] or label for label in labels)
        return self._labels[item]

    def _first_distinct(self, phrases: Iterable[str], count: int) -> list[str]:
        has_names = self._catalogue.form.named  # or else all words are numbers

        def distinct() -> Iterator[str]:
            seen = set()
            for phrase in phrases:
                if phrase.casefold() not in seen and not (has_names and _SCRAP.fullmatch(phrase)):
                    seen.add(phrase.casefold())
                    yield phrase

        return list(islice(distinct(), count))
