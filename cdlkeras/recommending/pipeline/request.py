"""What one call asks of a list: which items it may hold, and by which rules."""

import copy
from collections.abc import Iterable
from typing import Any, Self, Unpack, cast

import numpy as np

from cdlkeras.data.ids import Id, Ids, id_list, id_text
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.ranking.scores import Boosts
from cdlkeras.recommending.controls import CONTROLS, UNKNOWN_CHOICES, Controls, Items, Unknown
from cdlkeras.recommending.pipeline.ranges import in_range
from cdlkeras.recommending.state import State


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
        self.only = None if only is None else id_list(only)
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
        if self.only is not None:
            masks.append(mask_of(self.item_rows(state, self.only)))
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

    def boosts(self, state: State) -> Boosts | None:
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
        return Boosts(items, amounts[items])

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

    def limits(self, state: State) -> dict[str, int]:
        """Find the most items for each value, by the folded name of its column."""
        return {state.catalogue.category_named(name): most for name, most in self._at_most.items()}
