"""What a caller can ask of a list: which items it may hold, and how they are arranged."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal, TypedDict

import numpy as np

from cdlkeras.data.ids import Id, Ids, id_list
from cdlkeras.errors import CDLError, examples, require_choice, require_count, require_share
from cdlkeras.evaluation.ranking import NOTHING, Ranked
from cdlkeras.recommending.state import State

Items = Id | Iterable[Id] | None
Unknown = Literal["error", "ignore"]
Rank = Callable[[np.ndarray | None, int], Ranked]  # from the allowed items and a length
_POOL = 100  # so many are made diverse at a time, whatever k is, so that pages do not overlap


class Controls(TypedDict, total=False):
    """The keywords that every kind of list takes, beside `only` and `exclude`."""

    offset: int
    tags: str | Iterable[str] | None
    all_tags: str | Iterable[str] | None
    exclude_tags: str | Iterable[str] | None
    include_seen: bool
    new_share: float | None
    diversity: float
    unknown: Unknown


class UserControls(Controls, total=False):
    """All the keywords of a list for known users."""

    only: Items
    exclude: Items
    fallback: str | None
    thompson: bool
    seed: int | None


def rows_of(ids: Ids, values: Id | Iterable[Id], unknown: Unknown, advice: str = "") -> np.ndarray:
    """The row of each id. An unknown one is an error, or -1."""
    require_choice("unknown", unknown, ("error", "ignore"))
    return ids.find(values) if unknown == "ignore" else ids.rows(values, advice)


def thompson_draws(state: State, wanted: bool, seed: int | None) -> np.random.Generator | None:
    require_count("seed", seed or 0, minimum=0)
    if wanted and not state.draws:
        raise CDLError("Thompson sampling needs a posterior. Train with --samples first.")
    return np.random.default_rng(seed) if wanted else None


@dataclass
class Request:
    """One call's controls, checked. `Recommender.recommend` explains each."""

    k: int
    only: Items = None
    exclude: Items = None
    tags: str | Iterable[str] | None = None
    exclude_tags: str | Iterable[str] | None = None
    include_seen: bool = False
    new_share: float | None = None
    diversity: float = 0.0
    unknown: Unknown = "error"
    offset: int = 0
    all_tags: str | Iterable[str] | None = None
    _allowed: tuple[int, np.ndarray | None] = field(default=(-1, None), init=False)

    def __post_init__(self) -> None:
        require_count("k", self.k)
        require_count("offset", self.offset, minimum=0)
        require_share("diversity", self.diversity)
        require_share("new_share", self.new_share or 0)
        require_choice("unknown", self.unknown, ("error", "ignore"))
        # They may be iterators, and a stream reads them for each batch.
        for name in ("only", "exclude", "tags", "all_tags", "exclude_tags"):
            if (values := getattr(self, name)) is not None:
                setattr(self, name, id_list(values))

    def allowed(self, state: State) -> np.ndarray | None:
        """Which items a list may hold. None if all."""
        if self._allowed[0] != state.version:
            self._allowed = state.version, self._filter(state)
        return self._allowed[1]

    def _filter(self, state: State) -> np.ndarray | None:
        limits = [state.listed.array] if state.unlisted else []
        for wanted, items, tags in (
            (True, self.only, self.tags),
            (False, self.exclude, self.exclude_tags),
        ):
            for names, find in ((items, self.item_rows), (tags, self._tagged_rows)):
                if names is not None:
                    limits.append(np.full(len(state.item_ids), not wanted))
                    limits[-1][find(state, id_list(names))] = wanted
        for tag in id_list(self.all_tags or ()):
            limits.append(np.zeros(len(state.item_ids), bool))
            limits[-1][self._tagged_rows(state, [tag])] = True
        return np.logical_and.reduce(limits) if limits else None

    def item_rows(self, state: State, items: list[str]) -> np.ndarray:
        rows = rows_of(state.item_ids, items, self.unknown)
        return rows[rows >= 0]

    def _tagged_rows(self, state: State, tags: list[str]) -> np.ndarray:
        known = state.catalogue.labelled
        labels = [state.catalogue.label_for(tag) for tag in tags]
        if self.unknown == "error" and (
            lacking := [x for x in labels if not state.catalogue.could_have(x)]
        ):
            advice = "Train with --tag-columns or --tags."
            advice = f"Known tags look like {examples(known)}." if known else advice
            raise CDLError(f"No item has the tag {examples(lacking)}. {advice}")
        return np.fromiter(chain.from_iterable(known.get(x, ()) for x in labels), np.int64)

    def arranged(self, state: State, rank: Rank, allowed: np.ndarray | None) -> Ranked:
        """A page of the lists that `rank` gives, made diverse and with their share of new items."""
        depth = self.offset + self.k
        if self.new_share is None:
            rows, scores = self._varied(state, rank, allowed, depth)
        else:
            new, anything = state.is_new, True if allowed is None else allowed
            # A share of 0 or 1 is strict. Between them, one kind fills in when the other runs out.
            kinds = (~new & (self.new_share < 1), new & (self.new_share > 0))
            old, fresh = (self._varied(state, rank, kind & anything, depth) for kind in kinds)
            rows, scores = interleaved(old, fresh, self.new_share, depth)
        return rows[:, self.offset :], scores[:, self.offset :]

    def _varied(self, state: State, rank: Rank, allowed: np.ndarray | None, depth: int) -> Ranked:
        if not self.diversity:
            return rank(allowed, depth)
        rows, scores = rank(allowed, depth + -depth % _POOL)
        for start in range(0, rows.shape[1], _POOL):
            for own, values in zip(rows[:, start:], scores[:, start:], strict=True):
                pool = own[:_POOL][own[:_POOL] != NOTHING]
                sides = (state.likeness(pool), state.codes.array[pool])
                order = diverse_order(values[: len(pool)], sides, self.diversity, depth - start)
                own[: len(order)], values[: len(order)] = own[order], values[order]
        return rows[:, :depth], scores[:, :depth]


def diverse_order(
    scores: np.ndarray, sides: Iterable[np.ndarray], diversity: float, k: int
) -> np.ndarray:
    """Pick greedily. Each pick shrinks the worth of the items that are like it on any side."""
    if not len(scores):
        return np.zeros(0, np.int64)
    units = [x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-12) for x in sides]
    relevance = (scores - scores.min()) / max(np.ptp(scores), 1e-12)
    worth = (1 - diversity + 1e-6) * np.log(relevance.astype(np.float64) + 0.05)
    order = []
    for _ in range(min(k, len(scores))):
        order.append(pick := int(np.argmax(worth)))
        cosines = np.max([unit @ unit[pick] for unit in units], axis=0).clip(0, 0.999)
        # A high power, so that mere kinship costs little.
        worth += diversity * np.log1p(-(cosines**6))
        worth[pick] = -np.inf
    return np.array(order)


def interleaved(old: Ranked, new: Ranked, share: float, k: int) -> Ranked:
    """Spread the new items evenly, so that the top of a list has the same share as the whole."""
    slots = np.arange(old[0].shape[1] + new[0].shape[1] + 1)
    for_new = np.diff(np.floor(slots * share + 0.5 + 1e-9)) > 0
    turns = []
    for (rows, _), own in ((old, ~for_new), (new, for_new)):
        places = np.concatenate([np.flatnonzero(own), len(slots) + slots])[: rows.shape[1]]
        turns.append(np.where(rows == NOTHING, np.inf, places))
    order = np.argsort(np.hstack(turns), axis=1, kind="stable")[:, :k]
    rows, scores = (
        np.take_along_axis(np.hstack(both), order, 1) for both in zip(old, new, strict=True)
    )
    return rows, scores
