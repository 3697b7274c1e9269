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

_MOST_VISITS = 4000
_MOST_PAST_LIKES = 300_000


class Replay:
    """Plays later likes to a model, which is changed by them, and to its peers.

    Attributes:
        systems: Ours and its peers, to which a benchmark may add.
        earlier: The latest visits that the model was trained on.
        visits: The later ones.
    """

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

    def results(self, cutoffs: Sequence[int], most: int) -> streaming.Replayed:
        """Play the stream, asking before at `most` so many visits."""
        is_known = np.arange(len(self.items)) < len(self.past.item_ids)
        seen = self._seen_before()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* have no word")
            return streaming.replayed(self.systems, self.visits, seen, is_known, cutoffs, most)

    def _seen_before(self) -> dict[str, set[int]]:
        """Find the items that each user of the stream had seen before it began."""
        pairs = self.past.seen
        seen: dict[str, set[int]] = {visit.user: set() for visit in self.visits}
        for user, row in zip(seen, self.past.user_ids.find(list(seen)), strict=True):
            if row >= 0:
                seen[user].update(pairs.indices[pairs.indptr[row] : pairs.indptr[row + 1]].tolist())
        return seen


class _Ours:
    """Our model as a `System`. Only its public methods are used, so this is what a user gets."""

    def __init__(
        self,
        model: Any,
        later: Dataset,
        items: Ids,
        known_count: int,
        depth: int,
        controls: dict[str, Any],
    ) -> None:
        self._model = model
        self._later = later
        self._items = items
        self._is_in_model = np.arange(len(items)) < known_count
        self._depth = depth
        self._controls = controls

    def scores(self, user: str) -> np.ndarray:
        listed = self._model.recommend(user, self._depth, fallback="popular", **self._controls)
        scores = np.full(len(self._items), -np.inf)
        scores[self._items.find(entry.item_id for entry in listed)] = -np.arange(len(listed))
        return scores

    def tell(self, visit: Visit) -> None:
        new_ids = self._items.take(item for item in visit.items if not self._is_in_model[item])
        if new_ids:
            content = self._later.content.take(self._later.item_ids.find(new_ids))
            new_items = replace(self._later, item_ids=Ids(new_ids, "item"), content=content)
            self._model.add_items(new_items)
            self._is_in_model[visit.items] = True
        when = visit.time if is_dated(visit.time) else None
        self._model.update_user(visit.user, self._items.take(visit.items), time=when)


def evaluate(
    copy: Any, later: Dataset, k: int | Sequence[int], most: int | None, controls: dict[str, Any]
) -> dict[str, float]:
    """Replay the `later` likes to a `copy` of a model. A peer's metrics carry its name."""
    cutoffs = checked_cutoffs(later, k, most)
    replay = Replay(copy, later, max(cutoffs), controls)
    users, by_system = replay.results(cutoffs, most or _MOST_VISITS)
    if not users:
        raise CDLError("No held-out visit has a known item that its user had not seen.")
    results = {name: float(values.mean()) for name, values in by_system.pop("cdlkeras").items()}
    results["visits"] = len(users)
    for peer, metrics in by_system.items():
        results |= {f"{peer}/{name}": float(values.mean()) for name, values in metrics.items()}
    return results
