"""Which items hold a word, in their title or further on, whether or not a model knows the word."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.text.tokenizer import numbered_words, tokenize

_MOST_CHARACTERS = 2000
_IN_TITLE, _FURTHER_ON = 1.0, 0.7
_LEAST_STEM, _MOST_ENDING = 3, 3
_PLURALS = ({"", "s"}, {"", "es"}, {"y", "ies"}, {"f", "ves"}, {"fe", "ves"})
_ACCENTS = re.compile("[\u0300-\u036f]")


def words_of(text: str) -> list[str]:
    return [
        _ACCENTS.sub("", word) for word in tokenize([text[:_MOST_CHARACTERS]])[0].as_py() if word
    ]


class WordIndex:
    """`title_lengths` are in words."""

    def __init__(self, titles: Sequence[str], texts: Sequence[str]) -> None:
        longer = [row for row, text in enumerate(texts) if text != titles[row]]
        words, rows, ids = numbered_words(
            [*titles, *(texts[row][:_MOST_CHARACTERS] for row in longer)]
        )
        bare = [word if word.isascii() else _ACCENTS.sub("", word) for word in words]
        self._words = sorted(set(bare))
        place = {word: number for number, word in enumerate(self._words)}
        columns, in_title = np.array([place[x] for x in bare], np.int32)[ids], rows < len(titles)
        self.title_lengths = np.bincount(rows[in_title], minlength=len(titles))
        rows = np.append(np.arange(len(titles)), longer).astype(np.int32)[rows]
        self._holders = [
            (worth, sp.csr_array((own[own], (columns[own], rows[own])), (len(place), len(titles))))
            for worth, own in ((_IN_TITLE, in_title), (_FURTHER_ON, ~in_title))
        ]

    def matches(self, word: str, loosely: bool) -> Iterator[tuple[np.ndarray, float]]:
        """Rows that hold the word or another form of it, and how good a match that is, up to 1."""
        stem = word[: max(len(word) - _MOST_ENDING, _LEAST_STEM)]
        last = stem + "\U0010ffff" if len(word) >= _LEAST_STEM and not word[-1].isdigit() else ""
        start = bisect_left(self._words, stem if last else word)
        for number in range(
            start, bisect_left(self._words, last) if last else min(start + 1, len(self._words))
        ):
            if closeness := _closeness(word, self._words[number], loosely):
                for worth, holders in self._holders:
                    if len(rows := holders.indices[slice(*holders.indptr[number : number + 2])]):
                        yield rows, worth * closeness


def _closeness(word: str, other: str, loosely: bool) -> float:
    """In most languages, the forms of a word differ in their last letters."""
    if word == other:
        return 1.0
    if abs(len(word) - len(other)) > _MOST_ENDING:
        return 0.0
    stem = next((n for n, (a, b) in enumerate(zip_longest(word, other)) if a != b))
    endings = {word[stem:], other[stem:]}
    if stem < _LEAST_STEM or other[-1].isdigit() or word[-1].isdigit():
        return 0.0
    if endings in _PLURALS:
        return 0.9
    changed = sum(map(len, endings))
    return 0.7 - 0.04 * changed if changed <= (min(stem, 4) if loosely else 2 * (stem > 4)) else 0.0
