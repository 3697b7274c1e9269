"""Folders and zip files, which may hold several tables, each perhaps in parts."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from cdlkeras.data.formats.database import is_database
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import Place
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike

_NOT_DATA = re.compile(
    r"[._].*|(readme|licen[cs]e)\b.*|.*\.(md|pdf|html?|png|jpe?g|crc|sh|pl|py|keras|journal)"
    r"|.*-(wal|shm|journal)",  # SQLite's own files
    re.I,
)
_PARTITION = re.compile(r"([^/\\=]+)=([^/\\]*)[/\\]")
_PART_NUMBER = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+", re.IGNORECASE)


def located(source: PathLike) -> Place:
    """Find what a path names. A zip that is no workbook is a folder, which a path may lead into."""
    path = Path(source)
    for outer in (path, *path.parents):
        if not outer.is_file() or is_database(outer) or not zipfile.is_zipfile(outer):
            continue
        try:
            root = zipfile.Path(outer)
        except zipfile.BadZipFile:
            break
        is_workbook = (root / "[Content_Types].xml").exists()
        if is_workbook:
            continue
        if outer == path:
            return root
        wanted = path.relative_to(outer).as_posix()
        matching = (file for file in _files(root) if str(file).endswith(f"/{wanted}"))
        return next(matching, root / wanted)
    return path


def _files(folder: Place) -> Iterator[Place]:
    """Yield the data files in a folder, and in the folders within it."""
    entries: list[Place] = list(folder.iterdir())
    for entry in sorted(entries, key=str):
        if not _NOT_DATA.fullmatch(entry.name):
            yield from _files(entry) if entry.is_dir() else [entry]


def unnumbered(name: str) -> str:
    """Take from a name the numbers and partition values that tell parts apart."""
    return _PART_NUMBER.sub("", re.sub(r"=[^/\\]*", "", name))


def groups_of_parts(folder: Place) -> list[list[Place]]:
    """Group the files whose names differ only in numbers and partitions: a table's parts."""
    groups = defaultdict(list)
    for file in _files(folder):
        inside = str(file).removeprefix(str(folder))
        groups[unnumbered(inside)].append(file)
    return list(groups.values())


def joined(folder: Place, parts: Sequence[Place], tables: Sequence[Any]) -> Table:
    """Put a table's parts end to end. A folder named `column=value` gives its rows that column."""
    first = tables[0]
    for part, table in zip(parts, tables, strict=True):
        for name, value in _PARTITION.findall(str(part).removeprefix(str(folder))):
            cells = pa.chunked_array([pa.repeat(unquote(value), len(table))])
            table.columns.setdefault(name, cells)
        if table.columns.keys() != first.columns.keys():
            raise CDLError(
                f"{part} lacks the columns of {parts[0]} ({examples(first.columns, 8)}), "
                "so they are not parts of one table. Name one file, or move the other away."
            )
    if len(tables) == 1:
        return first
    starts = np.cumsum([0, *map(len, tables)])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{tables[index].place(row - starts[index])} of {parts[index].name}"

    notes = [f"joined {len(parts):,} parts: {examples(part.name for part in parts)}"]
    for part, table in zip(parts, tables, strict=True):
        notes += [f"{part.name}: {note}" for note in table.notes]
    columns = {name: _joined_column(tables, name) for name in first.columns}
    return Table(str(folder), columns, place, first.has_header, notes, first.nested)


def _joined_column(tables: Sequence[Table], name: str) -> pa.ChunkedArray:
    """Put a column's parts end to end, as text if their types differ."""
    by_table = [table.columns[name] for table in tables]
    if len({cells.type for cells in by_table}) > 1:
        by_table = [pa.chunked_array([table.texts(name)], pa.string()) for table in tables]
    return pa.chunked_array([chunk for cells in by_table for chunk in cells.chunks])
