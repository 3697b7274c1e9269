"""Ranked lists as arrays, and the forms in which a caller gets them."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.recommending.item_columns import cells_of
from cdlkeras.recommending.state import State


class Recommendation(NamedTuple):
    """An item in a list. `std` is the score's posterior standard deviation, after sampling."""

    item_id: str
    score: float
    title: str = ""
    std: float | None = None


class LikelyUser(NamedTuple):
    """A user, and their score for the item that was asked about."""

    user_id: str
    score: float


class SimilarUser(NamedTuple):
    """A user, and the cosine of their vector with that of the user who was asked about."""

    user_id: str
    score: float


class Lists(NamedTuple):
    """Item rows with their scores and standard deviations, each `[lists, k]`."""

    rows: np.ndarray
    scores: np.ndarray
    stds: np.ndarray | None = None

    @classmethod
    def empty(cls, count: int, length: int, with_stds: bool = False) -> "Lists":
        """Make lists that hold nothing yet."""
        shape = (count, length)
        stds = np.full(shape, np.nan, np.float32) if with_stds else None
        return cls(np.full(shape, NOTHING), np.full(shape, -np.inf, np.float32), stds)

    def fill(self, places: np.ndarray, lists: "Lists") -> None:
        """Write other lists into these `places`."""
        for whole, part in zip(self, lists, strict=True):
            if whole is not None and part is not None:
                whole[places, : part.shape[1]] = part[:, : whole.shape[1]]

    def named(self, state: State) -> list[list[Recommendation]]:
        """Give the entries their ids and titles."""
        is_entry = self.rows != NOTHING
        rows = self.rows[is_entry].tolist()
        ids = state.item_ids.take(rows)
        scores = self.scores[is_entry].tolist()
        all_titles = state.catalogue.titles
        titles = [all_titles[row] for row in rows]
        stds = [None] * len(rows)
        if self.stds is not None:
            stds = [None if math.isnan(std) else std for std in self.stds[is_entry].tolist()]
        entries = list(map(Recommendation._make, zip(ids, scores, titles, stds, strict=True)))
        ends = np.cumsum(is_entry.sum(axis=1)).tolist()
        return [entries[start:end] for start, end in pairwise([0, *ends])]

    def table(
        self,
        state: State,
        users: list[str],
        offset: int,
        summaries: list[str] | None = None,
        item_columns: Sequence[str] = (),
    ) -> pa.Table:
        """Make a table with a row an entry. Each text is held once, however many lists have it."""
        owners, places = np.nonzero(self.rows != NOTHING)
        rows = self.rows[owners, places]
        is_used = np.zeros(len(state.item_ids), bool)
        is_used[rows] = True
        used_items = np.flatnonzero(is_used).tolist()
        item_codes = (np.cumsum(is_used) - 1)[rows]
        columns = {
            "user_id": _dictionary(owners, users),
            "rank": (places + 1 + offset).astype(np.int32),
            "item_id": _dictionary(item_codes, state.item_ids.take(used_items)),
            "score": self.scores[owners, places],
        }
        if self.stds is not None:
            columns["std"] = pa.array(self.stds[owners, places], from_pandas=True)
        titles = [state.catalogue.titles[row] for row in used_items]
        columns["title"] = _dictionary(item_codes, titles)
        if summaries is not None:
            columns["reason"] = _dictionary(np.arange(len(summaries)), summaries)
        for name in item_columns:
            if name != "title":  # which is there already
                cells = _dictionary(item_codes, cells_of(state, used_items, name))
                columns[f"item_{name}" if name in columns else name] = cells
        return pa.table(columns)


def _dictionary(codes: np.ndarray, texts: list[str]) -> pa.Array:
    encoded = pa.array([text.encode(errors="replace") for text in texts], pa.string())
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), encoded)
