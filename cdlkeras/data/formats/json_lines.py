"""JSON Lines, or one JSON array of objects. Python's own spelling of either is read too."""

import ast
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from cdlkeras.data.formats.names import is_usual
from cdlkeras.data.formats.table import Table, cell_text, left_out
from cdlkeras.data.formats.textfile import MAX_LINE_BYTES, TextFile

# Numbers stay as they are written, so that long ids lose no digit.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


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
                lists = [
                    x
                    for x in whole.values()
                    if isinstance(x, list) and x and isinstance(x[0], dict)
                ]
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


def read_json(text: TextFile, skip_bad_rows: bool) -> Table:
    columns: dict[str, list[str]] = {}
    places: list[str] = []
    bad: list[int] = []
    nested = set()
    for place, record in _records(text, bad if skip_bad_rows else None):
        if not isinstance(record, dict):
            raise text.error_at(place, 'expected an object, such as {"user_id": "7", ...}.')
        record = {str(key): value for key, value in record.items()}
        for key, value in list(record.items()):
            if isinstance(value, dict):
                record |= {f"{key}.{own}": x for own, x in value.items() if is_usual(str(own))}
            if isinstance(value[0] if isinstance(value, list) and value else value, dict):
                nested.add(key)
        columns |= {key: [""] * len(places) for key in record if key not in columns}
        for key, cells in columns.items():
            cells.append(cell_text(record.get(key)).encode(errors="replace").decode())
        places.append(place)
    arrays = {key: pa.chunked_array([cells], pa.string()) for key, cells in columns.items()}
    notes = [left_out(len(bad), "malformed row(s)", f"line {bad[0]}")] if bad else []
    return Table(text.name, arrays, places.__getitem__, notes=notes, nested=nested)
