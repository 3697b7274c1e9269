"""One tokenizer, made of TensorFlow ops, so that training and the SavedModel cannot disagree."""

import unicodedata
from functools import cache

import numpy as np
import tensorflow as tf

_FOLDED_CODEPOINTS = 0x10000
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]\p{M}*"
_REWRITES = (
    (r"[^\p{L}\p{M}\p{N}]+", " "),
    (rf"((?:{_UNSPACED})+)", r" \1 "),
    # Doubling each character around a space turns "abc" into the pairs "a ab bc c".
    (rf"({_UNSPACED})", r"\1 \1"),
)


def fold(text: str) -> str:
    """The form in which words are compared: no case, and accents as separate marks."""
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())


@cache
def _fold_table() -> tuple[np.ndarray, np.ndarray]:
    folded = [fold(chr(codepoint)) for codepoint in range(_FOLDED_CODEPOINTS)]
    codepoints = np.array([ord(character) for character in "".join(folded)], np.int32)
    return codepoints, np.cumsum([0, *map(len, folded)], dtype=np.int32)


def tokenize(texts: tf.Tensor) -> tf.RaggedTensor:
    """Split `[texts]` into folded words, `[texts, (words)]`. Unspaced scripts give pairs."""
    table, starts = map(tf.constant, _fold_table())
    decoded = tf.strings.unicode_decode(texts, "UTF-8")
    known = tf.minimum(decoded.values, _FOLDED_CODEPOINTS - 1)
    spans = tf.ragged.range(tf.gather(starts, known), tf.gather(starts, known + 1))
    original = tf.gather(decoded.values, spans.value_rowids())
    folded = tf.where(original < _FOLDED_CODEPOINTS, tf.gather(table, spans.values), original)
    splits = tf.gather(spans.row_splits, decoded.row_splits)
    texts = tf.strings.unicode_encode(
        tf.RaggedTensor.from_row_splits(folded, splits, validate=False), "UTF-8"
    )
    for pattern, rewrite in _REWRITES:
        texts = tf.strings.regex_replace(texts, pattern, rewrite)
    return tf.strings.split(texts)
