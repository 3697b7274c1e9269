"""Opens any supported source as a `Table`, or as a `TextFile` if it is in a CiteULike format."""

import io
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats import bundles, citeulike, netflix
from cdlkeras.data.formats.delimited import read_delimited
from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.json_lines import read_json
from cdlkeras.data.formats.names import look_of
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.formats.textfile import Place, TextFile, open_bytes, read_bounded
from cdlkeras.data.formats.workbook import read_workbook
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError

Source = Table | TextFile
Merit = Callable[[Source], int]  # how well a table would serve; 0 if not at all
_TABLE_SUFFIXES = (".csv", ".tsv")
_NOT_DATA = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    rb"<!doctype html|<html|<head": (
        "a web page, not data. Download the raw file, or export it as CSV"
    ),
    rb"<\?xml": "XML. Save it as CSV, JSON Lines, Parquet or xlsx",
}
_TOTAL = re.compile(
    r"(grand |sub ?)?totals?|sum(me|a)?|gesamt\w*|totale|totaal|итого|всего|合计|合計|总计|합계",
    re.I,
)


def open_source(source: Any, name: str, options: ReadOptions, merit: Merit | None = None) -> Source:
    """Tell the format by content.

    `name` stands for a source that is not a file. `merit` picks from a folder or a zip of tables.
    """
    if not isinstance(source, str | os.PathLike):
        return as_table(source, name)
    place = bundles.located(source)
    if not place.is_dir():
        return _open_file(place, options)
    groups = bundles.groups_of_parts(place)
    if blocks := [
        x for own in groups for x in own if re.match(r"mv_\d+\.txt|combined_data_", x.name)
    ]:
        if merit is None or name == "the interactions":
            return netflix.read_blocks(str(source), [TextFile.read(path) for path in blocks])
        groups = [own for own in groups if own[0] not in blocks]
    parts = groups[0] if len(groups) == 1 else _chosen(str(source), name, groups, options, merit)
    opened = [_open_file(part, options) for part in parts]
    if lists := [part for part in opened if isinstance(part, TextFile)]:
        if len(parts) == 1:
            return lists[0]
        raise CDLError(
            f"{lists[0].name} holds lists of ids, whose rows are numbered by line, so it cannot be "
            f"joined with the other {len(parts) - 1} file(s) like it in {source}. Name one file."
        )
    table = bundles.joined(place, parts, opened)
    if len(groups) > 1:
        table.notes.append(f"chosen from {source}; name another as {source}/FILE")
    return table


def _chosen(
    bundle: str, name: str, groups: Sequence[list[Place]], options: ReadOptions, merit: Merit | None
) -> list[Place]:
    def merit_of(parts: list[Place]) -> int:
        try:
            return merit(_open_file(parts[0], options, head=True)) if merit else 0
        except CDLError:
            return 0

    merits = list(map(merit_of, groups))
    highest = max(merits, default=0)
    if highest and merits.count(highest) == 1:
        return groups[merits.index(highest)]
    rivals = [str(own[0]) for own, x in zip(groups, merits, strict=True) if x == max(merits)]
    choice = f"Name one, such as {' or '.join(rivals[:3])}." if rivals else "It has no data file."
    raise CDLError(f"Cannot tell which file in {bundle} holds {name}. {choice}")


def _open_file(place: Place, options: ReadOptions, head: bool = False) -> Source:
    name = str(place)
    if place.is_file():
        with open_bytes(place) as file:
            mark = file.read(4)
        if mark in _BINARY_READERS:
            return _tidied(
                _BINARY_READERS[mark](name, io.BytesIO(read_bounded(place, lines=False)), options)
            )
    text = TextFile.read(place, options.encoding, head)
    for start, what in _NOT_DATA.items():
        if re.match(start, text.data[:200].lstrip(), re.IGNORECASE):
            raise CDLError(f"{name} is {what}.")
    is_lists = text.suffix not in _TABLE_SUFFIXES and not text.is_json() and not options.delimiter
    if is_lists and (citeulike.is_bag(text) or citeulike.is_id_lists(text)):
        return text
    table = _from_text(text, options)
    table.notes[:0] = text.notes
    return _tidied(table)


def _from_text(text: TextFile, options: ReadOptions) -> Table:
    if text.is_json():
        return read_json(text, options.skip_bad_rows)
    if netflix.is_blocks(text):
        return netflix.read_blocks(text.name, [text])
    if netflix.is_titles(text):
        return netflix.read_titles(text)
    table = read_delimited(text, options)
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
    table.leave_out(repeated, "repeat(s) of the header")


def _tidied(table: Table) -> Table:
    """A report ends in a row of totals: a label, and otherwise only numbers and blanks."""
    last = [cell_text(cells[len(table) - 1].as_py()) for cells in table.columns.values()]
    label, *rest = [cell for cell in last if cell] or [""]
    if (
        len(table) > 1
        and _TOTAL.fullmatch(label.rstrip(": "))
        and look_of(rest, 1) in ("number", "nothing")
    ):
        column = list(table.columns)[last.index(label)]
        # A user may be called "sum", but would not be the only one to have no item.
        if "" in last or look_of(table.sample(column)[:-1]) != "text":
            table.leave_out(np.arange(len(table)) == len(table) - 1, "row of totals")
    return table


def _parquet(name: str, data: io.BytesIO, options: ReadOptions) -> Table:
    import pyarrow.parquet

    try:
        return as_table(pyarrow.parquet.ParquetFile(data).read(), name)
    except (pa.ArrowException, OSError):
        raise CDLError(f"{name} is a damaged or cut-off Parquet file. Copy it again.") from None


def _old_workbook(name: str, data: io.BytesIO, options: ReadOptions) -> Table:
    raise CDLError(f"{name} is an old .xls or a protected workbook. Save it as xlsx or CSV.")


_BINARY_READERS = {
    b"PAR1": _parquet,
    b"PK\x03\x04": read_workbook,
    b"\xd0\xcf\x11\xe0": _old_workbook,
}
