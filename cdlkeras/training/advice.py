"""What continued training cannot do, and so when to train afresh."""

import warnings
from collections.abc import Iterator

import numpy as np

from cdlkeras.data.bags import read_texts
from cdlkeras.data.dataset import Dataset

_GROWTH = 3
_LEAST_NEW_ITEMS, _SAMPLE = 10, 2000
_LOST_WORDS = 0.25  # more of the new items' words than of the old ones'


def warn_if_outgrown(old: Dataset, new: Dataset, both: Dataset) -> None:
    if reasons := list(_reasons(old, both)):
        warnings.warn(
            f"Continued training keeps its vocabulary and settings, but {' and '.join(reasons)}. "
            "Run `cdlkeras retrain`, or cdlkeras.retrain, to choose them anew.",
            stacklevel=3,
        )
    before, now = (own.origin.reading for own in (old, new))
    if before.get("events") and now.get("event_column") and not now.get("events"):
        warnings.warn(
            f"The model's events were weighed as {before['events']}, and these were not. "
            "Give from_files the same events=.",
            stacklevel=3,
        )


def _reasons(old: Dataset, both: Dataset) -> Iterator[str]:
    tuned_on = old.origin.tuned_on or old.likes.nnz
    if both.likes.nnz >= _GROWTH * tuned_on:
        yield f"the likes have grown {both.likes.nnz / tuned_on:.0f}-fold since tuning"
    first, count = old.origin.first_items or len(old.item_ids), len(both.item_ids)
    if count - first >= _LEAST_NEW_ITEMS and not both.content.text_model:
        usual, lost = (_unknown_share(both, *span) for span in ((0, first), (first, count)))
        if lost > usual + _LOST_WORDS:
            yield f"{lost:.0%} of the words of the {count - first:,} newer items are unknown to it"


def _unknown_share(data: Dataset, start: int, stop: int) -> float:
    texts = data.content.filled("texts")[start : stop : 1 + (stop - start) // _SAMPLE]
    own = read_texts(texts, titles=texts)
    unknown = np.array(
        [word not in data.content.vocabulary.columns for word in own.vocabulary.columns]
    )
    counts = own.bag.sum(axis=0)[list(own.vocabulary.columns.values())]
    return float(counts @ unknown / counts.sum()) if own.bag.nnz else 0.0
