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
from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.recommending.pipeline import candidates
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.pipeline.reranking import reranked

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
        request = Request(depth, **controls)
        has_rules = vars(request) != vars(Request(depth))
        for name, peer in streaming.peers(self.earlier, count, self.past.likes.nnz).items():
            self.systems[name] = (
                _UnderRules(peer, model, self.items, request) if has_rules else peer
            )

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
        return _by_rank(self._items.find(entry.item_id for entry in listed), len(self._items))

    def tell(self, visit: Visit) -> None:
        new_ids = self._items.take(item for item in visit.items if not self._is_in_model[item])
        if new_ids:
            content = self._later.content.take(self._later.item_ids.find(new_ids))
            new_items = replace(self._later, item_ids=Ids(new_ids, "item"), content=content)
            self._model.add_items(new_items)
            self._is_in_model[visit.items] = True
        when = visit.time if is_dated(visit.time) else None
        self._model.update_user(visit.user, self._items.take(visit.items), time=when)


class _UnderRules:
    """A peer whose lists keep to the controls that ours has."""

    def __init__(self, peer: System, model: Any, items: Ids, request: Request) -> None:
        self._peer = peer
        self._model = model
        self._items = items
        self._request = request
        self._columns = np.zeros(0, np.int64)  # of the model's items, which the stream adds to

    def scores(self, user: str) -> np.ndarray:
        request = self._request
        with self._model.reading() as state:
            if len(self._columns) < len(state.item_ids):
                self._columns = self._items.find(list(state.item_ids))
            own_scores = request.boosted(state, self._peer.scores(user)[self._columns])
            rows = state.user_ids.find([user])
            seen = state.history_of(rows[rows >= 0]).pairs
            is_left_out = (seen.data == 0) | (not request.controls["include_seen"])
            items = np.setdiff1d(np.arange(len(own_scores)), seen.indices[is_left_out])
            listed = reranked(state, request, candidates.given(items, own_scores[items]), 1).rows
        return _by_rank(self._columns[listed[listed != NOTHING]], len(self._items))

    def tell(self, visit: Visit) -> None:
        self._peer.tell(visit)


def _by_rank(listed: np.ndarray, item_count: int) -> np.ndarray:
    """Make scores that give just this list."""
    scores = np.full(item_count, -np.inf)
    scores[listed] = -np.arange(len(listed))
    return scores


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
