"""JSON Lines, or one JSON document that holds rows. Python's own spelling is read too."""

import ast
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from cdlkeras.data.formats.names import has_role, is_usual, name_fit
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, left_out, require_room
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES, Place, TextFile, open_bytes
from cdlkeras.errors import CDLError

_DEEPEST, _MOST_FIELDS = 3, 10_000
_MOST_TABLES = 200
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


def _rows_of(value: Any) -> list[Any]:
    """A list of objects; or objects under their ids, which then become a field. Else none."""
    if not isinstance(value, dict) or not all(isinstance(x, dict) for x in value.values()):
        return value if lists_objects(value) else []
    some = dict(islice(value.items(), 20))
    fields = Counter(str(name) for own in some.values() for name in own)
    shared = [name for name, count in fields.items() if count > max(len(some) / 2, 1)]
    if any(is_usual(str(key)) for key in some) or not any(map(has_role, shared)):
        return []
    return [{"id": key} | own for key, own in value.items()]


def _tables_of(whole: dict[Any, Any]) -> dict[str, list[Any]]:
    """An API's reply wraps its rows, and a dump has several kinds. One order has neither."""
    found = {str(key): rows for key, value in whole.items() if (rows := _rows_of(value))}
    if not found:  # the keys may be a million ids, too many to judge as names
        return {}
    others = [str(key) for key in whole if str(key) not in found]
    is_record = sum(map(is_usual, others)) > 1 or any(name_fit("user", x) == 1 for x in others)
    return {} if is_record else found


def _numbered(records: list[Any]) -> Iterator[tuple[str, Any]]:
    return ((f"record {number}", record) for number, record in enumerate(records, 1))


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
                lists = [*_tables_of(whole).values()]
                whole = _rows_of(whole) or (lists[0] if len(lists) == 1 else [whole])
            yield from _numbered(whole)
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


def _table_from(name: str, records: Iterable[tuple[str, Any]]) -> Table:
    places: list[str] = []

    def objects() -> Iterator[dict[Any, Any]]:
        for place, record in records:
            if not isinstance(record, dict):
                example = '{"user_id": "7", ...}'
                raise CDLError(f"{name}, {place}: expected an object, such as {example}.")
            places.append(place)
            yield record

    return table_of(name, objects(), places.__getitem__)


def read_json(text: TextFile, skip_bad_rows: bool) -> Table:
    bad: list[int] = []
    table = _table_from(text.name, _records(text, bad if skip_bad_rows else None))
    table.notes += [left_out(len(bad), "malformed row(s)", f"line {bad[0]}")] if bad else []
    return table


def tables_in(place: Place, encoding: str | None) -> dict[str, Callable[[bool], Table]]:
    """If the file is one object with several lists of rows: for each, a way to read it."""
    with open_bytes(place) as file:
        start = file.read(1 << 20)
    found: dict[str, list[Any]] = {}
    if re.match(rb"(\xef\xbb\xbf)?\s*\{", start) and not re.search(rb"\}\s*\n\s*\{", start):
        with suppress(ValueError):
            whole = parsed((text := TextFile.read(place, encoding)).data.decode())
            found = _tables_of(whole) if isinstance(whole, dict) else {}

    def read(key: str, head: bool) -> Table:
        table = _table_from(f"{place}/{key}", _numbered(found[key][: HEAD_ROWS if head else None]))
        table.notes[:0] = text.notes
        return table

    return {key: partial(read, key) for key in found} if 1 < len(found) <= _MOST_TABLES else {}
