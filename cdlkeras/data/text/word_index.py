"""Which items hold a word, in their title or further on, whether or not a model knows the word."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.text.tokenizer import numbered_words, tokenize

_MOST_CHARACTERS = 2000
_WORTH_IN_TITLE = 1.0
_WORTH_FURTHER_ON = 0.7
_LEAST_STEM = 3
_MOST_ENDING = 3
_PLURALS = ({"", "s"}, {"", "es"}, {"y", "ies"}, {"f", "ves"}, {"fe", "ves"})
_ACCENTS = re.compile("[\u0300-\u036f]")


def words_of(text: str) -> list[str]:
    """Split a query into words as the index holds them, without accents."""
    words = tokenize([text[:_MOST_CHARACTERS]])[0].as_py()
    return [_ACCENTS.sub("", word) for word in words if word]


class WordIndex:
    """Finds the items that hold a word. `title_lengths` are in words."""

    def __init__(self, titles: Sequence[str], texts: Sequence[str]) -> None:
        # All titles are read, and after them the texts that say more than their title.
        longer = [row for row, text in enumerate(texts) if text != titles[row]]
        passages = [*titles, *(texts[row][:_MOST_CHARACTERS] for row in longer)]
        item_of_passage = np.append(np.arange(len(titles)), longer).astype(np.int32)
        words, passage_rows, word_numbers = numbered_words(passages)

        unaccented = [word if word.isascii() else _ACCENTS.sub("", word) for word in words]
        self._words = sorted(set(unaccented))
        place_of = {word: place for place, word in enumerate(self._words)}
        places = np.array([place_of[word] for word in unaccented], np.int32)[word_numbers]
        items = item_of_passage[passage_rows]
        is_in_title = passage_rows < len(titles)
        self.title_lengths = np.bincount(items[is_in_title], minlength=len(titles))

        def holders(chosen: np.ndarray) -> sp.csr_array:
            marks = np.ones(np.count_nonzero(chosen), bool)
            shape = (len(self._words), len(titles))
            return sp.csr_array((marks, (places[chosen], items[chosen])), shape)

        self._holders = {
            _WORTH_IN_TITLE: holders(is_in_title),
            _WORTH_FURTHER_ON: holders(~is_in_title),
        }

    def matches(self, word: str, loosely: bool) -> Iterator[tuple[np.ndarray, float]]:
        """Yield rows that hold the word or a form of it, and how good a match that is, up to 1."""
        for place in self._places_near(word):
            closeness = _closeness(word, self._words[place], loosely)
            if not closeness:
                continue
            for worth, holders in self._holders.items():
                rows = holders.indices[holders.indptr[place] : holders.indptr[place + 1]]
                if len(rows):
                    yield rows, worth * closeness

    def _places_near(self, word: str) -> range:
        """Find the words with the same stem; for a short word or a number, only its own place."""
        if len(word) < _LEAST_STEM or word[-1].isdigit():
            start = bisect_left(self._words, word)
            return range(start, min(start + 1, len(self._words)))
        stem = word[: max(len(word) - _MOST_ENDING, _LEAST_STEM)]
        return range(bisect_left(self._words, stem), bisect_left(self._words, stem + "\U0010ffff"))


def _closeness(word: str, other: str, loosely: bool) -> float:
    """Judge from 0 to 1 whether two words are forms of one, which mostly differ at their ends."""
    if word == other:
        return 1.0
    if abs(len(word) - len(other)) > _MOST_ENDING:
        return 0.0
    letters = enumerate(zip_longest(word, other))
    stem_length = next(place for place, (first, second) in letters if first != second)
    if stem_length < _LEAST_STEM or other[-1].isdigit() or word[-1].isdigit():
        return 0.0
    endings = {word[stem_length:], other[stem_length:]}
    if endings in _PLURALS:
        return 0.9
    changed_letters = sum(map(len, endings))
    most_changed = 2 if stem_length > 4 else 0
    if loosely:
        most_changed = min(stem_length, 4)
    return 0.7 - 0.04 * changed_letters if changed_letters <= most_changed else 0.0
