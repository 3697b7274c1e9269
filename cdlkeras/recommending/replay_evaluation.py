"""`evaluate(replay=True)`: a model that follows the stream, beside peers that do too."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.merging import with_threshold
from cdlkeras.data.ids import Ids
from cdlkeras.data.times import is_dated
from cdlkeras.errors import CDLError
from cdlkeras.evaluation import streaming
from cdlkeras.evaluation.held_out import checked_cutoffs
from cdlkeras.evaluation.streaming import System, Visit

_MOST_VISITS, _MOST_PAST_LIKES = 4000, 300_000


class Replay:
    """`systems` are ours and its peers, to which a benchmark may add. The `model` is changed."""

    def __init__(self, model: Any, later: Dataset, depth: int, controls: dict[str, Any]) -> None:
        self.past: Dataset = model.data
        later = with_threshold(later, self.past.min_rating)
        if later.times is None and later.order is None:
            raise CDLError("A replay needs the held-out likes' times, or their order (--ordered).")
        self.items = self.past.item_ids.extended(later.item_ids)
        count = len(self.items)
        self.earlier = streaming.visits_in(self.past, np.arange(count), _MOST_PAST_LIKES)
        self.visits = streaming.visits_in(later, self.items.find(later.item_ids))
        ours = _Ours(model, later, self.items, len(self.past.item_ids), depth, controls)
        self.systems: dict[tuple[str, int], System] = {("cdlkeras", 0): ours}
        self.systems |= streaming.peers(self.earlier, count, self.past.likes.nnz)

    def results(self, cutoffs: Sequence[int], most: int) -> dict[str, dict[str, float]]:
        users, pairs = list({visit.user for visit in self.visits}), self.past.seen
        seen = {
            user: set()
            if row < 0
            else set(pairs.indices[slice(*pairs.indptr[row : row + 2])].tolist())
            for user, row in zip(users, self.past.user_ids.find(users), strict=True)
        }
        known = np.arange(len(self.items)) < len(self.past.item_ids)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* have no word")
            return streaming.replayed(self.systems, self.visits, seen, known, cutoffs, most)


class _Ours:
    """Only its public methods are used, so this measures what a user gets."""

    def __init__(
        self,
        model: Any,
        later: Dataset,
        items: Ids,
        known: int,
        depth: int,
        controls: dict[str, Any],
    ) -> None:
        self._model, self._later, self._items = model, later, items
        self._joined, self._depth, self._controls = np.arange(len(items)) < known, depth, controls

    def scores(self, user: str) -> np.ndarray:
        listed = self._model.recommend(user, self._depth, fallback="popular", **self._controls)
        scores = np.full(len(self._items), -np.inf)
        scores[self._items.find(entry.item_id for entry in listed)] = -np.arange(len(listed))
        return scores

    def tell(self, visit: Visit) -> None:
        if new := self._items.take(item for item in visit.items if not self._joined[item]):
            content = self._later.content.take(self._later.item_ids.find(new))
            self._model.add_items(replace(self._later, item_ids=Ids(new, "item"), content=content))
            self._joined[visit.items] = True
        when = visit.time if is_dated(visit.time) else None
        self._model.update_user(visit.user, self._items.take(visit.items), time=when)


def evaluate(
    copy: Any, later: Dataset, k: int | Sequence[int], most: int | None, controls: dict[str, Any]
) -> dict[str, float]:
    cutoffs = checked_cutoffs(later, k, most)
    results = Replay(copy, later, max(cutoffs), controls).results(cutoffs, most or _MOST_VISITS)
    if not results:
        raise CDLError("No held-out visit has a known item that its user had not seen.")
    ours = results.pop("cdlkeras")
    return ours | {
        f"{name}/{x}": own[x] for name, own in results.items() for x in own if x != "visits"
    }
