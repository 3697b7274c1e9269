"""What one call asks of a list: which items it may hold, and how they are arranged."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self, Unpack, cast

import numpy as np

from cdlkeras.data.ids import Id, Ids, id_list, id_text
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.evaluation.ranking import NOTHING, Ranked
from cdlkeras.recommending.arranging import diverse_order, interleaved
from cdlkeras.recommending.controls import CONTROLS, UNKNOWN_CHOICES, Controls, Items, Unknown
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.rules import in_range, with_pins, within_limits
from cdlkeras.recommending.state import State

# Takes a mask of the allowed items (None for all) and a length, and gives the best items.
Rank = Callable[[np.ndarray | None, int], Ranked]
_POOL = 100  # so many are made diverse at a time, whatever k is, so that pages do not overlap


_DEEPER = 5  # how much further down than it needs a list is ranked, each time that `at_most` bites


def rows_of(ids: Ids, values: Id | Iterable[Id], unknown: Unknown, advice: str = "") -> np.ndarray:
    """Look up the row of each id. An unknown id is an error, or -1 if it is to be ignored."""
    require_choice("unknown", unknown, UNKNOWN_CHOICES)
    return ids.find(values) if unknown == "ignore" else ids.rows(values, advice)


def thompson_draws(state: State, wanted: bool, seed: int | None) -> np.random.Generator | None:
    """Make the generator that picks each user's posterior draw, if that is wanted."""
    require_count("seed", seed or 0, minimum=0)
    if not wanted:
        return None
    if not state.draws:
        raise CDLError("Thompson sampling needs a posterior. Train with --samples first.")
    return np.random.default_rng(seed)


def _completed(given: Controls) -> Controls:
    """Check the given controls, and add the defaults of the others."""
    controls: dict[str, Any] = {name: control.default for name, control in CONTROLS.items()}
    for name, value in given.items():
        if name not in CONTROLS:
            raise TypeError(
                f"Got an unexpected keyword argument {name!r}. "
                f"The list controls are {', '.join(CONTROLS)}."
            )
        controls[name] = CONTROLS[name].checked(name, value)
        if CONTROLS[name].kind in ("tags", "items") and value is not None:
            controls[name] = id_list(controls[name])  # an iterator could be read only once
    return cast(Controls, controls)


class Request:
    """One call's list length and controls, checked and with their defaults."""

    def __init__(
        self, k: int, only: Items = None, exclude: Items = None, **controls: Unpack[Controls]
    ) -> None:
        require_count("k", k)
        self.k = k
        self.controls = _completed(controls)
        self._pin, self._boost, self._at_most, self._ranges = (
            cast(dict[Any, Any], self.controls.get(name) or {})
            for name in ("pin", "boost", "at_most", "ranges")
        )
        if len(set(self._pin.values())) < len(self._pin):
            raise CDLError("Two items are pinned to one place. Give each its own.")
        self._only = None if only is None else id_list(only)
        self._exclude = None if exclude is None else id_list(exclude)
        self._allowed: np.ndarray | None = None
        self._allowed_version = -1

    @property
    def depth(self) -> int:
        """How many entries must be ranked to fill the page."""
        return self.controls["offset"] + self.k

    @property
    def ranks_often(self) -> bool:
        """Whether arranging a page may rank more than once."""
        return bool(self._pin or self._at_most)

    def with_length(self, k: int) -> Self:
        """Make the same request for another `k`."""
        request = copy.copy(self)
        request.k = k
        return request

    # Which items

    def allowed(self, state: State) -> np.ndarray | None:
        """Return a mask of the items that a list may hold, or None if it may hold any."""
        if self._allowed_version != state.version:
            masks = self._masks(state)
            self._allowed = np.logical_and.reduce(masks) if masks else None
            self._allowed_version = state.version
        return self._allowed

    def _masks(self, state: State) -> list[np.ndarray]:
        """Make a mask over the items for each filter that is in force."""

        def mask_of(rows: np.ndarray) -> np.ndarray:
            mask = np.zeros(len(state.item_ids), bool)
            mask[rows] = True
            return mask

        controls = self.controls
        masks = [state.listed.array] if state.unlisted else []
        if self._only is not None:
            masks.append(mask_of(self.item_rows(state, self._only)))
        if controls["tags"] is not None:
            masks.append(self._tagged(state, controls["tags"]))
        if self._exclude is not None:
            masks.append(~mask_of(self.item_rows(state, self._exclude)))
        if controls["exclude_tags"] is not None:
            masks.append(~self._tagged(state, controls["exclude_tags"]))
        for tag in controls["all_tags"] or ():
            masks.append(self._tagged(state, [tag]))
        if controls["cart"]:
            masks.append(~mask_of(self.cart(state)))
        masks += [in_range(state.catalogue, name, *ends) for name, ends in self._ranges.items()]
        return masks

    def item_rows(self, state: State, items: list[str]) -> np.ndarray:
        """Look up these items, less any unknown ones that are to be ignored."""
        rows = rows_of(state.item_ids, items, self.controls["unknown"])
        return rows[rows >= 0]

    def _tagged(self, state: State, tags: Iterable[str]) -> np.ndarray:
        """Mark the items that have any of these tags."""
        catalogue = state.catalogue
        labels = [catalogue.label_for(tag) for tag in tags]
        unknown_labels = [label for label in labels if not catalogue.could_have(label)]
        if unknown_labels and self.controls["unknown"] == "error":
            advice = "Train with --tag-columns or --tags."
            if catalogue.labelled:
                advice = f"Known tags look like {examples(catalogue.labelled)}."
            raise CDLError(f"No item has the tag {examples(unknown_labels)}. {advice}")
        has_any = np.zeros(len(state.item_ids), bool)
        for label in labels:
            has_any |= catalogue.mask_of(label)
        return has_any

    # With which scores

    def cart(self, state: State) -> np.ndarray:
        """Look up the cart's distinct items."""
        cart = self.controls["cart"]
        return np.unique(self.item_rows(state, id_list(cart))) if cart else np.zeros(0, np.int64)

    def boosts(self, state: State) -> tuple[np.ndarray, np.ndarray] | None:
        """Find the boosted items, and the sum of each one's boosts. A name is an item or a tag."""
        if not self._boost:
            return None
        amounts = np.zeros(len(state.item_ids), np.float32)
        for key, amount in self._boost.items():
            name = id_text(key)
            is_item = name in state.item_ids
            amounts[state.item_ids.find([name]) if is_item else self._tagged(state, [name])] += (
                amount
            )
        items = np.flatnonzero(amounts)
        return items, amounts[items]

    def boosted(self, state: State, scores: np.ndarray, among: Any = slice(None)) -> np.ndarray:
        """Add the boosts to one list's scores, `[items]`, in units of their spread `among` some."""
        boosts = self.boosts(state)
        if boosts is None or not scores[among].size:
            return scores
        items, amounts = boosts
        boosted = scores.copy()
        boosted[items] += amounts * (scores[among].std() or 1)
        return boosted

    # In which order

    def pins(self, state: State) -> dict[int, int]:
        """Map each pinned item's row to its place, from 0."""
        if not self._pin:
            return {}
        rows = rows_of(state.item_ids, list(self._pin), self.controls["unknown"]).tolist()
        return {
            row: place - 1 for row, place in zip(rows, self._pin.values(), strict=True) if row >= 0
        }

    def arranged(self, state: State, rank: Rank, allowed: np.ndarray | None) -> Ranked:
        """Return a page of the lists that `rank` gives, as all the controls would have it."""
        if self.ranks_often:
            rows, scores = self._by_rules(state, rank, allowed)
        else:
            rows, scores = self._mixed(state, rank, allowed, self.depth)
        offset = self.controls["offset"]
        return rows[:, offset:], scores[:, offset:]

    def _by_rules(self, state: State, rank: Rank, allowed: np.ndarray | None) -> Ranked:
        """Keep each list within `at_most`, and put in those pinned items that it may hold."""
        limits = {
            state.catalogue.category_named(name): most for name, most in self._at_most.items()
        }
        place_of = self.pins(state)
        is_pinned = np.zeros(len(state.item_ids), bool)
        is_pinned[list(place_of)] = True
        is_allowed = True if allowed is None else allowed
        # Ranking the pinned items alone leaves out whatever a filter or a dislike does.
        pinned = rank(is_pinned & is_allowed, len(place_of)) if place_of else None
        others = ~is_pinned & is_allowed if place_of else allowed

        depth = self.depth * (_DEEPER if limits else 1)
        while True:
            rows, scores = self._mixed(state, rank, others, depth)
            lists = Lists.empty(len(rows), min(self.depth, len(state.item_ids)))
            is_deep_enough = True
            for number in range(len(rows)):
                pins = _entries(pinned, number)
                places = within_limits(
                    state.catalogue, rows[number], pins[0].tolist(), limits, self.depth
                )
                has_more = rows.shape[1] >= depth and rows[number, -1] != NOTHING
                is_deep_enough &= len(places) == self.depth or not has_more
                kept = (rows[number, places], scores[number, places])
                final_rows, final_scores = with_pins(kept, pins, place_of, self.depth)
                lists.fill(np.array([number]), Lists(final_rows[None], final_scores[None]))
            if is_deep_enough:
                return lists.rows, lists.scores
            depth *= _DEEPER

    def _mixed(self, state: State, rank: Rank, allowed: np.ndarray | None, depth: int) -> Ranked:
        """Rank to some depth, diverse and with the share of new items."""
        share = self.controls["new_share"]
        if share is None:
            return self._diverse(state, rank, allowed, depth)
        is_allowed = True if allowed is None else allowed
        # A share of 0 or 1 is strict. Between them, one kind fills in when the other runs out.
        old = self._diverse(state, rank, ~state.is_new & (share < 1) & is_allowed, depth)
        new = self._diverse(state, rank, state.is_new & (share > 0) & is_allowed, depth)
        return interleaved(old, new, share, depth)

    def _diverse(self, state: State, rank: Rank, allowed: np.ndarray | None, depth: int) -> Ranked:
        """Rank, and then reorder each pool of each list for diversity."""
        diversity = self.controls["diversity"]
        if not diversity:
            return rank(allowed, depth)
        whole_pools = depth + -depth % _POOL
        rows, scores = rank(allowed, whole_pools)
        for start in range(0, rows.shape[1], _POOL):
            pool = slice(start, start + _POOL)
            for pool_rows, pool_scores in zip(rows[:, pool], scores[:, pool], strict=True):
                items = pool_rows[pool_rows != NOTHING]
                views = (state.likeness(items), state.codes.array[items])
                order = diverse_order(pool_scores[: len(items)], views, diversity, depth - start)
                pool_rows[: len(order)] = pool_rows[order]
                pool_scores[: len(order)] = pool_scores[order]
        return rows[:, :depth], scores[:, :depth]


def _entries(ranked: Ranked | None, number: int) -> Ranked:
    """Take one of some lists, without its padding."""
    if ranked is None:
        return np.zeros(0, np.int64), np.zeros(0, np.float32)
    rows, scores = (values[number] for values in ranked)
    return rows[rows != NOTHING], scores[rows != NOTHING]
