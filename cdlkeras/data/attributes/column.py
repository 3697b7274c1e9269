"""How one column of the item table is read, and the block of numbers that it becomes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.amounts import FIRST_RULES, number_in
from cdlkeras.data.attributes.cells import values_in
from cdlkeras.data.attributes.dates import seconds_in
from cdlkeras.data.text.tokenizer import fold

Kind = Literal["number", "date", "category", "picture"]

# A number is spread over the bins near its place among the items. Saved models depend on these.
BIN_PLACES = np.linspace(0, 1, 12, dtype=np.float32)
BIN_SHARPNESS = 8

_KNOTS = 65
_MOST_CATEGORIES = 20_000


@dataclass(frozen=True)
class Column:
    """One column's kind, its way of writing, and the values that it had in training.

    Attributes:
        kind: What its cells hold. A picture's cell is the path of a file.
        decimal_mark: What "1,299" and "1.299" mean.
        unit: Such as "$" or "min". A number in a unit that does not convert to it is not read.
        day_first: What "03/04/2026" means.
        separators: The characters that set a cell's categories apart.
        left_out: Why the encoder does not read it, if it does not.
        categories: The folded values that the encoder knows.
        knots: Some of its numbers, ascending.
        places: For each knot, the share of the items that lie below it.
        rules: By which its amounts are read. Like the next two, it is not in files of format 4.
        last_year: The latest that a year of two digits can mean.
        wrapped: Whether its cells are lists in brackets.
    """

    kind: Kind
    decimal_mark: str = "."
    unit: str = ""
    day_first: bool = False
    separators: str = "|"
    left_out: str = ""
    categories: Sequence[str] = ()
    knots: Sequence[float] = ()
    places: Sequence[float] = ()
    rules: int = FIRST_RULES
    last_year: int | None = None
    wrapped: bool = False

    @property
    def is_ordered(self) -> bool:
        """Whether it holds numbers or dates."""
        return self.kind in ("number", "date")

    @property
    def width(self) -> int:
        """How many numbers the encoder reads of it."""
        if self.left_out:
            return 0
        return len(BIN_PLACES) if self.knots else len(self.categories)

    # Reading cells

    def number(self, cell: str) -> float:
        """Read a number, or a date as seconds. NaN if the cell is blank or cannot be read."""
        if self.kind == "date":
            return seconds_in(cell, self.day_first, self.last_year)
        return number_in(cell, self.decimal_mark, self.unit, self.rules)

    def numbers(self, cells: Sequence[str]) -> np.ndarray:
        """Read many cells, each distinct one once."""
        number_of = {cell: self.number(cell) for cell in set(cells)}
        return np.array([number_of[cell] for cell in cells], np.float64)

    def values(self, cell: str) -> dict[str, str]:
        """Map each of a cell's categories, folded, to its spelling there."""
        return {fold(value): value for value in values_in(cell, self.separators, self.wrapped)}

    def cannot_read(self, cell: str) -> bool:
        """Tell whether a cell is filled with something other than its number or date."""
        return bool(cell) and self.is_ordered and math.isnan(self.number(cell))

    # Encoding

    def fitted(self, cells: Sequence[str]) -> "Column":
        """Take the categories, or the quantiles, from these cells."""
        if self.is_ordered:
            numbers = self.numbers(cells)
            return replace(self, **_quantiles(numbers[~np.isnan(numbers)]))
        if self.kind == "picture":
            return self
        counts: Counter[str] = Counter()
        for cell, count in Counter(cells).items():
            counts.update(dict.fromkeys(self.values(cell), count))
        commonest = sorted(counts, key=lambda value: (-counts[value], value))
        return replace(self, categories=commonest[:_MOST_CATEGORIES])

    def place_of(self, numbers: Any) -> np.ndarray:
        """Place numbers among the training items', from 0 to 1. One beyond them is at the end."""
        places = np.interp(numbers, self.knots, self.places)
        return np.where(np.isnan(numbers), np.nan, places)  # with one knot, interp fills in NaN

    def block(self, cells: Sequence[str]) -> sp.csr_array:
        """Encode cells as `[items, width]`. A row has length 1, or 0 if nothing in it is known."""
        row_of_cell = {cell: row for row, cell in enumerate(dict.fromkeys(cells))}
        distinct = list(row_of_cell)
        block = self._bins(distinct) if self.is_ordered else self._memberships(distinct)
        return block[np.array([row_of_cell[cell] for cell in cells], np.intp)]

    def _bins(self, cells: list[str]) -> sp.csr_array:
        numbers = self.numbers(cells)
        distances = self.place_of(numbers)[:, None] - BIN_PLACES
        bins = np.exp(-np.square(BIN_SHARPNESS * distances))
        bins /= np.linalg.norm(bins, axis=1, keepdims=True)
        bins[np.isnan(numbers)] = 0
        return sp.csr_array(bins.astype(np.float32))

    def _memberships(self, cells: list[str]) -> sp.csr_array:
        positions = self._positions
        known = [
            sorted(positions[value] for value in self.values(cell) if value in positions)
            for cell in cells
        ]
        counts = np.array(list(map(len, known)), np.int32)
        weights = np.repeat(np.maximum(counts, 1) ** -0.5, counts).astype(np.float32)
        indices = np.array([position for row in known for position in row], np.int32)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        return sp.csr_array((weights, indices, starts), shape=(len(cells), self.width))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {value: position for position, value in enumerate(self.categories)}


def _quantiles(numbers: np.ndarray) -> dict[str, Any]:
    """Choose knots, and place each in the middle of the items that have just that value."""
    if not len(numbers):
        return {"knots": [], "places": []}
    ascending = np.sort(numbers)
    knots = np.unique(np.quantile(ascending, np.linspace(0, 1, _KNOTS), method="nearest"))
    below = np.searchsorted(ascending, knots, "left")
    up_to = np.searchsorted(ascending, knots, "right")
    return {"knots": knots.tolist(), "places": ((below + up_to) / 2 / len(numbers)).tolist()}
