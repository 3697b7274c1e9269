"""Reads one cell as a number, a date or some categories, the way shops write them."""

import math
import numbers
import re
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser as date_parser

# The SavedModel shares these patterns, so they keep to what RE2 knows.
CURRENCY = r"(?:[a-z]{0,2}\$|[€£¥₹₩₽₺₪₫₴]|(?:usd|eur|gbp|chf|jpy|cny|inr|cad|aud|rs|rp|kr)\.?)"
DIGITS = r"(?:\d+|\d{1,3}(?:[ '’.,]\d{2,3})+)(?:[.,]\d+)?|[.,]\d+"
AMOUNT = (
    rf"([-−+]?)({CURRENCY})? ?([-−]?)({DIGITS})(e[-+]?\d{{1,3}})?(?:[.,]-)? ?"
    r"([^\d\s.,:/+()-][^\d\s]{0,11})?"
)
LONGEST_VALUE = 60
LARGEST = 1e30
FREE = r"free(?: (?:to play|to use|demo))?!?|gratis|gratuit|kostenlos"
COULD_BE_THOUSANDS = r"[1-9]\d{0,2}[.,]\d{3}"
SAME_CURRENCY = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£", "jpy": "¥", "inr": "₹"}

_AMOUNT = re.compile(AMOUNT, re.ASCII)
_FREE = re.compile(FREE)
_YEAR = re.compile(r"(?<!\d)(1\d|2[01])\d\d(?!\d)|^\d\d?([-/.])\d\d?\2\d\d\b")
_START_OF_A_YEAR = datetime(1970, 1, 1)  # gives a date the parts that it leaves out


class Amount(NamedTuple):
    """A number as it was written. Its `digits` still have their commas, points and spaces."""

    sign: int
    digits: str
    exponent: str
    unit: str


def as_cell(value: Any) -> str:
    """Spell a caller's value as a table's cell. A missing one is ""."""
    if isinstance(value, list | tuple | set | np.ndarray):
        return "|".join(filter(None, map(as_cell, value)))
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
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


def amount_in(cell: str) -> Amount | None:
    """Split a cell such as "$1,299.00" or "12,50 €" into its parts. None if it is no amount."""
    if len(cell) > LONGEST_VALUE:
        return None
    text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    if _FREE.fullmatch(text):
        return Amount(1, "0", "", "")
    match = _AMOUNT.fullmatch(text)
    if not match:
        return None
    outer_sign, currency, inner_sign, digits, exponent, suffix = match.groups("")
    is_negative = bool(inner_sign) or outer_sign in ("-", "−")
    unit = (currency or suffix).rstrip(".")
    return Amount(-1 if is_negative else 1, digits, exponent, SAME_CURRENCY.get(unit, unit))


def decimal_mark_in(digits: str) -> str | None:
    """Tell whether "." or "," starts the decimals. None if "1,299" leaves that open."""
    marks = re.findall(r"[.,]", digits)
    if not marks:
        return None
    last = marks[-1]
    if marks.count(last) > 1:  # so it sets off thousands
        return "," if last == "." else "."
    return None if re.fullmatch(COULD_BE_THOUSANDS, digits) else last


def number_in(cell: str, decimal_mark: str = ".", unit: str = "") -> float:
    """Read an amount in a column's `unit`, or in none. Anything else is NaN."""
    amount = amount_in(cell)
    if amount is None or amount.unit not in ("", unit):
        return math.nan
    mark = decimal_mark_in(amount.digits) or decimal_mark
    whole, _, decimals = amount.digits.partition(mark)
    plain = re.sub(r"\D", "", whole) + "." + re.sub(r"\D", "", decimals)
    number = amount.sign * float(plain + amount.exponent)
    return number if abs(number) < LARGEST else math.nan


def seconds_in(cell: str, day_first: bool = False) -> float:
    """Read a date that names its year, as seconds since 1970. Anything else is NaN."""
    if len(cell) > LONGEST_VALUE or not _YEAR.search(cell):
        return math.nan
    try:
        moment = _moment_in(cell, day_first)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def _moment_in(cell: str, day_first: bool) -> datetime:
    try:
        return datetime.fromisoformat(cell)  # many times faster
    except ValueError:
        day_first = day_first and not cell[:4].isdecimal()
        return date_parser.parse(cell, default=_START_OF_A_YEAR, ignoretz=True, dayfirst=day_first)


def values_in(cell: str, separators: str = "|") -> list[str]:
    """Split a cell into its distinct categories, as they are spelled there."""
    parts = re.split(f"[{re.escape(separators)}]", cell)
    return list(dict.fromkeys(filter(None, (" ".join(part.split()) for part in parts))))
