"""Reads a column as ids, numbers or times. Each distinct cell is parsed once."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser as date_parser

from cdlkeras.data.formats.names import is_blank, is_no_id, look_of
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.times import in_seconds
from cdlkeras.errors import CDLError

MAX_ID_LENGTH = 4096
_WHOLE = re.compile(r"(0|-?[1-9]\d*)[.,]0{1,2}", re.ASCII)
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}\b")
_SPREADSHEET_1970 = 25_569
_YES_OR_NO = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class IdColumn(NamedTuple):
    ids: list[str]  # distinct, in order of appearance
    codes: np.ndarray  # each row's index in `ids`


class _BadCell(Exception):
    """What is wrong with a cell, to be completed with its place."""


def _parse_distinct(
    table: Table, column: str, parse: Callable[[Any], Any], found: Any = None, instead: Any = None
) -> tuple[list[Any], np.ndarray]:
    """A bad cell is an error, unless there is a value to take `instead`."""
    cells, codes = found or table.distinct(column)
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
    """The ids in some columns, after dropping the rows that lack one, such as a guest's order."""
    found = [read_ids(table, column, blanks=True, lenient=skip_bad_rows) for column in columns]
    lacking = np.zeros(len(table), bool)
    for ids, codes in found:
        if "" in ids:
            lacking |= codes == ids.index("")
    if not lacking.any():
        return found
    table.leave_out(lacking, f"row(s) with no {what}")
    return [read_ids(table, column) for column in columns]


def read_ids(table: Table, column: str, blanks: bool = False, lenient: bool = False) -> IdColumn:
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
    """A spreadsheet's 12.0 is 12, and an accent is the same however it is composed."""
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    return unicodedata.normalize("NFC", text)


def _number(cell: object) -> float:
    text = unicodedata.normalize("NFKC", cell_text(cell))
    if _THOUSANDS.fullmatch(text):
        raise _BadCell(f"holds {text}, in which the comma is ambiguous. Write it without one.")
    try:
        number = _YES_OR_NO.get(text.casefold())
        number = float(text.replace(",", ".").replace("−", "-")) if number is None else number
    except ValueError:
        number = math.nan
    if not abs(number) < 1e30:
        found = f"holds {text[:40]!r}" if text else "is empty or NaN"
        raise _BadCell(f"{found}, and needs a number. Correct it, or give --skip-bad-rows.")
    return number


def read_numbers(
    table: Table, column: str, blanks: bool = False, lenient: bool = False
) -> np.ndarray:
    """With `blanks`, a blank cell is NaN. With `lenient`, a cell that is no number is infinite."""

    def parse(cell: object) -> float:
        return math.nan if blanks and is_blank(cell_text(cell)) else _number(cell)

    numbers, codes = _parse_distinct(table, column, parse, instead=math.inf if lenient else None)
    return np.array(numbers, np.float32)[codes]


def sampled_numbers(table: Table, column: str) -> np.ndarray:
    """Some of a column's numbers. Empty if it holds something else."""
    numbers = []
    if look_of(cells := table.sample(column)) == "number":
        for cell in cells:
            with suppress(_BadCell):
                numbers.append(_number(cell))
    return np.array(numbers)


def _as_seconds(numbers: np.ndarray) -> np.ndarray:
    """Numbers may be a spreadsheet's days, 20240115, or fractions of seconds. Others stay."""
    known = numbers[np.isfinite(numbers)]
    low, top = (known.min(), known.max()) if len(known) else (0, 0)
    if low > _SPREADSHEET_1970 and top < _SPREADSHEET_1970 + 100 * 365:
        return np.round((numbers - _SPREADSHEET_1970) * 86_400)
    if low > 19_000_000 and top < 21_000_000:
        months, days = np.divmod(np.nan_to_num(numbers, nan=low).astype(np.int64), 100)
        if np.all((days > 0) & (days < 32) & (months % 100 > 0) & (months % 100 < 13)):
            starts = ((months // 100 - 1970) * 12 + months % 100 - 1).astype("M8[M]")
            return starts.astype("M8[s]").astype(np.int64) + (days - 1) * 86_400.0 + 0 * numbers
    return in_seconds(numbers)


def read_times(table: Table, column: str, layout: str | None = None) -> np.ndarray:
    """Seconds since 1970, or the column's own numbers; NaN where a cell is blank."""
    cells = table.columns[column]
    if layout is None and not cells.null_count:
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

    found = table.distinct(column)
    day_first = layout is None and _day_first(table, column, found[0])

    def parse(cell: Any) -> float:
        text = cell_text(cell)
        if is_blank(text):
            return math.nan
        try:
            if layout is not None and not isinstance(cell, date):
                moment = datetime.strptime(text, layout)
            elif re.fullmatch(r"\d+([.,]\d+)?", text):
                return float(text.replace(",", "."))
            else:
                moment = date_parser.parse(text, dayfirst=day_first and not text[:4].isdecimal())
        except (ValueError, OverflowError):
            raise _BadCell(
                f"holds {text[:40]!r}, which is not a time. Correct it, or give --time-format."
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    seconds, codes = _parse_distinct(table, column, parse, found)
    numeric = layout is None and look_of(table.sample(column)) == "number"
    return (_as_seconds(np.array(seconds)) if numeric else np.array(seconds))[codes]


def read_times_by(table: Table, column: str, options: ReadOptions) -> np.ndarray:
    """In the layout that was given; or in a model's own, if that fits."""
    if not options.time_format and (layout := options.remembered.get("time_format")):
        with suppress(CDLError):
            return read_times(table, column, layout)
    return read_times(table, column, options.time_format)


def _day_first(table: Table, column: str, cells: Sequence[object]) -> bool:
    dates = [match for cell in cells if (match := _DAY_AND_MONTH.match(cell_text(cell)))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in dates)
    month_first = any(int(match[3]) > 12 for match in dates)
    if dates and day_first == month_first:
        raise CDLError(
            f"{table.name}: in the column {column!r}, {dates[0][0]} could start with the day or "
            "the month. Say which with --time-format, such as %d/%m/%Y."
        )
    return day_first
