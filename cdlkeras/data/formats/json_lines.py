"""JSON Lines, or one JSON array of objects. Python's own spelling of either is read too."""

import ast
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from cdlkeras.data.formats.names import has_role, is_usual
from cdlkeras.data.formats.table import Table, cell_text, left_out, require_room
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES, TextFile
from cdlkeras.errors import CDLError

_DEEPEST, _MOST_FIELDS = 3, 10_000
_WRAPPERS = {"$oid", "$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}


def _unwrapped(value: dict[str, Any]) -> Any:
    """MongoDB writes an id as {"$oid": "..."}."""
    return value[key] if len(value) == 1 and (key := next(iter(value))) in _WRAPPERS else value


# Numbers stay as they are written, so that long ids lose no digit.
_decode = json.JSONDecoder(
    object_hook=_unwrapped, parse_int=str, parse_float=str, parse_constant=str
).decode


def parsed(text: str) -> Any:
    """Raises `ValueError`. `literal_eval` reads values only, and runs nothing."""
    try:
        return _decode(text)
    except (ValueError, RecursionError) as error:
        try:
            if len(text) < MAX_LINE_BYTES and "'" in text:
                return ast.literal_eval(text.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            pass
        raise ValueError(getattr(error, "lineno", 1)) from None


def _records(text: TextFile, bad: list[int] | None) -> Iterator[tuple[str, Any]]:
    """Each record with its place."""
    first = text.data.lstrip()[:MAX_LINE_BYTES].partition(b"\n")[0].strip()
    is_whole = first[:1] == b"[" or not first.endswith(b"}") or b"\n" not in text.data.strip()
    if is_whole:
        try:
            whole = parsed(text.data.decode())
        except ValueError as error:
            if first[:1] == b"[" or first == b"{":
                raise text.error(
                    error.args[0], "this is not valid JSON. Check that the export finished."
                ) from None
        else:
            if isinstance(whole, dict):
                # An API's reply wraps its rows: {"count": 2, "data": [{...}, {...}]}.
                lists = [x for x in whole.values() if lists_objects(x)]
                whole = lists[0] if len(lists) == 1 and sum(map(is_usual, whole)) < 2 else [whole]
            yield from ((f"record {number}", record) for number, record in enumerate(whole, 1))
            return
    for number, line in enumerate(text.lines(), 1):
        try:
            if line.strip():
                yield f"line {number}", parsed(line)
        except ValueError:
            if bad is None:
                problem = (
                    "this is not valid JSON. Write one object a line, or give --skip-bad-rows."
                )
                raise text.error(number, problem) from None
            bad.append(number)


def _fields(record: dict[Any, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """With those of the objects inside it that could matter, under their paths."""
    for key, value in record.items():
        if not path or has_role(str(key)) or lists_objects(value):
            yield f"{path}{key}", value
        if isinstance(value, dict) and path.count(".") < _DEEPEST:
            yield from _fields(value, f"{path}{key}.")


def lists_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def table_of(name: str, records: Iterable[dict[Any, Any]], place: Callable[[int], str]) -> Table:
    """A list of objects stays JSON, so that it can be spread out later."""
    columns: dict[str, list[str]] = {}
    nested = set()
    for count, record in enumerate(records):
        fields = dict(_fields(record))
        if new := [key for key in fields if key not in columns]:
            require_room(name, 12 * (count + 1) * (len(columns) + len(new)), "as a table")
            if len(columns) + len(new) > _MOST_FIELDS:
                raise CDLError(
                    f"{name}, {place(count)}: there are over {_MOST_FIELDS:,} fields. "
                    "Are ids used as their names?"
                )
            columns |= {key: [""] * count for key in new}
        for key, cells in columns.items():
            if (listed := lists_objects(value := fields.get(key))) or isinstance(value, dict):
                nested.add(key)
            try:
                text = (
                    json.dumps(value, ensure_ascii=False, default=str)
                    if listed
                    else cell_text(value)
                )
            except (RecursionError, TypeError):
                raise CDLError(
                    f"{name}, {place(count)}: {key!r} is nested too deeply, or is not JSON."
                ) from None
            cells.append(text.encode(errors="replace").decode())
    arrays = {key: pa.chunked_array([cells], pa.large_string()) for key, cells in columns.items()}
    return Table(name, arrays, place, nested=nested)


def read_json(text: TextFile, skip_bad_rows: bool) -> Table:
    places: list[str] = []
    bad: list[int] = []

    def objects() -> Iterator[dict[Any, Any]]:
        for place, record in _records(text, bad if skip_bad_rows else None):
            if not isinstance(record, dict):
                raise text.error_at(place, 'expected an object, such as {"user_id": "7", ...}.')
            places.append(place)
            yield record

    table = table_of(text.name, objects(), places.__getitem__)
    table.notes += [left_out(len(bad), "malformed row(s)", f"line {bad[0]}")] if bad else []
    return table
