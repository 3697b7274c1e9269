"""Three of a shopkeeper's rules: `ranges`, and on a ranked list `at_most` and `pin`."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from cdlkeras.data.attributes.cells import as_cell
from cdlkeras.data.attributes.column import Column
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.ranking import NOTHING, Ranked
from cdlkeras.recommending.catalogue import Catalogue

_PERIOD = re.compile(r"[12]\d{3}(-\d\d){0,2}")  # a year, a month or a day


def in_range(catalogue: Catalogue, name: str, low: Any, high: Any) -> np.ndarray:
    """Mark the items whose number or date lies in a range, ends included. A blank lies in none."""
    column, numbers = catalogue.numbers_in(name)
    least = -np.inf if low is None else _span_of(column, low)[0]
    most = np.inf if high is None else _span_of(column, high)[1]
    if not least <= most:
        raise CDLError(
            f"The range of {name!r} needs two {column.kind}s, the lower first; "
            f"got {low!r} and {high!r}."
        )
    return (numbers >= least) & (numbers <= most)


def _span_of(column: Column, end: Any) -> tuple[float, float]:
    """Read one end of a range as its first and last value: "2026-03" is all of that March."""
    cell = as_cell(end)
    is_period = column.kind == "date" and _PERIOD.fullmatch(cell)
    first = float(end) if isinstance(end, Real) and not is_period else column.number(cell)
    if not is_period or np.isnan(first):
        return first, first
    start_of_next = (np.datetime64(cell) + 1).astype("M8[s]").astype(float)
    return first, float(np.nextafter(start_of_next, -np.inf))


def within_limits(
    catalogue: Catalogue, rows: np.ndarray, pinned: Sequence[int], limits: Mapping[str, int], k: int
) -> list[int]:
    """Pick up to `k` places of one ranking, from the top, so that no value comes too often.

    Args:
        catalogue: Has the items' values.
        rows: The ranking.
        pinned: Items that are listed anyway. They use up their values' room first.
        limits: The most items for each value, by the folded name of its column.
        k: How many to pick.
    """
    is_open = rows != NOTHING
    counts: Counter[str] = Counter()

    def count(row: int) -> None:
        for label in catalogue.labels_of(row):
            column, has_column, _ = label.partition("=")
            if has_column and column in limits:
                counts[label] += 1
                if counts[label] == limits[column]:
                    is_open[catalogue.mask_of(label)[rows]] = False

    for row in pinned:
        count(row)
        is_open[rows == row] = False
    places: list[int] = []
    while len(places) < k and is_open.any():
        place = int(is_open.argmax())
        places.append(place)
        is_open[place] = False
        count(int(rows[place]))
    return places


def with_pins(others: Ranked, pins: Ranked, place_of: Mapping[int, int], k: int) -> Ranked:
    """Put pinned items into one list at their places, from 0, or at its end if it is shorter."""
    rows, scores = (values.tolist() for values in others)
    pin_rows, pin_scores = (values.tolist() for values in pins)
    for row, score in sorted(zip(pin_rows, pin_scores, strict=True), key=lambda x: place_of[x[0]]):
        rows.insert(place_of[row], row)
        scores.insert(place_of[row], score)
    return np.array(rows[:k], np.int64), np.array(scores[:k], np.float32)
