"""The items' content, held so that one item can change without copying the others."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import BLANKS, MAX_TOKENS, Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.items import as_label
from cdlkeras.data.rows import Rows, SparseRows
from cdlkeras.data.text.word_index import WordIndex

_MOST_APART = 2000


class Catalogue:
    """`form` is content without items: the vocabulary, and which forms the model reads."""

    def __init__(self, content: Content, reads: str) -> None:
        self.form = content.take(np.zeros(0, int))
        self._lists = {name: list(content.filled(name)) for name in BLANKS}
        self.titles, self.labels, self.texts = (
            self._lists[x] for x in ("titles", "labels", "texts")
        )
        self.edited: list[int] = []  # the rows that were put, in that order
        self._indexes: list[tuple[int, np.ndarray, WordIndex]] = []
        self._bag = SparseRows.of(content.bag)
        self._tokens = SparseRows.of(content.tokens) if reads == "tokens" else None
        self._vectors = None if content.vectors is None else Rows(content.vectors)

    @cached_property
    def labelled(self) -> dict[str, set[int]]:
        rows = defaultdict(set)
        for row, labels in enumerate(self.labels):
            for label in labels:
                rows[label].add(row)
        return rows

    def word_indexes(self) -> list[tuple[np.ndarray, WordIndex]]:
        """With their rows: one of all items, and one of those put since, which overrides it."""
        found, edited = self._indexes, self.edited
        if not found or len(edited) - found[0][0] > _MOST_APART + len(self.titles) // 50:
            found = [(len(edited), *self._indexed(np.arange(len(self.titles))))]
        elif found[-1][0] < len(edited):
            found = [found[0], (len(edited), *self._indexed(np.unique(edited[found[0][0] :])))]
        self._indexes = found
        return [own[1:] for own in found]

    def _indexed(self, rows: np.ndarray) -> tuple[np.ndarray, WordIndex]:
        titles, texts = ([own[row] for row in rows.tolist()] for own in (self.titles, self.texts))
        # Where the text is not known, its words stand in for it.
        lacking = np.flatnonzero([not text for text in texts])
        names = np.array(self.form.vocabulary, object)
        lengths, columns, _ = self._bag.entries(rows[lacking])
        for place, own in zip(
            lacking.tolist(), np.split(names[columns], np.cumsum(lengths)), strict=False
        ):
            texts[place] = " ".join(own) if self.form.named else ""
        return rows, WordIndex(titles, texts)

    def label_for(self, tag: str) -> str:
        """The values of a text column, such as a genre, are labels without their column's name."""
        if (label := as_label(tag)) in self.labelled:
            return label
        column, _, value = label.partition("=")
        return value if value and column in map(as_label, self.form.columns) else label.lstrip("#")

    def could_have(self, label: str) -> bool:
        """When all is sold out, "in_stock=true" is no mistake."""
        column, _, value = label.partition("=")
        other = {
            "true": "false",
            "false": "true",
            "yes": "no",
            "no": "yes",
            "1": "0",
            "0": "1",
        }.get(value)
        return label in self.labelled or f"{column}={other}" in self.labelled

    @cached_property
    def tfidf(self) -> sp.csr_array:
        bag = self._bag.take(slice(None), len(self.form.vocabulary))[0]
        return Corpus(replace(self.form, bag=bag), 0).tfidf()

    def take(self, rows: np.ndarray) -> Content:
        wanted = rows.tolist()
        lists: dict[str, Any] = {n: [own[row] for row in wanted] for n, own in self._lists.items()}
        lists |= {name: None for name, own in lists.items() if name != "titles" and not any(own)}
        return replace(
            self.form,
            bag=self._bag.take(rows, len(self.form.vocabulary))[0],
            tokens=self._tokens and self._tokens.take(rows, MAX_TOKENS)[0],
            vectors=self._vectors.array[rows] if self._vectors else None,
            **lists,
        )

    @cached_property
    def largest_number(self) -> float:
        """In the vectors that the items had at first."""
        vectors = self._vectors.array if self._vectors else np.zeros(0)
        return float(max(vectors.max(initial=0), -vectors.min(initial=0)))

    def put(self, rows: np.ndarray, content: Content) -> None:
        self._bag.put(rows, content.bag)
        if self._tokens:
            self._tokens.put(rows, content.tokens)
        if self._vectors:
            self._vectors.put(rows, 0 if content.vectors is None else content.vectors)
        labelled, given = vars(self).get("labelled"), {x: content.filled(x) for x in BLANKS}
        for row, place in sorted(zip(rows.tolist(), range(len(rows)), strict=True)):
            if labelled is not None:
                for label in self.labels[row] if row < len(self.labels) else ():
                    labelled[label].discard(row)
                for label in given["labels"][place]:
                    labelled[label].add(row)
            for name, own in self._lists.items():
                own[row : row + 1] = [given[name][place]]
        self.edited += rows.tolist()
        vars(self).pop("tfidf", None)
