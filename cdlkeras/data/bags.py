"""From raw text to a vocabulary, a bag of words and ordered tokens."""

import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import MAX_TOKENS, Content, compact, inverse_document_frequencies
from cdlkeras.data.text import stop_words as stop_lists
from cdlkeras.data.text.markup import without_markup
from cdlkeras.data.text.tokenizer import LATEST_RULES, Vocabulary, numbered_words, tokenize
from cdlkeras.errors import CDLError, require_count

DEFAULT_VOCABULARY_SIZE = 20_000
MAX_VOCABULARY = 5_000_000
_TITLE_LENGTH = 200


def read_texts(
    texts: Sequence[str],
    vocabulary: Sequence[str] | None = None,
    *,
    titles: Sequence[str] | None = None,
    vocabulary_size: int = DEFAULT_VOCABULARY_SIZE,
    stop_words: Collection[str] | None = None,
) -> Content:
    """Tokenize `texts`. Without a vocabulary, take the top words by tf-idf, stop words aside."""
    for text in texts:
        if not isinstance(text, str):
            raise CDLError(f'Item text must be a string, not {text!r}. Use "" for no text.')
    if vocabulary is not None:
        vocabulary = Vocabulary.of(vocabulary)
    rules = LATEST_RULES if vocabulary is None else vocabulary.rules
    # The distinct words; and for each occurrence, its text and its place among them.
    words, rows, word_numbers = numbered_words([] if vocabulary == [] else texts, rules)
    if vocabulary is None:
        require_count("vocabulary_size", vocabulary_size)
        counts = _count(rows, word_numbers, (len(texts), len(words)))
        unwanted = _stop_words(stop_words, words, counts, rules)
        vocabulary = Vocabulary(_top_words(words, counts, vocabulary_size, unwanted), rules)

    column_of_word = np.array([vocabulary.columns.get(word, -1) for word in words], np.int32)
    columns = column_of_word[word_numbers]
    is_known = columns >= 0
    rows = rows[is_known]
    columns = columns[is_known]
    is_counted = columns < len(vocabulary) - vocabulary.uncounted
    if titles is None:
        titles = [as_title(without_markup(text[:10_000])) for text in texts]
    return Content(
        bag=_count(rows[is_counted], columns[is_counted], (len(texts), len(vocabulary))),
        vocabulary=vocabulary,
        titles=titles,
        tokens=in_order(rows, columns, len(texts)),
        texts=texts,
    )


def _stop_words(
    given: Collection[str] | None, words: list[str], counts: sp.csr_array, rules: int
) -> Collection[str]:
    """Fold the given stop words, or else choose those of the catalogue's languages."""
    if given is not None:
        return frozenset(tokenize(list(given), rules).flatten().to_pylist())
    occurrences = dict(zip(words, counts.sum(axis=0).tolist(), strict=True))
    return stop_lists.for_catalogue(occurrences, rules)


def stop_words_in(texts: Sequence[str], rules: int) -> list[str]:
    """List the stop words that these texts use."""
    words, rows, word_numbers = numbered_words(texts, rules)
    counts = _count(rows, word_numbers, (len(texts), len(words)))
    stop_words = _stop_words(None, words, counts, rules)
    return sorted(word for word in words if word in stop_words)


def as_title(text: str) -> str:
    """Make one short line of a text."""
    return " ".join(text[:_TITLE_LENGTH].split())


def in_order(rows: np.ndarray, columns: np.ndarray, items: int) -> sp.csr_array:
    """Lay out words, given in reading order with sorted `rows`, as `Content.tokens`."""
    starts = np.searchsorted(rows, np.arange(items))
    positions = (np.arange(len(rows)) - starts[rows]).astype(np.int32)
    read = positions < MAX_TOKENS
    entries = (columns[read] + 1, (rows[read], positions[read]))
    return sp.csr_array(entries, shape=(items, MAX_TOKENS), dtype=np.int32)


def _count(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return compact(sp.coo_array((np.ones(len(rows), np.float32), (rows, columns)), shape=shape))


def _top_words(
    words: list[str], counts: sp.csr_array, size: int, unwanted: Collection[str]
) -> list[str]:
    """Pick the `size` words with the most tf-idf over all items."""
    frequencies = np.bincount(counts.indices, minlength=len(words))
    scores = counts.sum(axis=0) * inverse_document_frequencies(frequencies, counts.shape[0])
    ranked = sorted(zip((-scores).tolist(), words, strict=True))
    best = [word for _, word in ranked if word not in unwanted][:size]
    return [unicodedata.normalize("NFC", word) for word in best]
