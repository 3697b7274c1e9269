"""From text to words. The SavedModel has a twin, which shares the folding and the patterns."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.text.markup import without_markup

_CHARACTERS_AT_ONCE = 2_000_000
FOLDED_CODEPOINTS = 0x10000
LATEST_RULES = 2
FIRST_RULES_WITHOUT_MARKUP = 2
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]\p{M}*"
_SEPARATORS = ((r"[^\p{L}\p{M}\p{N}]+", " "),)
_PAIRS = (
    (rf"((?:{_UNSPACED})+)", r" \1 "),
    # Doubling each character around a space turns "abc" into the pairs "a ab bc c".
    (rf"({_UNSPACED})", r"\1 \1"),
)
_SPELLINGS = (
    # Arabic and Hebrew vowel marks are optional. So is the stroke that stretches an Arabic word.
    (r"[\x{064B}-\x{0652}\x{0670}\x{0640}\x{0591}-\x{05BD}\x{05BF}\x{05C1}\x{05C2}]", ""),
    # Folding gives Turkish İ a dot of its own, and cannot know that I is the capital of ı.
    (r"i\x{0307}|ı", "i"),
)
# In C++ and C# the signs are part of the word. Two rare letters carry them past the separators.
_SIGNS = ((r"([a-z])\+\+", r"\1ǂ "), (r"\b([a-z])#", r"\1ǁ "))
_SIGNS_BACK = (("ǂ", "++"), ("ǁ", "#"))


def _particles(after: str, particles: str) -> tuple[str, str]:
    choices = "|".join(unicodedata.normalize("NFD", particles).split())
    return rf"({after})(?:{choices})( |$)", r"\1\2"


# Korean joins particles to a word, in a form that depends on how the word ends. Those that often
# end a short word of their own come off longer words only. Twice, since particles pile up.
_VOWEL = r"[\x{1161}-\x{1175}]"
_FINAL = r"[\x{11A8}-\x{11C2}]"
_SYLLABLE = rf"[\x{{1100}}-\x{{1112}}]{_VOWEL}{_FINAL}?"
_PARTICLES = 2 * (
    _particles(_SYLLABLE, "에서 에게 부터 까지 처럼 에"),
    _particles(_FINAL, "으로 이 을 은 과"),
    _particles(_VOWEL, "를 는 와"),
    _particles(_SYLLABLE * 2, "가 의 도 만 로"),
)
_BEYOND_ASCII = (*_SPELLINGS, *_PARTICLES, *_PAIRS)
# RE2 patterns for folded text, by version. A saved model keeps its version, so none may change.
REWRITES = {
    1: (*_SEPARATORS, *_PAIRS),
    2: (*_SPELLINGS, *_SIGNS, *_SEPARATORS, *_SIGNS_BACK, *_PARTICLES, *_PAIRS),
}


def fold(text: str) -> str:
    """Bring text to the form in which words are compared: no case, and accents as marks."""
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())


class _Folding(dict[int, str]):
    """`fold` a character at a time, as a graph has to do it."""

    def __missing__(self, codepoint: int) -> str:
        character = "?" if 0xD800 <= codepoint < 0xE000 else chr(codepoint)
        self[codepoint] = fold(character) if codepoint < FOLDED_CODEPOINTS else character
        return self[codepoint]


FOLDING = _Folding()


def tokenize(texts: Sequence[str], rules: int = LATEST_RULES) -> pa.ListArray:
    """Split each text into folded words, some of them empty. Unspaced scripts give pairs."""
    if rules >= FIRST_RULES_WITHOUT_MARKUP:
        texts = list(map(without_markup, texts))
    folded = [text.lower() if text.isascii() else text.translate(FOLDING) for text in texts]
    only_ascii = all(map(str.isascii, folded))
    cells = pa.array(folded, pa.large_string())
    for pattern, rewrite in REWRITES[rules]:
        if not (only_ascii and (pattern, rewrite) in _BEYOND_ASCII):
            cells = pc.replace_substring_regex(cells, pattern, rewrite)
    return pc.ascii_split_whitespace(cells)


def numbered_words(
    texts: Sequence[str], rules: int = LATEST_RULES
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the distinct words; and for each occurrence, its text's row and its word's number."""
    number_of: dict[str, int] = {}
    rows = [np.zeros(0, np.int32)]
    numbers = [np.zeros(0, np.int32)]
    batch_of_text = np.cumsum([len(text) + 1 for text in texts]) // _CHARACTERS_AT_ONCE
    starts = np.flatnonzero(np.diff(batch_of_text, prepend=-1)).tolist()
    for start, stop in pairwise([*starts, len(texts)]):
        words_by_text = tokenize(texts[start:stop], rules)
        encoded = pc.dictionary_encode(words_by_text.flatten())
        number_of_code = [
            number_of.setdefault(word, len(number_of)) if word else -1
            for word in encoded.dictionary.to_pylist()
        ]
        codes = np.from_dlpack(encoded.indices).astype(np.intp)
        batch_numbers = np.array(number_of_code, np.int32)[codes]
        batch_rows = np.from_dlpack(pc.list_parent_indices(words_by_text)).astype(np.int32) + start
        is_word = batch_numbers >= 0
        numbers.append(batch_numbers[is_word])
        rows.append(batch_rows[is_word])
    return list(number_of), np.concatenate(rows), np.concatenate(numbers)


class Vocabulary(list[str]):
    """The entries that a bag counts.

    Attributes:
        rules: The version of the rules that find them in text.
        uncounted: How many, at the end, are stop words. They are tokens, but no bag holds them.
    """

    def __init__(self, entries: Iterable[str] = (), rules: int = 1, uncounted: int = 0) -> None:
        super().__init__(entries)
        self.rules = rules
        self.uncounted = uncounted

    @classmethod
    def of(cls, entries: Iterable[str]) -> "Vocabulary":
        """Adopt words that were split elsewhere. They get the first rules, which change least."""
        return entries if isinstance(entries, Vocabulary) else cls(map(str, entries))

    @cached_property
    def columns(self) -> dict[str, int]:
        """The column for each folded entry. Of entries that fold alike, the first wins."""
        return {fold(word): column for column, word in reversed(list(enumerate(self)))}
