"""JSON Lines, or one JSON array of objects."""

import json

import pyarrow as pa

from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.formats.textfile import TextFile


def read_json(text: TextFile) -> Table:
    # Numbers stay as they are written, so that long ids lose no digit.
    decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode
    is_array = text.data.lstrip()[:1] == b"["
    lines = [(1, text.data.decode())] if is_array else enumerate(text.lines(), 1)
    columns: dict[str, list[str]] = {}
    numbers: list[int] = []
    for number, line in lines:
        try:
            parsed = decode(line) if line.strip() else []
        except (json.JSONDecodeError, RecursionError) as error:
            where = number + getattr(error, "lineno", 1) - 1
            raise text.error(where, "this is not valid JSON. Write one object a line.") from None
        for record in parsed if is_array or parsed == [] else [parsed]:
            if not isinstance(record, dict):
                raise text.error(number, 'expected an object, such as {"user_id": "7", ...}.')
            columns |= {key: [""] * len(numbers) for key in record if key not in columns}
            for key, cells in columns.items():
                cells.append(cell_text(record.get(key)).encode(errors="replace").decode())
            numbers.append(number)
    arrays = {key: pa.chunked_array([cells], pa.string()) for key, cells in columns.items()}
    if is_array:
        return Table(text.name, arrays, lambda row: f"record {row + 1}")
    return Table(text.name, arrays, lambda row: f"line {numbers[row]}")
