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

from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import Place
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike

_NOT_DATA = re.compile(
    r"[._].*|(readme|licen[cs]e)\b.*|.*\.(md|pdf|html?|png|jpe?g|crc|sh|pl|py|keras)", re.I
)
_PART_NUMBER = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+", re.IGNORECASE)


def located(source: PathLike) -> Place:
    """A zip that is no workbook counts as a folder, and so a path may lead into one."""
    path = Path(source)
    for outer in (path, *path.parents):
        if outer.is_file() and zipfile.is_zipfile(outer):
            try:
                root = zipfile.Path(outer)
            except zipfile.BadZipFile:
                break
            if not (root / "[Content_Types].xml").exists():
                wanted = path.relative_to(outer).as_posix()
                found = (x for x in _files(root) if str(x).endswith(f"/{wanted}"))
                return root if outer == path else next(found, root / wanted)
    return path


def _files(folder: Place) -> Iterator[Place]:
    entries: list[Place] = list(folder.iterdir())
    for entry in sorted(entries, key=str):
        if not _NOT_DATA.fullmatch(entry.name):
            yield from _files(entry) if entry.is_dir() else [entry]


def unnumbered(name: str) -> str:
    return _PART_NUMBER.sub("", re.sub(r"=[^/\\]*", "", name))


def groups_of_parts(folder: Place) -> list[list[Place]]:
    """Files are parts of one table if only numbers and partitions tell their names apart."""
    groups = defaultdict(list)
    for file in _files(folder):
        inside = str(file).removeprefix(str(folder))
        groups[unnumbered(inside)].append(file)
    return list(groups.values())


def joined(folder: Place, parts: Sequence[Place], tables: Sequence[Any]) -> Table:
    """A folder named `column=value` gives its rows that column."""
    first = tables[0]
    for part, table in zip(parts, tables, strict=True):
        for name, value in re.findall(
            r"([^/\\=]+)=([^/\\]*)[/\\]", str(part).removeprefix(str(folder))
        ):
            table.columns.setdefault(
                name, pa.chunked_array([pa.repeat(unquote(value), len(table))])
            )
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

    def column(name: str) -> pa.ChunkedArray:
        own = [table.columns[name] for table in tables]
        if len({cells.type for cells in own}) > 1:
            own = [pa.chunked_array([table.texts(name)], pa.string()) for table in tables]
        return pa.chunked_array([chunk for cells in own for chunk in cells.chunks])

    notes = [
        f"{part.name}: {note}"
        for part, table in zip(parts, tables, strict=True)
        for note in table.notes
    ]
    notes.insert(0, f"joined {len(parts):,} parts: {examples(part.name for part in parts)}")
    columns = {name: column(name) for name in first.columns}
    return Table(str(folder), columns, place, first.has_header, notes, first.nested)
