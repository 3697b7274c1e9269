"""The items' content, held so that one item can change without copying the others."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.cells import values_in
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.content import BLANKS, MAX_TOKENS, Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.items import as_label
from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.text.word_index import WordIndex
from cdlkeras.errors import CDLError, examples

_EDITS_BEFORE_REINDEXING = 2000
_BYTES_OF_MASKS = 1 << 26
_OPPOSITES = {"true": "false", "false": "true", "yes": "no", "no": "yes", "1": "0", "0": "1"}


@lru_cache(1 << 16)
def _category_labels(column: str, separators: str, wrapped: bool, cell: str) -> tuple[str, ...]:
    return tuple(as_label(f"{column}={value}") for value in values_in(cell, separators, wrapped))


class IndexedItems(NamedTuple):
    """A word index over some item `rows`, made after so many `edits` of the catalogue."""

    rows: np.ndarray
    words: WordIndex
    edits: int


class Catalogue:
    """Holds every item's words, title, text, labels, cells, vector and features.

    Attributes:
        form: Content without items: the vocabulary, and which forms the model reads.
        cells: By column, each item's.
        edited: The rows that were put, in that order.
    """

    def __init__(self, content: Content, reads: str) -> None:
        content = content.with_known_columns()
        self.form = content.take(np.zeros(0, int))
        self.cells = {name: list(cells) for name, cells in content.attributes.cells.items()}
        self._features = {name: Rows(values) for name, values in content.features.items()}
        self._lists = {name: list(content.filled(name)) for name in BLANKS}
        self.titles = self._lists["titles"]
        self.labels = self._lists["labels"]
        self.texts = self._lists["texts"]
        self.edited: list[int] = []
        self._masks: dict[str, np.ndarray] = {}
        self._numbers: dict[str, Rows] = {}
        self._places: dict[str, np.ndarray] = {}
        self._indexes: list[IndexedItems] = []
        self._bag = SparseRows.of(content.bag)
        self._tokens = SparseRows.of(content.tokens) if "tokens" in reads.split("+") else None
        self._vectors = None if content.vectors is None else Rows(content.vectors)

    # Labels

    @cached_property
    def labelled(self) -> dict[str, set[int]]:
        """The rows of the items that have each label. A category is one too, as "brand=acme"."""
        rows = defaultdict(set)
        for row in range(len(self.labels)):
            for label in self.labels_of(row):
                rows[label].add(row)
        return rows

    def labels_of(self, row: int) -> list[str]:
        """List an item's labels, and its categories with their columns' names."""
        labels = list(self.labels[row])
        for name, column in self.form.attributes.columns.items():
            if column.kind == "category":
                labels += _category_labels(
                    name, column.separators, column.wrapped, self.cells[name][row]
                )
        return list(dict.fromkeys(labels))

    def mask_of(self, label: str) -> np.ndarray:
        """Mark the items that have a label. The mask is shared, and must not be changed."""
        mask = self._masks.get(label)
        if mask is None:
            mask = np.zeros(len(self.titles), bool)
            mask[np.fromiter(self.labelled.get(label, ()), np.int64)] = True
            if len(self._masks) * len(mask) > _BYTES_OF_MASKS:
                self._masks = {}
            if label in self.labelled:
                self._masks[label] = mask
        return mask

    def category_named(self, name: str) -> str:
        """Spell a column of categories or of tags as its labels start, or raise an error."""
        if as_label(name) not in self._labelled_columns:
            known = (
                examples(sorted(self._labelled_columns), 12) if self._labelled_columns else "none"
            )
            raise CDLError(
                f"The items have no column of categories {name!r}. They have {known}. "
                "Train with --category-columns."
            )
        return as_label(name)

    @cached_property
    def _labelled_columns(self) -> set[str]:
        columns = self.form.attributes.columns
        names = {as_label(name) for name in columns if columns[name].kind == "category"}
        return names | {label.partition("=")[0] for label in self.labelled if "=" in label}

    def numbers_in(self, name: str) -> tuple[Column, np.ndarray]:
        """Return a column of numbers or dates, and each item's; or raise an error."""
        columns = self.form.attributes.columns
        ordered = {as_label(key): key for key, column in columns.items() if column.is_ordered}
        key = ordered.get(as_label(name))
        if key is None:
            known = examples(ordered.values(), 12) if ordered else "none"
            raise CDLError(
                f"The items have no column of numbers or dates {name!r}. They have {known}. "
                "Train with --number-columns."
            )
        if key not in self._numbers:
            self._numbers[key] = Rows(columns[key].numbers(self.cells[key]))
        return columns[key], self._numbers[key].array

    def places_in(self, name: str) -> np.ndarray:
        """Return each item's place among the training items, in a column of numbers or dates."""
        if name not in self._places:
            column, numbers = self.numbers_in(name)
            self._places[name] = column.place_of(numbers)
        return self._places[name]

    def label_for(self, tag: str) -> str:
        """Spell a caller's tag as the catalogue spells its labels."""
        label = as_label(tag)
        if label in self.labelled:
            return label
        column, _, value = label.partition("=")
        # The values of a text column, such as a genre, are labels without their column's name.
        if value and column in map(as_label, self.form.columns):
            return value
        return label.lstrip("#")

    def could_have(self, label: str) -> bool:
        """Tell whether a label makes sense: when all is sold out, "in_stock=true" still does."""
        column, _, value = label.partition("=")
        return label in self.labelled or f"{column}={_OPPOSITES.get(value)}" in self.labelled

    # Words

    def word_indexes(self) -> list[IndexedItems]:
        """Return an index of all items, and perhaps one of those put since, which overrides it."""
        indexes = self._indexes
        edits = len(self.edited)
        most_edits = _EDITS_BEFORE_REINDEXING + len(self.titles) // 50
        if not indexes or edits - indexes[0].edits > most_edits:
            indexes = [self._indexed(np.arange(len(self.titles)))]
        elif indexes[-1].edits < edits:
            whole = indexes[0]
            indexes = [whole, self._indexed(np.unique(self.edited[whole.edits :]))]
        self._indexes = indexes
        return indexes

    def _indexed(self, rows: np.ndarray) -> IndexedItems:
        titles = [self.titles[row] for row in rows.tolist()]
        texts = [self.texts[row] for row in rows.tolist()]
        # Where the text is not known, its words stand in for it.
        without_text = np.flatnonzero([not text for text in texts])
        vocabulary = np.array(self.form.vocabulary, object)
        lengths, columns, _ = self._bag.entries(rows[without_text])
        words_by_item = np.split(vocabulary[columns], np.cumsum(lengths))
        for place, words in zip(without_text.tolist(), words_by_item, strict=False):
            texts[place] = " ".join(words) if self.form.named else ""
        return IndexedItems(rows, WordIndex(titles, texts), len(self.edited))

    @cached_property
    def tfidf(self) -> sp.csr_array:
        """Every item's tf-idf weights, `[items, words]`."""
        bag = self._bag.take(slice(None), len(self.form.vocabulary))[0]
        return Corpus(replace(self.form, bag=bag), 0).tfidf()

    @cached_property
    def largest_number(self) -> float:
        """The largest magnitude in the vectors that the items had at first."""
        vectors = self._vectors.array if self._vectors else np.zeros(0)
        largest = np.fmax.reduce(vectors, axis=None, initial=0)
        return float(max(largest, -np.fmin.reduce(vectors, axis=None, initial=0)))

    # Whole items

    def cells_to_show(self, row: int) -> dict[str, str]:
        """Return an item's filled cells, without its picture's path on this machine."""
        hidden = self.form.attributes.picture_column
        return {
            name: cells[row] for name, cells in self.cells.items() if cells[row] and name != hidden
        }

    def take(self, rows: np.ndarray) -> Content:
        """Copy out the content of these items."""
        lists: dict[str, Any] = {}
        for name, values in self._lists.items():
            taken = [values[row] for row in rows.tolist()]
            lists[name] = taken if name == "titles" or any(taken) else None
        return replace(
            self.form,
            bag=self._bag.take(rows, len(self.form.vocabulary))[0],
            tokens=self._tokens.take(rows, MAX_TOKENS)[0] if self._tokens else None,
            vectors=self._vectors.array[rows] if self._vectors else None,
            attributes=Attributes(self.cells, self.form.attributes.columns).take(rows.tolist()),
            features={name: values.array[rows] for name, values in self._features.items()},
            **lists,
        )

    def put(self, rows: np.ndarray, content: Content) -> None:
        """Replace the content of these rows. Those just past the end are added."""
        self._bag.put(rows, content.bag)
        if self._tokens:
            self._tokens.put(rows, content.tokens)
        if self._vectors:
            self._vectors.put(rows, 0 if content.vectors is None else content.vectors)
        for name, features in self._features.items():
            features.put(rows, content.features[name])
        given = {name: content.filled(name) for name in BLANKS}
        for place in np.argsort(rows, kind="stable").tolist():
            row = int(rows[place])
            old_labels = self.labels_of(row) if row < len(self.labels) else []
            for name, values in self._lists.items():
                values[row : row + 1] = [given[name][place]]
            for name, cells in self.cells.items():
                cells[row : row + 1] = [content.attributes.cells[name][place]]
            self._relabel(row, old_labels)
        for name, numbers in self._numbers.items():
            numbers.put(
                rows, self.form.attributes.columns[name].numbers(content.attributes.cells[name])
            )
        self._masks = {}
        self._places = {}
        vars(self).pop("_labelled_columns", None)
        self.edited += rows.tolist()
        vars(self).pop("tfidf", None)

    def _relabel(self, row: int, old_labels: list[str]) -> None:
        """Keep `labelled` up to date, if it has been made."""
        if "labelled" not in vars(self):
            return
        for label in old_labels:
            self.labelled[label].discard(row)
        for label in self.labels_of(row):
            self.labelled[label].add(row)
