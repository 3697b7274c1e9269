"""From text to words. The SavedModel has a twin, which shares the folding and the patterns."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

FOLDED_CODEPOINTS = 0x10000
LATEST_RULES = 1
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]\p{M}*"
_SEPARATORS = ((r"[^\p{L}\p{M}\p{N}]+", " "),)
_PAIRS = (
    (rf"((?:{_UNSPACED})+)", r" \1 "),
    # Doubling each character around a space turns "abc" into the pairs "a ab bc c".
    (rf"({_UNSPACED})", r"\1 \1"),
)
# RE2 patterns for folded text, by version. A saved model keeps its version, so none may change.
REWRITES = {1: (*_SEPARATORS, *_PAIRS)}


def fold(text: str) -> str:
    """The form in which words are compared: no case, and accents as separate marks."""
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())


class _Folding(dict[int, str]):
    """`fold` a character at a time, as a graph has to do it."""

    def __missing__(self, codepoint: int) -> str:
        character = "?" if 0xD800 <= codepoint < 0xE000 else chr(codepoint)
        self[codepoint] = fold(character) if codepoint < FOLDED_CODEPOINTS else character
        return self[codepoint]


FOLDING = _Folding()


def tokenize(texts: Sequence[str], rules: int = LATEST_RULES) -> pa.ListArray:
    """Each text's folded words, among which may be empty ones. Unspaced scripts give pairs."""
    folded = [text.lower() if text.isascii() else text.translate(FOLDING) for text in texts]
    only_ascii = all(map(str.isascii, folded))
    cells = pa.array(folded, pa.large_string())
    for pattern, rewrite in REWRITES[rules]:
        if not (only_ascii and (pattern, rewrite) in _PAIRS):
            cells = pc.replace_substring_regex(cells, pattern, rewrite)
    return pc.ascii_split_whitespace(cells)


class Vocabulary(list[str]):
    """The entries that a bag counts, with the version of the rules that find them in text."""

    def __init__(self, entries: Iterable[str] = (), rules: int = 1) -> None:
        super().__init__(entries)
        self.rules = rules

    @classmethod
    def of(cls, entries: Iterable[str]) -> "Vocabulary":
        """Words that were split elsewhere get the first rules, which change a word least."""
        return entries if isinstance(entries, Vocabulary) else cls(map(str, entries))

    @cached_property
    def columns(self) -> dict[str, int]:
        """The column for each folded entry. Of entries that fold alike, the first wins."""
        return {fold(word): column for column, word in reversed(list(enumerate(self)))}
