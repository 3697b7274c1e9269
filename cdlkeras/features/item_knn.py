"""Item-kNN: what is liked together with the user's likes.

It holds what K factors are too few for, such as one product in three colours. The tables change
only at a fit.
"""

import numpy as np

from cdlkeras.data.corpus import Corpus
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.features.cooccurrence import (
    PRODUCTS_AT_ONCE,
    Cooccurrences,
    CosineTable,
    liked_together,
    strongest,
    table_arrays,
)
from cdlkeras.features.feature import Needs, TableFeature
from cdlkeras.features.source import Arrays, TrainingLog

GROUP = "neighbours"
_STRONGEST_TWINS = 20


def _cooccurrences(log: TrainingLog) -> Cooccurrences:
    return liked_together(log.visits)


class Together(CosineTable):
    """What one user likes both of."""

    arrays = table_arrays("together")

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        return cls.as_saved(*log.shared(_cooccurrences))


class Twins(CosineTable):
    """The strongest of those, times the cosine of their words, which tells a tie from a chance."""

    arrays = table_arrays("twins")

    @classmethod
    def fit(cls, log: TrainingLog) -> Arrays:
        together, like_counts = log.shared(_cooccurrences)
        table = strongest(together, like_counts, _STRONGEST_TWINS)
        words = Corpus(log.data.content, 0).tfidf()
        rows = pair_rows(table)
        work = table.nnz * words.nnz // len(like_counts)
        for entries in np.array_split(np.arange(table.nnz), 1 + work // PRODUCTS_AT_ONCE):
            shared_words = words[rows[entries]].multiply(words[table.indices[entries]])
            table.data[entries] *= shared_words.sum(axis=1)
        return cls.as_saved(keep_pairs(table, table.data > 0), like_counts)


# The high power picks out near twins.
FEATURES = (
    TableFeature("together", GROUP, Together, fade=1.0, power=1.0),
    TableFeature("together_close", GROUP, Together, fade=1.0, power=3.0),
    TableFeature("together_lately", GROUP, Together, fade=0.7, power=1.0, needs=Needs.ORDER),
    TableFeature("together_lately_close", GROUP, Together, fade=0.7, power=3.0, needs=Needs.ORDER),
    TableFeature("twins", GROUP, Twins, fade=1.0, power=1.0),
)
