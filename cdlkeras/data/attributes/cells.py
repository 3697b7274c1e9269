"""Spells a value as a cell, and splits a cell into its categories."""

import numbers
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

# A list as PostgreSQL, JSON, Python or R writes it, and one of its entries. RE2 reads both too.
WRAPPED = r"""(?:(?:\{|\[|c?\()(.*)[\])}]|(["'].*["']))"""
ENTRY = r"""\s*(?:"([^"]*)"|u?'([^']*)'|([^,]+))\s*,?"""


def as_cell(value: Any) -> str:
    """Spell a caller's value as a table's cell. A missing one is ""."""
    if isinstance(value, list | tuple | set | np.ndarray):
        return "|".join(filter(None, map(as_cell, value)))
    if value is None or str(value) in ("nan", "NaN", "NaT", "<NA>"):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Decimal | Fraction):
        return as_cell(float(value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        text = str(value).removesuffix(".0")
        # With three decimals, it could be taken for thousands.
        return f"{text}0" if re.search(r"\.\d{3}$", text) else text
    return str(value).strip()


def is_wrapped(cell: str) -> bool:
    """Tell whether a cell is a list in brackets or quotes, such as {a,b} or c("a", "b")."""
    return bool(re.fullmatch(WRAPPED, cell))


def values_in(cell: str, separators: str = "|", wrapped: bool = False) -> list[str]:
    """Split a cell into its distinct categories, as they are spelled there.

    In a column of `wrapped` lists, the brackets and quotes come off.
    """
    if wrapped:
        cell = "|".join(map(_unwrapped, cell.split("|")))  # an item may have had several rows
    parts = re.split(f"[{re.escape(separators)}]", cell)
    return list(dict.fromkeys(filter(None, (" ".join(part.split()) for part in parts))))


def _unwrapped(cell: str) -> str:
    inside = re.fullmatch(WRAPPED, cell)
    return re.sub(ENTRY, r"\1\2\3|", inside[1] or inside[2] or "") if inside else cell
