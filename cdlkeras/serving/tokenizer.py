"""The twin of `data.text.tokenizer`, in TensorFlow ops."""

from functools import cache

import numpy as np
import tensorflow as tf

from cdlkeras.data.text.tokenizer import FOLDED_CODEPOINTS, FOLDING, REWRITES


@cache
def _fold_table() -> tuple[np.ndarray, np.ndarray]:
    folded = [FOLDING[codepoint] for codepoint in range(FOLDED_CODEPOINTS)]
    codepoints = np.array([ord(character) for character in "".join(folded)], np.int32)
    return codepoints, np.cumsum([0, *map(len, folded)], dtype=np.int32)


def tokenize(texts: tf.Tensor, rules: int) -> tf.RaggedTensor:
    """Split `[texts]` into folded words, `[texts, (words)]`."""
    table, starts = map(tf.constant, _fold_table())
    decoded = tf.strings.unicode_decode(texts, "UTF-8")
    known = tf.minimum(decoded.values, FOLDED_CODEPOINTS - 1)
    spans = tf.ragged.range(tf.gather(starts, known), tf.gather(starts, known + 1))
    original = tf.gather(decoded.values, spans.value_rowids())
    folded = tf.where(original < FOLDED_CODEPOINTS, tf.gather(table, spans.values), original)
    splits = tf.gather(spans.row_splits, decoded.row_splits)
    texts = tf.strings.unicode_encode(
        tf.RaggedTensor.from_row_splits(folded, splits, validate=False), "UTF-8"
    )
    for pattern, rewrite in REWRITES[rules]:
        texts = tf.strings.regex_replace(texts, pattern, rewrite)
    return tf.strings.split(texts)
