"""Reads a column as ids, numbers or times. Each distinct cell is parsed once."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.attributes.dates import (
    SPREADSHEET_1970,
    SPREADSHEET_2070,
    day_and_month_orders,
    last_year_of,
    seconds_in,
)
from cdlkeras.data.formats.names import is_blank, is_no_id, look_of
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.times import in_seconds
from cdlkeras.errors import CDLError

MAX_ID_LENGTH = 4096
_WHOLE = re.compile(r"(0|-?[1-9]\d*)[.,]0{1,2}", re.ASCII)
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)
_YES_OR_NO = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class IdColumn(NamedTuple):
    """A column of ids."""

    ids: list[str]  # distinct, in order of appearance
    codes: np.ndarray  # each row's index in `ids`


def first_repeat(codes: np.ndarray) -> int:
    """Find the first row whose id came before."""
    return int(np.argmax(codes != np.arange(len(codes))))


class _BadCell(Exception):
    """What is wrong with a cell, to be completed with its place."""


def _parse_distinct(
    table: Table,
    column: str,
    parse: Callable[[Any], Any],
    distinct: Any = None,
    instead: Any = None,
) -> tuple[list[Any], np.ndarray]:
    """Parse each `distinct` cell. A bad one is an error, unless there is a value `instead`."""
    cells, codes = distinct or table.distinct(column)
    parsed = []
    for index, cell in enumerate(cells):
        try:
            parsed.append(parse(cell))
        except _BadCell as problem:
            if instead is not None:
                parsed.append(instead)
                continue
            row = int(np.argmax(codes == index))
            raise table.error(row, f"the column {column!r} {problem}") from None
    return parsed, codes


def leave_out_rows_without(
    table: Table, columns: Sequence[str], what: str, skip_bad_rows: bool
) -> list[IdColumn]:
    """Read the ids in some columns, less the rows that lack one, such as a guest's order."""
    id_columns = [read_ids(table, column, blanks=True, lenient=skip_bad_rows) for column in columns]
    lacking = np.zeros(len(table), bool)
    for ids, codes in id_columns:
        if "" in ids:
            lacking |= codes == ids.index("")
    if not lacking.any():
        return id_columns
    remedy = f"If the ids are in another column, name it, as with --{what.split()[0]}-column."
    table.leave_out(lacking, f"row(s) with no {what}", None if skip_bad_rows else remedy)
    return [read_ids(table, column) for column in columns]


def read_ids(table: Table, column: str, blanks: bool = False, lenient: bool = False) -> IdColumn:
    """Read ids. With `blanks`, a missing one is ""; with `lenient`, so is a bad one."""
    exact = 2**24 if table.columns[column].type == pa.float32() else 2**53

    def parse(cell: object) -> str:
        text = cell_text(cell)
        if is_no_id(text):
            if blanks:
                return ""
            raise _BadCell("is empty, and needs an id. Fill it in, or remove the row.")
        if _ROUNDED.fullmatch(text) or (isinstance(cell, float) and abs(cell) >= exact):
            raise _BadCell(
                f"holds {text}, an id that was stored as a number and lost digits. "
                "Export the column again as text."
            )
        if len(text) > MAX_ID_LENGTH:
            raise _BadCell(
                f"holds an id of over {MAX_ID_LENGTH:,} characters. Is it the id column?"
            )
        return clean_id(text)

    cleaned, codes = _parse_distinct(table, column, parse, instead="" if lenient else None)
    index = {text: code for code, text in enumerate(dict.fromkeys(cleaned))}
    if len(index) < len(cleaned):
        codes = np.array([index[text] for text in cleaned], np.int32)[codes]
    return IdColumn(list(index), codes)


def clean_id(text: str) -> str:
    """Mend an id: a spreadsheet's 12.0 is 12, and an accent is the same however it is composed."""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text)


def _number(cell: object) -> float:
    text = unicodedata.normalize("NFKC", cell_text(cell))
    if text.casefold() in _YES_OR_NO:
        return _YES_OR_NO[text.casefold()]
    if _THOUSANDS.fullmatch(text):
        raise _BadCell(f"holds {text}, in which the comma is ambiguous. Write it without one.")
    try:
        number = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e30:
        problem = f"holds {text[:40]!r}" if text else "is empty or NaN"
        raise _BadCell(f"{problem}, and needs a number. Correct it, or give --skip-bad-rows.")
    return number


def read_numbers(
    table: Table, column: str, blanks: bool = False, lenient: bool = False
) -> np.ndarray:
    """Read numbers. With `blanks`, a blank is NaN; with `lenient`, a bad cell is infinite."""

    def parse(cell: object) -> float:
        return math.nan if blanks and is_blank(cell_text(cell)) else _number(cell)

    numbers, codes = _parse_distinct(table, column, parse, instead=math.inf if lenient else None)
    return np.array(numbers, np.float32)[codes]


def sampled_numbers(table: Table, column: str) -> np.ndarray:
    """Sample a column's numbers. There are none if it holds something else."""
    numbers = []
    cells = table.sample(column)
    if look_of(cells) == "number":
        for cell in cells:
            with suppress(_BadCell):
                numbers.append(_number(cell))
    return np.array(numbers)


def range_of(table: Table, column: str) -> str:
    """Write the least and the greatest of all of a column's numbers."""
    numbers = read_numbers(table, column, blanks=True, lenient=True)
    numbers = numbers[np.isfinite(numbers)]
    return f"{numbers.min():g} to {numbers.max():g}"


def _as_seconds(numbers: np.ndarray) -> np.ndarray:
    """Convert a spreadsheet's days, dates like 20240115, and fractions of seconds. Others stay."""
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return numbers
    if known.min() > SPREADSHEET_1970 and known.max() < SPREADSHEET_2070:
        return np.round((numbers - SPREADSHEET_1970) * 86_400)
    if known.min() > 19_000_000 and known.max() < 21_000_000:
        digits = np.nan_to_num(numbers, nan=known.min()).astype(np.int64)
        years = digits // 10_000
        months = digits // 100 % 100
        days = digits % 100
        if np.all((days > 0) & (days < 32) & (months > 0) & (months < 13)):
            month_starts = ((years - 1970) * 12 + months - 1).astype("M8[M]")
            seconds = month_starts.astype("M8[s]").astype(np.int64) + (days - 1) * 86_400.0
            return np.where(np.isfinite(numbers), seconds, np.nan)
    return in_seconds(numbers)


def _cast_to_seconds(cells: pa.ChunkedArray) -> np.ndarray | None:
    """Let Arrow read a column of numbers or ISO times, which is fast. None if it cannot."""
    for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            # A failing cast takes long, so try a little first.
            cells.slice(0, 100).cast(kind, safe=False)
            converted = cells.cast(kind, safe=False)
        except pa.ArrowException:
            continue
        if kind != pa.float64():
            return converted.cast(pa.int64()).to_numpy() / 1e6
        if pc.all(pc.is_finite(converted)).as_py():
            return _as_seconds(converted.to_numpy())
    return None


def _time(cell: Any, layout: str | None, day_first: bool, last_year: int) -> float:
    text = cell_text(cell)
    if is_blank(text) or text.casefold().lstrip("+-") in ("infinity", "inf"):
        return math.nan
    seconds = math.nan
    if layout is not None and not isinstance(cell, date):
        with suppress(ValueError, OverflowError):
            moment = datetime.strptime(text, layout)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    elif re.fullmatch(r"\d+([.,]\d+)?", text):  # perhaps in a unit of the log's own
        seconds = float(text.replace(",", "."))
    else:
        seconds = seconds_in(text, day_first, last_year)
    if math.isnan(seconds):
        raise _BadCell(
            f"holds {text[:40]!r}, which is not a time. Correct it, or give --time-format."
        )
    return seconds


def read_times(
    table: Table, column: str, layout: str | None = None, most_bad: float = 0
) -> np.ndarray:
    """Read seconds since 1970, or the column's own numbers; NaN where a cell is blank.

    Up to the share `most_bad` of the filled cells may be no times. They are infinite.
    """
    if layout is None and not table.columns[column].null_count:
        seconds = _cast_to_seconds(table.columns[column])
        if seconds is not None:
            return seconds
    distinct = table.distinct(column)
    texts = list(map(cell_text, distinct[0]))
    day_first = layout is None and _day_first(table, column, texts)
    parse = partial(_time, layout=layout, day_first=day_first, last_year=last_year_of(texts))
    parsed, codes = _parse_distinct(table, column, parse, distinct, instead=math.inf)
    times = np.array(parsed)
    if np.isinf(times)[codes].sum() > most_bad * (~np.isnan(times))[codes].sum():
        _parse_distinct(table, column, parse, distinct)  # names the first bad cell
    if layout is None and look_of(table.sample(column), 1 - max(most_bad, 0.1)) == "number":
        times = np.where(
            np.isinf(times), np.inf, _as_seconds(np.where(np.isinf(times), np.nan, times))
        )
    return times[codes]


def read_times_by(table: Table, column: str, options: ReadOptions, most_bad: float) -> np.ndarray:
    """Read times in the layout that was given; or in a model's own, if that fits."""
    remembered = options.remembered.get("time_format")
    if remembered and not options.time_format:
        with suppress(CDLError):
            return read_times(table, column, remembered, most_bad)
    return read_times(table, column, options.time_format, most_bad)


def bad_times_note(table: Table, column: str, times: np.ndarray) -> str | None:
    """Make each time that could not be read unknown, and word that for the report."""
    is_bad = np.isinf(times)
    if not is_bad.any():
        return None
    times[is_bad] = np.nan
    row = int(is_bad.argmax())
    cell = table.text_at(column, row)
    return (
        f"{is_bad.sum():,} cell(s) of {column!r} hold no time, and count as unknown "
        f"(first at {table.place(row)}: {cell[:40]!r})"
    )


def _day_first(table: Table, column: str, texts: Sequence[str]) -> bool:
    """Tell whether dates start with the day. If that cannot be told, raise an error."""
    day_first, month_first, example = day_and_month_orders(texts)
    if example and day_first == month_first:
        raise CDLError(
            f"{table.name}: in the column {column!r}, {example} could start with the day or "
            "the month. Say which with --time-format, such as %d/%m/%Y."
        )
    return day_first
