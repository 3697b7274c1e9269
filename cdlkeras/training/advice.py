"""What continued training cannot do, and so when to train afresh."""

import warnings
from collections.abc import Iterator

import numpy as np

from cdlkeras.data.bags import read_texts
from cdlkeras.data.dataset import Dataset

_GROWTH = 3
_LEAST_NEW_ITEMS = 10
_SAMPLE = 2000
_LOST_WORDS = 0.25  # more of the new items' words than of the old ones'


def warn_if_outgrown(old: Dataset, new: Dataset, both: Dataset) -> None:
    """Warn where a model's `old` data and the `new` together call for training afresh."""
    reasons = list(_reasons(old, both))
    if reasons:
        warnings.warn(
            f"Continued training keeps its vocabulary and settings, but {' and '.join(reasons)}. "
            "Run `cdlkeras retrain`, or cdlkeras.retrain, to choose them anew.",
            stacklevel=3,
        )
    before = old.origin.reading
    now = new.origin.reading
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
    first_items = old.origin.first_items or len(old.item_ids)
    newer_items = len(both.item_ids) - first_items
    if newer_items >= _LEAST_NEW_ITEMS and not both.content.text_model:
        usual = _unknown_share(both, 0, first_items)
        lost = _unknown_share(both, first_items, len(both.item_ids))
        if lost > usual + _LOST_WORDS:
            yield f"{lost:.0%} of the words of the {newer_items:,} newer items are unknown to it"


def _unknown_share(data: Dataset, start: int, stop: int) -> float:
    """Measure the share of the words of some items that the vocabulary lacks."""
    texts = data.content.filled("texts")[start : stop : 1 + (stop - start) // _SAMPLE]
    reread = read_texts(texts, titles=texts)
    if not reread.bag.nnz:
        return 0.0
    columns = reread.vocabulary.columns
    is_unknown = np.array([word not in data.content.vocabulary.columns for word in columns])
    counts = reread.bag.sum(axis=0)[list(columns.values())]
    return float(counts @ is_unknown / counts.sum())
