"""Says what items have, and share, in words that a shopkeeper knows, such as "Sci-Fi"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cdlkeras.data.items import as_label
from cdlkeras.data.text.tokenizer import fold
from cdlkeras.recommending.catalogue import Catalogue

_WORD = re.compile(r"[^\W_]+")
_COMPOUND = re.compile(r"\b[^\W\d_]+(?:[-'’][^\W\d_]+)+|\b[^\W_]+[™℠]")  # "™" folds into "tm"
_SCRAP = re.compile(r"\d+|[a-z]|[ivx]{2,4}")  # a number or a letter, which means nothing alone
_MOST_CHARACTERS = 2000  # of a text, in which to look for spellings
_MOST_ITEMS_KEPT = 5000
_NEAR = 0.1  # two numbers are alike if at most this share of the items lies between them
_RARE_SHARE = 0.02  # a word that more of the items have tells nothing of any two,
_RARE_COUNT = 40  # unless they are this few
_MOST_SHARED = 3  # of one column's categories


class _ItemWords(NamedTuple):
    """One item's words.

    Attributes:
        weights: Its tf-idf weights, by column.
        wholes: For each word that is part of a category or a compound, that whole as it is spelled.
        categories: By column, each of its categories, folded, with its spelling.
        telling: By column, how it spells those of its words that are worth naming if shared.
    """

    weights: dict[int, float]
    wholes: dict[str, str]
    categories: dict[str, dict[str, str]]
    telling: dict[int, str]


def _words_in(phrases: Iterable[str]) -> set[str]:
    return set(_WORD.findall(fold(" ".join(phrases))))


def _similar(column: str) -> str:
    """Say that two numbers or dates are near, whether the column is "price" or "released"."""
    verb = re.fullmatch(r"(\w{3,}(?<!e)ed)( at| on)?", column)
    return f"{verb[1]} at about the same time" if verb else f"similar {column}"


class Wording:
    """Finds words for items. It keeps what it has read of them, so it is good until one changes."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._tfidf = catalogue.tfidf
        self._vocabulary = catalogue.form.vocabulary
        self._columns = catalogue.form.attributes.encoded
        self._if_near = {
            name: _similar(name.replace("_", " "))
            for name, column in self._columns.items()
            if column.is_ordered
        }
        self._kept: dict[int, _ItemWords] = {}
        item_count, word_count = self._tfidf.shape
        having = np.bincount(self._tfidf.indices, minlength=word_count)
        self._is_rare = having <= max(_RARE_SHARE * item_count, _RARE_COUNT)

    def in_common(self, first_item: int, second_item: int, count: int) -> list[str]:
        """Return the telling words that add most to two items' likeness."""
        first = self._words_of(first_item)
        second = self._words_of(second_item)
        # "Hi-Fi" and "Sci-Fi" share no word, nor do two firms that end in "Ltd".
        shared = [
            column
            for column in first.telling.keys() & second.telling.keys()
            if first.telling[column].casefold() == second.telling[column].casefold()
        ]
        shared.sort(key=lambda column: (-first.weights[column] * second.weights[column], column))
        return list(dict.fromkeys(second.telling[column] for column in shared))[:count]

    def columns_in_common(self, first_item: int, second_item: int) -> list[str]:
        """Say in which of the encoder's columns two items are alike, the rarest likeness first."""
        first = self._words_of(first_item).categories
        second = self._words_of(second_item).categories
        found = []  # each phrase, after the share of all items that it would hold for
        for name, own in first.items():
            shared = [value for key, value in own.items() if key in second[name]]
            if shared:
                shared.sort(key=partial(self._share_with, name))
                phrase = f"same {name.replace('_', ' ')}: {', '.join(shared[:_MOST_SHARED])}"
                found.append((self._share_with(name, shared[0]), phrase))
        for name, phrase in self._if_near.items():
            places = self._catalogue.places_in(name)  # NaN for a blank cell
            if abs(places[first_item] - places[second_item]) <= _NEAR:
                found.append((2 * _NEAR, phrase))
        return [phrase for _, phrase in sorted(found, key=lambda pair: pair[0])]

    def _share_with(self, column: str, value: str) -> float:
        having = self._catalogue.labelled.get(as_label(f"{column}={value}"), ())
        return len(having) / len(self._catalogue.titles)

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
            words = _ItemWords(weights, self._wholes_of(item), self._categories_of(item), {})
            words = words._replace(telling=dict(self._telling(item, words)))
            self._kept[item] = words
        return words

    def _telling(self, item: int, words: _ItemWords) -> Iterator[tuple[int, str]]:
        """Leave out common words, scraps, and the pieces of what `columns_in_common` speaks of."""
        in_columns = _words_in(value for own in words.categories.values() for value in own)
        in_labels = _words_in(self._catalogue.labels[item])
        for column in words.weights:
            word = fold(self._vocabulary[column])
            if word not in in_columns and (self._is_rare[column] or word in in_labels):
                phrase = self._phrase(column, words)
                if not self._is_scrap(phrase):
                    yield column, phrase

    def _is_scrap(self, phrase: str) -> bool:
        has_names = self._catalogue.form.named  # or else all words are numbers
        return bool(has_names and _SCRAP.fullmatch(phrase))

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
        distinct: dict[str, str] = {}
        for phrase in phrases:
            if len(distinct) == count:
                break
            if not self._is_scrap(phrase):
                distinct.setdefault(phrase.casefold(), phrase)
        return list(distinct.values())
