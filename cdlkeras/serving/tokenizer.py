"""The twin of `data.text.tokenizer`, in TensorFlow ops."""

import html
import html.entities
from functools import cache

import numpy as np
import tensorflow as tf

from cdlkeras.data.text import markup
from cdlkeras.data.text.tokenizer import (
    FIRST_RULES_WITHOUT_MARKUP,
    FOLDED_CODEPOINTS,
    FOLDING,
    REWRITES,
)

_CUT = "\uf8ff\uf8fe"  # private-use characters, which mark where an entity begins and ends
_BUCKETS = 1 << 62
_NUMBERED = 0x2200  # entities by number reach through the alphabets and the punctuation


@cache
def _fold_table() -> tuple[np.ndarray, np.ndarray]:
    """Return all folded forms end to end, and where that of each code point starts."""
    forms = [FOLDING[codepoint] for codepoint in range(FOLDED_CODEPOINTS)]
    codepoints = np.array([ord(character) for character in "".join(forms)], np.int32)
    return codepoints, np.cumsum([0, *map(len, forms)], dtype=np.int32)


def _without_markup(texts: tf.Tensor) -> tf.Tensor:
    """Take out tags and read entities, twice, since markup may itself be escaped."""
    for _ in range(2):
        for pattern in (markup.HIDDEN, markup.TAG):
            texts = tf.strings.regex_replace(texts, pattern, " ")
        marked = tf.strings.regex_replace(texts, f"({markup.ENTITY})", f"{_CUT}\\1{_CUT}")
        pieces = tf.strings.split(marked, _CUT)
        texts = tf.strings.reduce_join(pieces.with_values(_unescaped(pieces.values)), axis=1)
    return texts


def _unescaped(pieces: tf.Tensor) -> tf.Tensor:
    """Read entities by name or by number, through one sorted table of their hashes."""
    keys, characters = map(tf.constant, _entities())
    plain = tf.strings.regex_replace(pieces, "^&#([xX]?)0+", r"&#\1")
    plain = tf.where(tf.strings.regex_full_match(plain, "&#.*"), tf.strings.lower(plain), plain)
    hashes = tf.strings.to_hash_bucket_fast(plain, _BUCKETS)
    places = tf.minimum(tf.searchsorted(keys, hashes), tf.size(keys) - 1)
    return tf.where(tf.gather(keys, places) == hashes, tf.gather(characters, places), pieces)


@cache
def _entities() -> tuple[np.ndarray, list[str]]:
    """Return the sorted hashes of all entities, and the text of each."""
    names = [f"&{name}" for name in html.entities.html5 if name.endswith(";")]
    names += [f"&#{spelled};" for n in range(1, _NUMBERED) for spelled in (n, f"x{n:x}")]
    with tf.init_scope():
        hashes = tf.strings.to_hash_bucket_fast(names, _BUCKETS).numpy()
    return np.sort(hashes), [html.unescape(names[index]) for index in np.argsort(hashes)]


def tokenize(texts: tf.Tensor, rules: int) -> tf.RaggedTensor:
    """Split `[texts]` into folded words, `[texts, (words)]`."""
    if rules >= FIRST_RULES_WITHOUT_MARKUP:
        texts = _without_markup(texts)
    texts = folded(texts)
    for pattern, rewrite in REWRITES[rules]:
        texts = tf.strings.regex_replace(texts, pattern, rewrite)
    return tf.strings.split(texts)


def as_labels(tags: tf.Tensor) -> tf.Tensor:
    """Fold `[tags]` as `data.items.as_label` does."""
    stripped = tf.strings.strip(folded(tags))
    return tf.strings.regex_replace(stripped, r"\s*=\s*", "=", replace_global=False)


def folded(texts: tf.Tensor) -> tf.Tensor:
    """Replace each character by its folded form, which may be longer or empty."""
    table, starts = map(tf.constant, _fold_table())
    decoded = tf.strings.unicode_decode(texts, "UTF-8")
    in_table = tf.minimum(decoded.values, FOLDED_CODEPOINTS - 1)
    spans = tf.ragged.range(tf.gather(starts, in_table), tf.gather(starts, in_table + 1))
    original = tf.gather(decoded.values, spans.value_rowids())
    replaced = tf.where(original < FOLDED_CODEPOINTS, tf.gather(table, spans.values), original)
    splits = tf.gather(spans.row_splits, decoded.row_splits)
    by_text = tf.RaggedTensor.from_row_splits(replaced, splits, validate=False)
    return tf.strings.unicode_encode(by_text, "UTF-8")
