"""The rule `ranges`, which allows only some numbers or dates in a column."""

import re
import sys
from numbers import Real
from typing import Any

import numpy as np

from cdlkeras.data.attributes.cells import as_cell
from cdlkeras.data.attributes.column import Column
from cdlkeras.errors import CDLError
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
    if isinstance(end, int) and abs(end) > sys.float_info.max:
        end = np.inf if end > 0 else -np.inf
    cell = as_cell(end)
    is_period = column.kind == "date" and _PERIOD.fullmatch(cell)
    first = float(end) if isinstance(end, Real) and not is_period else column.number(cell)
    if not is_period or np.isnan(first):
        return first, first
    start_of_next = (np.datetime64(cell) + 1).astype("M8[s]").astype(float)
    return first, float(np.nextafter(start_of_next, -np.inf))
