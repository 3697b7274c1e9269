"""The pipeline's last step: diversity, the share of new items, `at_most` and pins.

The allowed items that are not pinned are ranked by score. Each hundred of them is reordered for
diversity. With a share for new items, that is done for each kind, and the two are interleaved.
Then the list is taken from the top, less whatever `at_most` has no room for, and the pins go in.

All of that is done lazily, so that a list costs no more than the part of it that is looked at.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cdlkeras.evaluation.top_k import NOTHING, Ranked
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.recommending.pipeline.candidates import Rank
from cdlkeras.recommending.pipeline.diversity import diverse_order
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State

_POOL = 100  # so many are made diverse at a time, whatever k is, so that pages do not overlap
_DEEPER = 5  # how much further down than it needs a list is ranked, each time that `at_most` bites


class _Entry(NamedTuple):
    """An item with its score, and when its turn comes among those of both kinds."""

    turn: float
    item: int
    score: float


def reranked(state: State, request: Request, rank: Rank, list_count: int) -> Lists:
    """Return a page of each of the lists that `rank` gives, as all the controls would have it."""
    reranker = _Reranker(state, request, rank)
    rows, scores = reranker.lists(np.arange(list_count))
    offset = request.controls["offset"]
    return Lists(rows[:, offset:], scores[:, offset:])


class _Room:
    """Which items one list can still take.

    Attributes:
        is_closed: It has the item already, or as many as it may of one of the item's values.
    """

    def __init__(self, catalogue: Catalogue, limits: Mapping[str, int]) -> None:
        self._catalogue = catalogue
        self._limits = limits
        self._counts: Counter[str] = Counter()
        self.is_closed = np.zeros(len(catalogue.titles), bool)

    def take(self, item: int) -> None:
        self.is_closed[item] = True
        if not self._limits:
            return
        for label in self._catalogue.labels_of(item):
            column, has_column, _ = label.partition("=")
            if has_column and column in self._limits:
                self._counts[label] += 1
                if self._counts[label] == self._limits[column]:
                    self.is_closed |= self._catalogue.mask_of(label)


class _Reranker:
    def __init__(self, state: State, request: Request, rank: Rank) -> None:
        self._state = state
        self._rank = rank
        self._length = request.depth
        self._allowed = request.allowed(state)
        self._limits = request.limits(state)
        self._place_of = request.pins(state)
        self._diversity = request.controls["diversity"]
        self._share = request.controls["new_share"]
        self._goes_by_score = not self._diversity and self._share is None

        self._first_depth = self._length * (_DEEPER if self._limits else 1)
        if self._diversity:
            self._first_depth += -self._first_depth % _POOL

    def lists(self, numbers: np.ndarray) -> Ranked:
        if self._goes_by_score and not (self._limits or self._place_of):
            return self._rank(numbers, self._length, self._allowed)

        is_pinned = np.zeros(len(self._state.item_ids), bool)
        is_pinned[list(self._place_of)] = True
        allowed = np.ones(len(is_pinned), bool) if self._allowed is None else self._allowed
        # Ranking the pinned items alone leaves out whatever a filter or a dislike does.
        pinned = self._rank(numbers, len(self._place_of), is_pinned & allowed)
        kinds = self._kinds(allowed & ~is_pinned)
        tops = {
            is_new: self._rank(numbers, self._first_depth, kind) for is_new, kind in kinds.items()
        }

        lists = Lists.empty(len(numbers), min(self._length, len(is_pinned)))
        for number in numbers[:, None]:
            room = _Room(self._state.catalogue, self._limits)
            by_kind = [
                self._entries(number, is_new, kinds[is_new], _one_list(top, number[0]), room)
                for is_new, top in tops.items()
            ]
            entries = self._filled(heapq.merge(*by_kind), _one_list(pinned, number[0]), room)
            lists.rows[number, : len(entries)] = [entry.item for entry in entries]
            lists.scores[number, : len(entries)] = [entry.score for entry in entries]
        return lists.rows, lists.scores

    def _kinds(self, allowed: np.ndarray) -> dict[bool, np.ndarray]:
        """Divide the items by whether they are new, if that matters."""
        if self._share is None:
            return {False: allowed}
        is_new = self._state.items.is_new
        # A share of 0 or 1 is strict. Between them, one kind fills in when the other runs out.
        is_wanted = {False: self._share < 1, True: self._share > 0}
        return {kind: allowed & (is_new == kind) for kind in (False, True) if is_wanted[kind]}

    def _filled(self, entries: Iterable[_Entry], pinned: Ranked, room: _Room) -> list[_Entry]:
        """Take entries from the top, and put in the pins. Those use up their values' room first."""
        pins = [
            _Entry(self._place_of[item], item, score)
            for item, score in zip(*(values.tolist() for values in pinned), strict=True)
        ]
        for pin in pins:
            room.take(pin.item)

        taken = []
        for entry in entries:
            if not room.is_closed[entry.item]:
                room.take(entry.item)
                taken.append(entry)
                if len(taken) == self._length:
                    break
        for pin in sorted(pins):
            taken.insert(int(min(pin.turn, len(taken))), pin)
        return taken[: self._length]

    def _entries(
        self, number: np.ndarray, is_new: bool, kind: np.ndarray, top: Ranked, room: _Room
    ) -> Iterator[_Entry]:
        """Yield one list's entries of one kind, from its `top`, for as long as any may be taken."""
        depth = self._first_depth
        while True:
            yield from self._in_order(is_new, top, room)
            has_ended = len(top[0]) < depth
            if has_ended:
                return
            top = _one_list(self._rank(number, depth, kind & ~room.is_closed), 0)
            if len(top[0]) and not self._goes_by_score:
                # An item's turn depends on those above it, even if there is no room for them.
                depth *= _DEEPER
                top = _one_list(self._rank(number, depth, kind), 0)

    def _in_order(self, is_new: bool, ranking: Ranked, room: _Room) -> Iterator[_Entry]:
        """Yield a ranking's entries, but for pools in which none may be taken."""
        items, scores = ranking
        for start in range(0, len(items), _POOL):
            pool = items[start : start + _POOL]
            if room.is_closed[pool].all():
                continue
            order: Iterable[int] = range(len(pool))
            if self._diversity:
                vectors = self._state.items
                views = (vectors.likeness(pool), vectors.codes.array[pool])
                order = diverse_order(scores[start : start + _POOL], views, self._diversity)
            for rank, place in enumerate(order, start):
                if not room.is_closed[pool[place]]:
                    yield _Entry(self._turn(is_new, rank), int(pool[place]), scores[start + place])

    def _turn(self, is_new: bool, rank: int) -> float:
        """Spread the new items evenly, so that a list's top has the same share as the whole."""
        if not is_new:
            return rank
        assert self._share
        slot = math.ceil(min((rank + 0.5 - 1e-9) / self._share, 1e15)) - 1
        old_items_before = slot - rank
        return old_items_before - 0.5


def _one_list(ranked: Ranked, number: int) -> Ranked:
    """Take one of some lists, without its padding."""
    rows, scores = (values[number] for values in ranked)
    return rows[rows != NOTHING], scores[rows != NOTHING]
