"""What one call asks of a list: which items it may hold, and how they are arranged."""

import copy
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, Self, Unpack, cast

import numpy as np

from cdlkeras.data.ids import Id, Ids, id_list
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.evaluation.ranking import NOTHING, Ranked
from cdlkeras.recommending.arranging import diverse_order, interleaved
from cdlkeras.recommending.controls import CONTROLS, UNKNOWN_CHOICES, Controls, Items, Unknown
from cdlkeras.recommending.state import State

# Takes a mask of the allowed items (None for all) and a length, and gives the best items.
Rank = Callable[[np.ndarray | None, int], Ranked]
_POOL = 100  # so many are made diverse at a time, whatever k is, so that pages do not overlap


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
        CONTROLS[name].check(name, value)
        controls[name] = value
        if CONTROLS[name].kind == "tags" and value is not None:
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
        self._only = None if only is None else id_list(only)
        self._exclude = None if exclude is None else id_list(exclude)
        self._allowed: np.ndarray | None = None
        self._allowed_version = -1

    @property
    def depth(self) -> int:
        """How many entries must be ranked to fill the page."""
        return self.controls["offset"] + self.k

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
            masks.append(mask_of(self._tagged_rows(state, controls["tags"])))
        if self._exclude is not None:
            masks.append(~mask_of(self.item_rows(state, self._exclude)))
        if controls["exclude_tags"] is not None:
            masks.append(~mask_of(self._tagged_rows(state, controls["exclude_tags"])))
        for tag in controls["all_tags"] or ():
            masks.append(mask_of(self._tagged_rows(state, [tag])))
        return masks

    def item_rows(self, state: State, items: list[str]) -> np.ndarray:
        """Look up these items, less any unknown ones that are to be ignored."""
        rows = rows_of(state.item_ids, items, self.controls["unknown"])
        return rows[rows >= 0]

    def _tagged_rows(self, state: State, tags: Iterable[str]) -> np.ndarray:
        """Find the items that have any of these tags."""
        catalogue = state.catalogue
        labels = [catalogue.label_for(tag) for tag in tags]
        unknown_labels = [label for label in labels if not catalogue.could_have(label)]
        if unknown_labels and self.controls["unknown"] == "error":
            advice = "Train with --tag-columns or --tags."
            if catalogue.labelled:
                advice = f"Known tags look like {examples(catalogue.labelled)}."
            raise CDLError(f"No item has the tag {examples(unknown_labels)}. {advice}")
        rows_by_label = (catalogue.labelled.get(label, ()) for label in labels)
        return np.fromiter(chain.from_iterable(rows_by_label), np.int64)

    # In which order

    def arranged(self, state: State, rank: Rank, allowed: np.ndarray | None) -> Ranked:
        """Return a page of the lists that `rank` gives, diverse and with their new items."""
        share = self.controls["new_share"]
        if share is None:
            rows, scores = self._diverse(state, rank, allowed)
        else:
            is_allowed = True if allowed is None else allowed
            # A share of 0 or 1 is strict. Between them, one kind fills in when the other runs out.
            old = self._diverse(state, rank, ~state.is_new & (share < 1) & is_allowed)
            new = self._diverse(state, rank, state.is_new & (share > 0) & is_allowed)
            rows, scores = interleaved(old, new, share, self.depth)
        offset = self.controls["offset"]
        return rows[:, offset:], scores[:, offset:]

    def _diverse(self, state: State, rank: Rank, allowed: np.ndarray | None) -> Ranked:
        """Rank, and then reorder each pool of each list for diversity."""
        diversity = self.controls["diversity"]
        depth = self.depth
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
