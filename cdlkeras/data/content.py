"""What is known about each item apart from who liked it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import Vocabulary
from cdlkeras.errors import CDLError

# Sequence encoders read an item's first words only. The bag of words counts them all.
MAX_TOKENS = 256
BLANKS = {"titles": "", "texts": "", "labels": (), "categories": ()}  # the lists, an entry an item
TAG_MARK = "#"  # no word starts with it, so a tag cannot collide with one


def compact(matrix: sp.sparray | sp.spmatrix | np.ndarray) -> sp.csr_array:
    """Copy a matrix as float32, with 32-bit, sorted, unrepeated indices and no stored zeros."""
    result = sp.csr_array(matrix, dtype=np.float32, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Content:
    """Each item's content, in every form that its source allows.

    Attributes:
        bag: Counts of the vocabulary's entries, `[items, vocabulary]`.
        vocabulary: The name of each column of `bag`. Tags start with "#".
        titles: A line to show for each item; may be empty.
        tokens: Word order, `[items, MAX_TOKENS]`: at each position, a column of `bag` plus one.
        vectors: Precomputed vectors, `[items, dimensions]`.
        texts: The raw text, to read it again with another vocabulary; "" where it is not known.
        named: False for a bag of words that came without its vocabulary.
        labels: Each item's folded tags and categories, to filter by, whether or not they are words.
        columns: The item table's that held the text, so that later tables are read alike.
        incidental: Whether it was only found among the interactions, and so replaces no known text.
        text_model: What made the last columns of `vectors` from the text, if anything did.
        categories: Those of the labels that came from a text column, and not as tags.
        described: How many items, from the first, the item table listed, if not all.
    """

    bag: sp.csr_array
    vocabulary: Vocabulary
    titles: Sequence[str]
    tokens: sp.csr_array | None = None
    vectors: np.ndarray | None = None
    texts: Sequence[str] | None = None
    named: bool = True
    labels: Sequence[tuple[str, ...]] | None = None
    columns: Sequence[str] = ()
    incidental: bool = False
    text_model: TextModel | None = None
    categories: Sequence[tuple[str, ...]] | None = None
    described: int | None = None

    @classmethod
    def from_bag(
        cls, bag: sp.sparray | sp.spmatrix | np.ndarray, vocabulary: Sequence[str] | None = None
    ) -> Content:
        """Check word counts, and make content of them alone."""
        counts = compact(bag)
        items, words = counts.shape
        if not np.all(np.isfinite(counts.data) & (counts.data > 0)):
            raise CDLError(
                "The bag of words holds negative, infinite or NaN counts. "
                "Pass real-valued item features as vectors= instead."
            )
        if vocabulary is None:
            numbered = Vocabulary(f"word{i}" for i in range(words))
            return cls(counts, numbered, [""] * items, named=False)
        if len(vocabulary) != words:
            raise CDLError(
                f"The bag of words has {words:,} columns but the vocabulary has "
                f"{len(vocabulary):,} entries. Give one entry a column."
            )
        return cls(counts, Vocabulary.of(vocabulary), [""] * items)

    def __len__(self) -> int:
        return int(self.bag.shape[0])

    def take(self, rows: np.ndarray) -> Content:
        """Copy out these items."""
        wanted = rows.tolist()
        taken: dict[str, Any] = {}
        for name in BLANKS:
            values = getattr(self, name)
            if values is not None:
                taken[name] = [values[row] for row in wanted]
        return replace(
            self,
            bag=self.bag[rows],
            tokens=None if self.tokens is None else self.tokens[rows],
            vectors=None if self.vectors is None else self.vectors[rows],
            described=None,
            **taken,
        )

    def followed_by(self, other: Content) -> Content:
        """Join two sets of items, in the forms that both have. They share a vocabulary."""
        tokens = vectors = None
        if self.tokens is not None and other.tokens is not None:
            tokens = sp.vstack([self.tokens, other.tokens], format="csr")
        if self.vectors is not None and other.vectors is not None:
            vectors = np.concatenate([self.vectors, other.vectors])
        lists: dict[str, Any] = {
            name: [*self.filled(name), *other.filled(name)]
            for name in BLANKS
            if getattr(self, name) is not None or any(other.filled(name))
        }
        bag = sp.vstack([self.bag, other.bag], format="csr")
        return replace(self, bag=bag, tokens=tokens, vectors=vectors, described=None, **lists)

    def filled(self, name: str) -> Sequence[Any]:
        """Return one of the lists in `BLANKS`, or blanks if there is none."""
        return getattr(self, name) or [BLANKS[name]] * len(self)

    def has_any(self) -> np.ndarray:
        """Tell which items have a known word or a vector."""
        worded = np.diff(self.bag.indptr) > 0
        return worded if self.vectors is None else worded | self.vectors.any(axis=1)

    def document_frequencies(self) -> np.ndarray:
        """Count the items that hold each word."""
        return np.bincount(self.bag.indices, minlength=self.bag.shape[1])


def inverse_document_frequencies(frequencies: np.ndarray, items: int) -> np.ndarray:
    """Weigh words by their rarity: 1 + ln((1 + items) / (1 + frequency))."""
    return 1 + np.log((1 + items) / (1 + frequencies))
