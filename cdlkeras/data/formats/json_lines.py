"""JSON Lines, or one JSON document that holds rows. Python's own spelling is read too."""

import ast
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from cdlkeras.data.formats.names import has_role, is_usual, name_fit
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, left_out, require_room
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES, Place, TextFile, open_bytes
from cdlkeras.errors import CDLError

_DEEPEST = 3
_MOST_FIELDS = 10_000
_MOST_TABLES = 200
_WRAPPERS = {"$oid", "$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}


def _unwrapped(value: dict[str, Any]) -> Any:
    """Take the value out of a wrapper of MongoDB's, such as {"$oid": "..."}."""
    if len(value) == 1:
        (key,) = value
        if key in _WRAPPERS:
            return value[key]
    return value


# Numbers stay as they are written, so that long ids lose no digit.
_decode = json.JSONDecoder(
    object_hook=_unwrapped, parse_int=str, parse_float=str, parse_constant=str
).decode


def parsed(text: str) -> Any:
    """Read JSON, or Python's spelling of it, with `literal_eval`, which runs nothing.

    Raises:
        ValueError: With the line number of the fault as its argument.
    """
    try:
        return _decode(text)
    except (ValueError, RecursionError) as error:
        try:
            if len(text) < MAX_LINE_BYTES and "'" in text:
                return ast.literal_eval(text.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            pass
        raise ValueError(getattr(error, "lineno", 1)) from None


def _lists_items_by_user(value: dict[Any, Any]) -> bool:
    """Tell {"7": [3, 9], "8": [4]} from a table by columns, whose keys are names."""
    sample = dict(islice(value.items(), 300))
    if len(sample) < 3 or not all(isinstance(items, list) for items in value.values()):
        return False
    are_ids = all(isinstance(item, str) for items in sample.values() for item in items)
    is_ragged = len(set(map(len, sample.values()))) > 1
    return are_ids and is_ragged and not any(is_usual(str(key)) for key in sample)


def _rows_of(value: Any) -> list[Any]:
    """Read as rows a list of objects, or objects or lists of items under their ids."""
    if lists_objects(value):
        return list(value)
    if isinstance(value, dict) and _lists_items_by_user(value):
        return [{"user_id": user, "item_id": item} for user in value for item in value[user]]
    if not isinstance(value, dict) or not all(isinstance(row, dict) for row in value.values()):
        return []
    sample = dict(islice(value.items(), 20))
    field_counts = Counter(str(name) for row in sample.values() for name in row)
    shared = [name for name, count in field_counts.items() if count > max(len(sample) / 2, 1)]
    keys_are_names = any(is_usual(str(key)) for key in sample)
    if keys_are_names or not any(map(has_role, shared)):
        return []
    return [{"id": key} | row for key, row in value.items()]


def _tables_of(whole: dict[Any, Any]) -> dict[str, list[Any]]:
    """Find the rows that an API's reply wraps, or a dump's several kinds. One order has neither."""
    rows_by_key = {str(key): _rows_of(value) for key, value in whole.items()}
    tables = {key: rows for key, rows in rows_by_key.items() if rows}
    if not tables:  # the keys may be a million ids, too many to judge as names
        return {}
    others = [key for key in rows_by_key if key not in tables]
    is_record = sum(map(is_usual, others)) > 1 or any(name_fit("user", key) == 1 for key in others)
    return {} if is_record else tables


def _numbered(records: list[Any]) -> Iterator[tuple[str, Any]]:
    return ((f"record {number}", record) for number, record in enumerate(records, 1))


def _records(text: TextFile, bad: list[int] | None) -> Iterator[tuple[str, Any]]:
    """Yield each record with its place. A bad line is an error, or is noted in `bad`."""
    rows = _rows_of_document(text)
    if rows is not None:
        yield from _numbered(rows)
        return
    for number, line in enumerate(text.lines(), 1):
        try:
            if line.strip():
                yield f"line {number}", parsed(line)
        except ValueError:
            if bad is None:
                fix = "Write one object a line, or give --skip-bad-rows."
                raise text.error(number, f"this is not valid JSON. {fix}") from None
            bad.append(number)


def _rows_of_document(text: TextFile) -> Any:
    """Read the file as one JSON document. None if it has a record on each line."""
    first_line = text.data.lstrip()[:MAX_LINE_BYTES].partition(b"\n")[0].strip()
    opens_list = first_line.startswith(b"[")
    if not opens_list and first_line.endswith(b"}") and b"\n" in text.data.strip():
        return None
    try:
        whole = parsed(text.data.decode())
    except ValueError as error:
        if opens_list or first_line == b"{":
            problem = "this is not valid JSON. Check that the export finished."
            raise text.error(error.args[0], problem) from None
        return None
    if not isinstance(whole, dict):
        return whole
    tables = list(_tables_of(whole).values())
    return _rows_of(whole) or (tables[0] if len(tables) == 1 else [whole])


def _fields(record: dict[Any, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's fields, and under their paths those within it that could matter."""
    for key, value in record.items():
        if not path or has_role(str(key)) or lists_objects(value):
            yield f"{path}{key}", value
        if isinstance(value, dict) and path.count(".") < _DEEPEST:
            yield from _fields(value, f"{path}{key}.")


def lists_objects(value: Any) -> bool:
    """Tell whether a value is a list that starts with an object."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def table_of(name: str, records: Iterable[dict[Any, Any]], place: Callable[[int], str]) -> Table:
    """Lay out records as columns of text. A list of objects stays JSON, to be spread out later."""
    columns: dict[str, list[str]] = {}
    nested = set()
    for row, record in enumerate(records):
        fields = dict(_fields(record))
        new_keys = [key for key in fields if key not in columns]
        if new_keys:
            width = len(columns) + len(new_keys)
            require_room(name, 12 * (row + 1) * width, "as a table")
            if width > _MOST_FIELDS:
                raise CDLError(
                    f"{name}, {place(row)}: there are over {_MOST_FIELDS:,} fields. "
                    "Are ids used as their names?"
                )
            columns |= {key: [""] * row for key in new_keys}
        for key, cells in columns.items():
            value = fields.get(key)
            is_list_of_objects = lists_objects(value)
            if is_list_of_objects or isinstance(value, dict):
                nested.add(key)
            try:
                if is_list_of_objects:
                    text = json.dumps(value, ensure_ascii=False, default=str)
                else:
                    text = cell_text(value)
            except (RecursionError, TypeError):
                raise CDLError(
                    f"{name}, {place(row)}: {key!r} is nested too deeply, or is not JSON."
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
    """Read a file that holds one table."""
    bad: list[int] = []
    table = _table_from(text.name, _records(text, bad if skip_bad_rows else None))
    if bad:
        table.notes.append(left_out(len(bad), "malformed row(s)", f"line {bad[0]}"))
    return table


def tables_in(place: Place, encoding: str | None) -> dict[str, Callable[[bool], Table]]:
    """Return a way to read each list of rows, if the file is one object that wraps some."""
    with open_bytes(place) as file:
        start = file.read(1 << 20)
    opens_object = re.match(rb"(\xef\xbb\xbf)?\s*\{", start)
    has_an_object_a_line = re.search(rb"\}\s*\n\s*\{", start)
    if not opens_object or has_an_object_a_line:
        return {}
    try:
        text = TextFile.read(place, encoding)
        whole = parsed(text.data.decode())
    except ValueError:
        return {}
    rows_by_table = _tables_of(whole) if isinstance(whole, dict) else {}
    is_keyed_by_id = len(rows_by_table) == 1 and _rows_of(whole)
    if is_keyed_by_id or len(rows_by_table) > _MOST_TABLES:
        return {}

    def read(key: str, head: bool) -> Table:
        rows = rows_by_table[key][: HEAD_ROWS if head else None]
        name = f"{place}/{key}" if len(rows_by_table) > 1 else str(place)
        table = _table_from(name, _numbered(rows))
        table.notes[:0] = text.notes
        return table

    return {key: partial(read, key) for key in rows_by_table}
