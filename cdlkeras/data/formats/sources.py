"""Opens any supported source as a `Table`, or as a `TextFile` if it is in a CiteULike format."""

import io
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats import citeulike, netflix
from cdlkeras.data.formats.delimited import read_delimited
from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.json_lines import read_json
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile, open_bytes
from cdlkeras.data.formats.workbook import read_workbook
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError

_TABLE_SUFFIXES = (".csv", ".tsv")


def open_source(source: Any, name: str, options: ReadOptions) -> Table | TextFile:
    """Tell the format by content. `name` stands for a source that is not a file."""
    wanted, encoding = options.column_names(), options.encoding
    if not isinstance(source, str | os.PathLike):
        return as_table(source, name)
    if Path(source).is_dir():
        return _folder(Path(source))
    if Path(source).is_file():
        with open_bytes(source) as file:
            mark = file.read(4)
        if mark in _BINARY_READERS:
            with open_bytes(source) as file:
                return _BINARY_READERS[mark](str(source), io.BytesIO(file.read()), wanted)
    text = TextFile.read(source, encoding)
    if text.suffix not in _TABLE_SUFFIXES and (
        citeulike.is_bag(text) or citeulike.is_id_lists(text)
    ):
        return text
    table = _from_text(text, wanted)
    if text.guessed_encoding:
        table.notes.append("not UTF-8, so read as Windows-1252")
    return table


def _from_text(text: TextFile, wanted: Collection[str]) -> Table:
    if re.match(rb'\s*(\[\s*)?\{\s*"', text.data[:200]) or text.suffix in (".jsonl", ".ndjson"):
        return read_json(text)
    if netflix.is_blocks(text):
        return netflix.read_blocks(text.name, [text])
    if netflix.is_titles(text):
        return netflix.read_titles(text)
    table = read_delimited(text, wanted)
    if table.has_header:
        _drop_repeated_headers(table)
    return table


def _drop_repeated_headers(table: Table) -> None:
    """Files that were joined end to end repeat their header."""
    repeated = np.ones(len(table), bool)
    for name, cells in table.columns.items():
        if repeated.any():
            repeated &= pc.ends_with(cells, name).to_numpy()
    for row in np.flatnonzero(repeated):
        cells = (column[row].as_py().lstrip("\ufeff") for column in table.columns.values())
        repeated[row] = list(cells) == list(table.columns)
    if repeated.any():
        table.notes.append(f"skipped {repeated.sum():,} repeat(s) of the header")
        table.keep_rows(~repeated)


def _folder(folder: Path) -> Table:
    paths = sorted([*folder.glob("mv_*.txt*"), *folder.glob("combined_data_*.txt*")])
    if not paths:
        raise CDLError(f"{folder} is a folder. Name the file inside it, such as ratings.csv.")
    return netflix.read_blocks(str(folder), [TextFile.read(path) for path in paths])


def _parquet(name: str, data: io.BytesIO, wanted: Collection[str]) -> Table:
    import pyarrow.parquet

    try:
        return as_table(pyarrow.parquet.ParquetFile(data).read(), name)
    except (pa.ArrowException, OSError):
        raise CDLError(f"{name} is a damaged or cut-off Parquet file. Copy it again.") from None


def _old_workbook(name: str, data: io.BytesIO, wanted: Collection[str]) -> Table:
    raise CDLError(f"{name} is an old .xls or a protected workbook. Save it as xlsx or CSV.")


_BINARY_READERS = {
    b"PAR1": _parquet,
    b"PK\x03\x04": read_workbook,
    b"\xd0\xcf\x11\xe0": _old_workbook,
}
