"""The items' content, held so that one item can change without copying the others."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import MAX_TOKENS, Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.rows import Rows, SparseRows


class Catalogue:
    """`form` is content without items: the vocabulary, and which forms the model reads."""

    def __init__(self, content: Content, reads: str) -> None:
        self.form = content.take(np.zeros(0, int))
        self.titles = list(content.titles)
        self.labels = list(content.all_labels())
        self._bag = SparseRows(content.bag)
        self._tokens = SparseRows(content.tokens) if reads == "tokens" else None
        self._vectors = None if content.vectors is None else Rows(content.vectors)

    @cached_property
    def labelled(self) -> dict[str, set[int]]:
        rows = defaultdict(set)
        for row, labels in enumerate(self.labels):
            for label in labels:
                rows[label].add(row)
        return rows

    @cached_property
    def tfidf(self) -> sp.csr_array:
        bag = self._bag.take(slice(None), len(self.form.vocabulary))[0]
        return Corpus(replace(self.form, bag=bag), 0).tfidf()

    def take(self, rows: np.ndarray) -> Content:
        labels = [self.labels[row] for row in rows.tolist()]
        return replace(
            self.form,
            bag=self._bag.take(rows, len(self.form.vocabulary))[0],
            titles=[self.titles[row] for row in rows.tolist()],
            tokens=self._tokens and self._tokens.take(rows, MAX_TOKENS)[0],
            vectors=self._vectors.array[rows] if self._vectors else None,
            texts=None,
            labels=labels if any(labels) else None,
        )

    def put(self, rows: np.ndarray, content: Content) -> None:
        self._bag.put(rows, content.bag)
        if self._tokens:
            self._tokens.put(rows, content.tokens)
        if self._vectors:
            self._vectors.put(rows, 0 if content.vectors is None else content.vectors)
        labelled = vars(self).get("labelled")
        entries = zip(rows.tolist(), content.titles, content.all_labels(), strict=True)
        for row, title, labels in sorted(entries):
            if labelled is not None:
                for label in self.labels[row] if row < len(self.labels) else ():
                    labelled[label].discard(row)
                for label in labels:
                    labelled[label].add(row)
            self.titles[row : row + 1], self.labels[row : row + 1] = [title], [labels]
        vars(self).pop("tfidf", None)
