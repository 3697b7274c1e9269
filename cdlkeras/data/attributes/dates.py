"""Reads a cell as a date, for an item's column and for the time of a like alike."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

from dateutil import parser as date_parser

SPREADSHEET_1970 = 25_569  # a spreadsheet counts days, from the last of 1899
SPREADSHEET_1927 = 10_000  # the first of five digits
SPREADSHEET_2070 = SPREADSHEET_1970 + 100 * 365

_LONGEST = 100
_YEARS_AHEAD = 20  # the furthest that a year of two digits may lie in the future
_DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?\d{2,4}\b")
_LONG_YEAR = re.compile(r"(?<![\d+])(1\d|2[01])\d\d(?!\d)|^\d{8}T")
_SHORT_YEAR = re.compile(
    r"\b\d\d?([-/.])\d\d?\1\d\d\b|(\b\d\d?[- ][a-z]{3,9}|[a-z]{3,9}\.? \d\d?),?[- ]\d\d\b(?!:)",
    re.I,
)
_MONTH_AND_YEAR = re.compile(r"[a-z]{3}-\d\d", re.IGNORECASE)  # as a spreadsheet's "Sep-21"
_NO_YEAR = datetime(4, 1, 1)  # gives a date the parts that it leaves out


class _Centuries(date_parser.parserinfo):
    """Puts a year of two digits into the hundred years that end with `last_year`."""

    def __init__(self, last_year: int) -> None:
        super().__init__()
        self._last_year = last_year

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        if century_specified or year >= 100:
            return year
        return self._last_year - (self._last_year - year) % 100


@cache
def _parser(last_year: int | None) -> date_parser.parser:
    return date_parser.parser(None if last_year is None else _Centuries(last_year))


def seconds_in(cell: str, day_first: bool = False, last_year: int | None = None) -> float:
    """Read a date that names its year, as seconds since 1970. Anything else is NaN.

    Without a `last_year`, a year of two digits is the nearest to now, and no number is a date but
    a year.
    """
    if len(cell) > _LONGEST:
        return math.nan
    if last_year and re.fullmatch(r"\d{5,13}(\.\d+)?", cell) and len(cell) != len("20260314"):
        return _seconds_of_number(float(cell))
    if last_year and _MONTH_AND_YEAR.fullmatch(cell):
        cell = f"1-{cell}"
    is_compact = last_year and re.fullmatch(r"(19|20)\d{6}", cell)
    if not (is_compact or _LONG_YEAR.search(cell) or _SHORT_YEAR.search(cell)):
        return math.nan
    try:
        moment = _moment_in(cell, day_first, last_year)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def _moment_in(cell: str, day_first: bool, last_year: int | None) -> datetime:
    try:
        return datetime.fromisoformat(cell)  # many times faster
    except ValueError:
        day_first = day_first and not cell[:4].isdecimal()
    moment: datetime = _parser(last_year).parse(
        cell, _NO_YEAR, dayfirst=day_first, tzinfos=lambda _, offset: offset or 0
    )
    if moment.year == _NO_YEAR.year:
        raise ValueError("no year")
    return moment


def _seconds_of_number(number: float) -> float:
    """Read a spreadsheet's day, or seconds or milliseconds since 1970."""
    if SPREADSHEET_1927 < number < SPREADSHEET_2070:
        return round((number - SPREADSHEET_1970) * 86_400)
    if number > 1e11:
        return number / 1000
    return number if 1e8 < number < 1e10 else math.nan


def day_and_month_orders(cells: Sequence[str]) -> tuple[bool, bool, str | None]:
    """Tell whether any date has to start with the day, and any with the month. Gives one, too."""
    dates = list(filter(None, map(_DAY_AND_MONTH.search, cells)))
    month_first = any(int(match[3]) > 12 for match in dates)
    has_dots = any(match[2] == "." for match in dates)  # as is usual where the day comes first
    day_first = any(int(match[1]) > 12 for match in dates) or (has_dots and not month_first)
    return day_first, month_first, dates[0][0] if dates else None


def last_year_of(cells: Sequence[str]) -> int:
    """Decide the century of a column's two-digit years, so that they lie closest together."""
    this_year = datetime.now(UTC).year
    short = (cell for cell in cells if not _LONG_YEAR.search(cell))
    matches = (_SHORT_YEAR.search(cell) or _MONTH_AND_YEAR.fullmatch(cell) for cell in short)
    years = {int(match[0][-2:]) for match in matches if match}

    def spread(last_year: int) -> int:
        ages = [(last_year - year) % 100 for year in years]
        return max(ages, default=0) - min(ages, default=0)

    return min(range(this_year + _YEARS_AHEAD, this_year - 1, -1), key=spread)
