"""What is known about each item apart from who liked it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.pictures.picture_model import PictureModel
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import Vocabulary
from cdlkeras.errors import CDLError

# Sequence encoders read an item's first words only. The bag of words counts them all.
MAX_TOKENS = 256
# The lists that have an entry for each item.
BLANKS = {"titles": "", "texts": "", "labels": (), "categories": (), "layouts": ()}
WHOLE_TEXT = ""  # in a layout, in place of the name of a column that has none
PICTURE_VECTOR = "picture_vector"  # the feature that a picture model makes
TAG_MARK = "#"  # no word starts with it, so a tag cannot collide with one

Layout = Sequence[tuple[str, int]]  # the column and the length of each cell of a text


def laid_out(cells_by_column: Mapping[str, Sequence[str]]) -> tuple[str, Layout]:
    """Join an item's cells into its text, and say where each is. A blank column has length 0."""
    cells = [(name, cell) for name, own in cells_by_column.items() for cell in own or [""]]
    text = "\n".join(cell for _, cell in cells if cell)
    return text, tuple((name, len(cell)) for name, cell in cells)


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
        attributes: The item table's numbers, dates, categories and pictures.
        features: Further arrays by name, each with a row an item. A missing row is all zero.
        picture_model: What made the feature `PICTURE_VECTOR` from the pictures, if anything did.
        layouts: Which column each part of each text came from, so that one can change alone.
        tag_columns: Those of the table that it was just read from, as labels spell them.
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
    attributes: Attributes = field(default_factory=Attributes)
    features: Mapping[str, np.ndarray] = field(default_factory=dict)
    picture_model: PictureModel | None = None
    layouts: Sequence[Layout] | None = None
    tag_columns: Sequence[str] = ()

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
            attributes=self.attributes.take(wanted),
            features={name: values[rows] for name, values in self.features.items()},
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
        more_features = other.features_like(self)
        return replace(
            self,
            bag=bag,
            tokens=tokens,
            vectors=vectors,
            described=None,
            attributes=self.attributes.followed_by(other.attributes, len(other)),
            features={
                name: np.concatenate([values, more_features[name]])
                for name, values in self.features.items()
            },
            **lists,
        )

    def with_known_columns(self) -> Content:
        """Drop the cells of the columns that are of no known kind."""
        attributes = self.attributes
        if attributes.cells.keys() == attributes.columns.keys():
            return self
        return replace(self, attributes=attributes.read_as(attributes.columns, len(self)))

    def features_like(self, known: Content) -> dict[str, np.ndarray]:
        """Return just the features that `known` has. One that is lacking here is all zero."""
        features = {}
        for name, known_values in known.features.items():
            shape = (len(self), *known_values.shape[1:])
            values = self.features[name] if name in self.features else np.zeros(shape)
            require_shape(name, shape[1:], values.shape[1:])
            features[name] = values.astype(known_values.dtype, copy=False)
        return features

    @property
    def given_width(self) -> int:
        """The width of the vectors, less a text model's part."""
        width = 0 if self.vectors is None else self.vectors.shape[1]
        return width - len(self.text_model.probe if self.text_model else ())

    @cached_property
    def column_matrix(self) -> sp.csr_array:
        """The numbers, dates and categories, a block for each, `[items, attributes.width]`."""
        return self.attributes.matrix(len(self))

    @property
    def pictures(self) -> Sequence[str] | None:
        """The path of each item's picture, or "". None if there is no column of pictures."""
        name = self.attributes.picture_column
        return None if name is None else self.attributes.cells[name]

    def filled(self, name: str) -> Sequence[Any]:
        """Return one of the lists in `BLANKS`, or blanks if there is none."""
        return getattr(self, name) or [BLANKS[name]] * len(self)

    def has_any(self) -> np.ndarray:
        """Tell which items have a known word, or anything else that an encoder can read."""
        has_any = np.diff(self.bag.indptr) > 0
        for values in (self.vectors, *self.features.values()):
            if values is not None:
                has_any |= values.any(axis=tuple(range(1, values.ndim)))
        for name in self.attributes.encoded:
            has_any |= np.array(list(map(bool, self.attributes.cells[name])), bool)
        return has_any

    def document_frequencies(self) -> np.ndarray:
        """Count the items that hold each word."""
        return np.bincount(self.bag.indices, minlength=self.bag.shape[1])


def require_shape(feature: str, known: Sequence[int], given: Sequence[int]) -> None:
    """Raise an error if one item's feature does not have the model's shape."""
    if tuple(known) != tuple(given):
        raise CDLError(f"An item's {feature!r} has the shape {[*known]}, not {[*given]}.")


def inverse_document_frequencies(frequencies: np.ndarray, items: int) -> np.ndarray:
    """Weigh words by their rarity: 1 + ln((1 + items) / (1 + frequency))."""
    return 1 + np.log((1 + items) / (1 + frequencies))
