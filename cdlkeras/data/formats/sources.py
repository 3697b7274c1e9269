"""Finds the tables in any source: a file, a folder, a zip, a workbook, a database or a dump."""

import io
import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats import bundles, citeulike, database, json_lines, netflix
from cdlkeras.data.formats.delimited import read_delimited
from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.names import look_of
from cdlkeras.data.formats.table import Table, cell_text, owned, require_room
from cdlkeras.data.formats.textfile import Place, TextFile, open_bytes, read_bounded
from cdlkeras.data.formats.workbook import sheets_in
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples

Source = Table | TextFile
_TABLE_SUFFIXES = (".csv", ".tsv")
_NOT_DATA = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    rb"<!doctype html|<html|<head": (
        "a web page, not data. Download the raw file, or export it as CSV"
    ),
    rb"(```|//|/\*).*\n\s*[\[{]": "JSON under a comment or a code fence. Take that out",
    rb"<\?xml": "XML. Save it as CSV, JSON Lines, Parquet or xlsx",
}
_TOTAL = re.compile(
    r"(grand |sub ?)?totals?|sum(me|a)?|gesamt\w*|totale|totaal|итого|всего|合计|合計|总计|합계",
    re.I,
)


class Entry:
    """One table of a source, which is read when it is needed.

    Attributes:
        read: Given True, it may stop early.
        leads: Whether it goes before later ones that suit as well, as a workbook's sheets do.
    """

    def __init__(self, name: str, read: Callable[[bool], Source], leads: bool = False) -> None:
        self.name, self.read, self.leads = name, read, leads

    def whole(self) -> Source:
        return self.read(False)

    @cached_property
    def head(self) -> Table | None:
        """None if it is not a table."""
        try:
            return found if isinstance(found := self.read(True), Table) else None
        except CDLError:
            return None


def entries_in(source: Any, name: str, options: ReadOptions) -> list[Entry]:
    """At least one. `name` stands for a source that is not a file."""
    if not isinstance(source, str | os.PathLike):
        return [Entry(name, lambda _: as_table(source, name))]
    place = bundles.located(source)
    if place.is_dir():
        found = _in_folder(place, options)
    elif place.exists() or not (outer := Path(source).parent).is_file():
        found = _tables_in(place, options)
    else:
        every = _in_file(outer, options)
        if not (found := [x for x in every if x.name.casefold() == str(place).casefold()]):
            raise CDLError(
                f"There is no table {source}. "
                f"There are {examples((Path(x.name).name for x in every), 20)}."
            )
    if not found:
        raise CDLError(f"Cannot find {name} in {source}. It has no table or data file.")
    return found


def open_source(source: Any, name: str, options: ReadOptions) -> Source:
    """The one table of a source, or a `TextFile` if that is in a CiteULike format."""
    found = entries_in(source, name, options)
    if len(found := [x for x in found if len(found) == 1 or x.head] or found) > 1:
        raise cannot_tell(name, found)
    return found[0].whole()


def cannot_tell(what: str, rivals: Sequence[Entry]) -> CDLError:
    return CDLError(
        f"Cannot tell which table holds {what}. "
        f"Name one, such as {' or '.join(x.name for x in rivals[:4])}."
    )


def _tables_in(place: Place, options: ReadOptions) -> list[Entry]:
    """Of a file. Sheets such as "2023" and "2024" are one table, if they have the same columns."""
    entries, groups = _in_file(place, options), defaultdict(list)
    for entry in entries:
        columns = len(entries) > 1 and entry.head and entry.head.has_header and entry.head.columns
        key = (bundles.unnumbered(entry.name), *columns) if columns else entry
        groups[key].append(entry)

    def read(parts: list[Entry], head: bool) -> Source:
        tables = [own.read(head) for own in parts[: 1 if head else None]]
        return bundles.joined(place, [Path(own.name) for own in parts[: len(tables)]], tables)

    return [
        Entry(own[0].name, partial(read, own), own[0].leads) if own[1:] else own[0]
        for own in groups.values()
    ]


def _in_folder(folder: Place, options: ReadOptions) -> list[Entry]:
    groups, found = bundles.groups_of_parts(folder), []
    if blocks := [
        x for own in groups for x in own if re.match(r"mv_\d+\.txt|combined_data_", x.name)
    ]:
        groups = [own for own in groups if own[0] not in blocks]

        def read_blocks(head: bool) -> Table:
            files = blocks[: 1 if head else None]
            return netflix.read_blocks(str(folder), [TextFile.read(x, head=head) for x in files])

        found.append(Entry(str(folder), read_blocks, leads=True))

    def read(parts: list[Place], first: list[Entry], number: int, head: bool) -> Source:
        """Of each part, its table of this number. `first` has the first part's, if it opened."""
        parts, opened = parts[: 1 if head else None], []
        for part in parts:
            tables = first if first and part is parts[0] else _tables_in(part, options)
            if len(tables) <= number:
                raise CDLError(f"{part} has fewer tables than {parts[0]}. Name one file.")
            opened.append(tables[number].read(head))
        if lists := [part for part in opened if isinstance(part, TextFile)]:
            if len(parts) == 1:
                return lists[0]
            raise CDLError(
                f"{lists[0].name} holds lists of ids, whose rows are numbered by line, so it "
                f"cannot be joined with the other {len(parts) - 1} file(s) like it in {folder}. "
                "Name one file."
            )
        return bundles.joined(folder, parts, opened)

    for parts in groups:
        inner = []
        with suppress(CDLError):
            inner = _tables_in(parts[0], options)
        if len(inner) < 2:
            found.append(Entry(str(parts[0]), partial(read, parts, inner, 0)))
        elif len(parts) == 1:
            found += inner
        else:
            found += [
                Entry(x.name, partial(read, parts, inner, n), x.leads) for n, x in enumerate(inner)
            ]
    return found


def _in_file(place: Place, options: ReadOptions) -> list[Entry]:
    """Tells the format by content."""
    name, mark, as_it_is = str(place), b"", False
    if place.is_file():
        with open_bytes(place) as file:
            mark, as_it_is = file.read(16), isinstance(file, io.BufferedReader)

    def content() -> Path | bytes:
        return Path(name) if as_it_is else read_bounded(place, lines=False)

    is_workbook = mark.startswith(b"PK\x03\x04")
    if mark == database.MARK:
        tables = database.tables_in(name, content())
    elif is_workbook:
        tables = sheets_in(name, io.BytesIO(read_bounded(place, lines=False)), options)
    elif mark.startswith(b"\xd0\xcf\x11\xe0"):
        raise CDLError(f"{name} is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    elif mark.startswith(b"PAR1"):
        return [Entry(name, lambda head: _tidied(_parquet(name, content(), head)))]
    elif not (tables := json_lines.tables_in(place, options.encoding) if mark else {}):
        return [Entry(name, partial(_open_text, place, options))]

    def tidy(read: Callable[[bool], Table], head: bool) -> Table:
        return _tidied(read(head))

    return [
        Entry(f"{name}/{own}", partial(tidy, read), is_workbook) for own, read in tables.items()
    ]


def _open_text(place: Place, options: ReadOptions, head: bool) -> Source:
    name = str(place)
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
        return json_lines.read_json(text, options.skip_bad_rows)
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


def _parquet(name: str, source: Path | bytes, head: bool) -> Table:
    import pyarrow.parquet

    try:
        with pa.OSFile(str(source)) if isinstance(source, Path) else owned(source) as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            groups = range(min(file.num_row_groups, 1) if head else file.num_row_groups)
            sizes = (file.metadata.row_group(n) for n in groups)
            require_room(
                name,
                sum(max(x.total_byte_size, 4 * x.num_rows * x.num_columns) for x in sizes),
                "unpacked",
            )
            return as_table(file.read_row_groups(groups), name)
    except (pa.ArrowException, OSError, UnicodeError):
        raise CDLError(f"{name} is a damaged or cut-off Parquet file. Copy it again.") from None
