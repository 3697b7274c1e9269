"""Finds the tables in any source: a file, a folder, a zip, a workbook, a database or a dump."""

import io
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats import bundles, citeulike, database, item_lists, json_lines, netflix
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
_NETFLIX = re.compile(r"mv_\d+\.txt|combined_data_")
_TOTAL = re.compile(
    r"(grand |sub ?)?totals?|sum(me|a)?|gesamt\w*|totale|totaal|итого|всего|合计|合計|总计|합계",
    re.I,
)


class Entry:
    """One table of a source, which is read when it is needed.

    Attributes:
        read: Given True, it may stop early.
        leads: Whether it goes before later ones that suit as well, as a workbook's sheets do.
        key: Its name within its file, if the file's format names its tables.
        problem: Why it has no `head`, if it could not be read.
    """

    def __init__(
        self, name: str, read: Callable[[bool], Source], leads: bool = False, key: str = ""
    ) -> None:
        self.name = name
        self.read = read
        self.leads = leads
        self.key = key
        self.problem: CDLError | None = None

    def whole(self) -> Source:
        """Read all of it."""
        return self.read(False)

    @cached_property
    def head(self) -> Table | None:
        """Its first rows, or None if it is not a table."""
        for only_head in (True, False):  # a sample may be broken where the whole is not
            try:
                source = self.read(only_head)
            except CDLError as error:
                self.problem = error
                continue
            self.problem = None
            return source if isinstance(source, Table) else None
        return None


def entries_in(source: Any, name: str, options: ReadOptions) -> list[Entry]:
    """List a source's tables, at least one. `name` stands for a source that is not a file."""
    if not isinstance(source, str | os.PathLike):
        return [Entry(name, lambda _: as_table(source, name))]
    place = bundles.located(source)
    parent = Path(source).parent
    if place.is_dir():
        entries = _in_folder(place, options)
    elif not place.exists() and parent.is_file():  # as in shop.db/orders
        in_parent = _in_file(parent, options)
        wanted = str(place).casefold()
        entries = [entry for entry in in_parent if f"{parent / entry.key}".casefold() == wanted]
        if not entries:
            names = examples((entry.key or parent.name for entry in in_parent), 20)
            raise CDLError(f"There is no table {source}. There are {names}.")
    elif not place.exists() and not place.suffix and parent.is_dir() and parent != Path():
        # As in export/orders, for a list that each of the folder's files has a part of.
        in_parent = _in_folder(parent, options)
        entries = [entry for entry in in_parent if entry.name == str(place)]
        entries = entries or _tables_in(place, options)
    else:
        entries = _tables_in(place, options)
    if not entries:
        raise CDLError(f"Cannot find {name} in {source}. It has no table or data file.")
    return entries


def open_source(source: Any, name: str, options: ReadOptions) -> Source:
    """Read the one table of a source, or its `TextFile` if that is in a CiteULike format."""
    entries = entries_in(source, name, options)
    if len(entries) > 1:
        entries = [entry for entry in entries if entry.head] or entries
    if len(entries) > 1:
        raise cannot_tell(name, entries)
    return entries[0].whole()


def cannot_tell(what: str, rivals: Sequence[Entry]) -> CDLError:
    """Make the error for several tables that suit equally."""
    return CDLError(
        f"Cannot tell which table holds {what}. "
        f"Name one, such as {' or '.join(entry.name for entry in rivals[:4])}."
    )


def _tables_in(place: Place, options: ReadOptions) -> list[Entry]:
    """List a file's tables. Sheets such as "2023" and "2024" with the same columns are one."""
    entries = _in_file(place, options)
    if len(entries) == 1:
        return entries
    groups: dict[Any, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.head and entry.head.has_header:
            groups[bundles.unnumbered(entry.name), *entry.head.columns].append(entry)
        else:
            groups[entry].append(entry)

    def read(parts: list[Entry], head: bool) -> Source:
        parts = parts[:1] if head else parts
        tables = [part.read(head) for part in parts]
        return bundles.joined(place, [Path(part.name) for part in parts], tables)

    return [
        Entry(parts[0].name, partial(read, parts), parts[0].leads, parts[0].key)
        if len(parts) > 1
        else parts[0]
        for parts in groups.values()
    ]


def _in_folder(folder: Place, options: ReadOptions) -> list[Entry]:
    """List a folder's tables, each of which may lie in several files."""
    groups = bundles.groups_of_parts(folder)
    entries = []
    rating_blocks = [file for files in groups for file in files if _NETFLIX.match(file.name)]
    if rating_blocks:
        groups = [files for files in groups if files[0] not in rating_blocks]
        entries.append(Entry(str(folder), partial(_read_netflix, folder, rating_blocks), True))
    for files in groups:
        entries += _in_parts(folder, files, options)
    return entries


def _read_netflix(folder: Place, files: list[Place], head: bool) -> Table:
    texts = [TextFile.read(file, head=head) for file in (files[:1] if head else files)]
    return netflix.read_blocks(str(folder), texts)


def _in_parts(folder: Place, files: list[Place], options: ReadOptions) -> list[Entry]:
    """List the tables of files that are alike. Each holds a part of one table, or of several."""
    in_first_file = _tables_or_problem(files[0], options)
    if len(files) == 1 and len(in_first_file) > 1:
        return in_first_file
    by_file = [in_first_file, *(_tables_or_problem(file, options) for file in files[1:])]
    has_one_sheet_each = all(len(entries) == 1 and entries[0].leads for entries in by_file)
    parts_by_key: dict[str, list[_Part]] = defaultdict(list)
    for file, entries in zip(files, by_file, strict=True):
        numbered = [bundles.unnumbered(entry.key).casefold() for entry in entries]
        for entry, key in zip(entries, numbered, strict=True):
            if numbered.count(key) > 1:  # "Sheet1" and "Sheet2" with different columns
                key = entry.key.casefold()
            parts_by_key["" if has_one_sheet_each else key].append(_Part(file, entry))

    def read(parts: list[_Part], head: bool) -> Source:
        if head:
            return _joined_parts(folder, parts[:1], head)
        table = _joined_parts(folder, parts, head)
        holders = {str(part.file) for part in parts}
        for file, entries in zip(files, by_file, strict=True):
            if str(file) not in holders and isinstance(table, Table):
                _note_lack(table, parts[0].entry, file, entries)
        return table

    def entry_of(parts: list[_Part]) -> Entry:
        first = parts[0].entry
        name = str(folder / first.key) if len(parts_by_key) > 1 and first.key else first.name
        return Entry(name, partial(read, parts), first.leads, first.key)

    return list(map(entry_of, parts_by_key.values()))


class _Part(NamedTuple):
    file: Place
    entry: Entry


def _tables_or_problem(file: Place, options: ReadOptions) -> list[Entry]:
    """List a file's tables. A bad file gives one entry, whose error comes if it is wanted."""
    with suppress(CDLError):
        entries = _tables_in(file, options)
        if entries:
            return entries
    return [Entry(str(file), lambda head: _tables_in(file, options)[0].read(head))]


def _note_lack(table: Table, wanted: Entry, file: Place, in_file: list[Entry]) -> None:
    """Say that a file adds nothing to a table. If it could not be read, raise its error."""
    for entry in in_file:
        if entry.key:
            continue
        if entry.head is None and entry.problem:
            raise entry.problem
        # An object whose lists are all empty is read as one row, with their keys as its columns.
        if wanted.key and entry.head and len(entry.head) > 1:
            raise CDLError(
                f"{file} has fewer tables than the files like it, and no name for its own. "
                "Move it away, or name one file."
            )
    lack = f"{file.name} has no rows under {wanted.key!r}"
    if wanted.leads:  # a page of a dump may have none, but a sheet has more likely been renamed
        table.warn(f"{lack}. If a sheet of another name holds them, rename that.")
    else:
        table.notes.append(lack)


def _joined_parts(folder: Place, parts: list[_Part], head: bool) -> Source:
    tables = [part.entry.read(head) for part in parts]
    id_lists = [table for table in tables if isinstance(table, TextFile)]
    if not id_lists:
        return bundles.joined(folder, [part.file for part in parts], tables)
    if len(parts) == 1:
        return id_lists[0]
    raise CDLError(
        f"{id_lists[0].name} holds lists of ids, whose rows are numbered by line, so it cannot "
        f"be joined with the other {len(parts) - 1} file(s) like it in {folder}. Name one file."
    )


def _in_file(place: Place, options: ReadOptions) -> list[Entry]:
    """List the tables of one file, whose format is told by its first bytes."""
    name = str(place)
    mark = b""
    is_plain_file = False  # neither compressed nor in a zip
    if isinstance(place, Path) and database.is_database(place):
        mark = database.MARK
        is_plain_file = True
    elif place.is_file():
        with open_bytes(place) as file:
            mark = file.read(16)
            is_plain_file = isinstance(file, io.BufferedReader)

    def content() -> Path | bytes:
        return Path(name) if is_plain_file else read_bounded(place, lines=False)

    if mark.startswith(b"PAR1"):
        return [Entry(name, lambda head: _without_totals(_parquet(name, content(), head)))]
    if mark.startswith(b"\xd0\xcf\x11\xe0"):
        raise CDLError(f"{name} is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    is_workbook = mark.startswith(b"PK\x03\x04")
    if is_workbook:
        readers = sheets_in(name, io.BytesIO(read_bounded(place, lines=False)), options)
    elif mark == database.MARK:
        if isinstance(place, zipfile.Path) and _has_log_in_zip(place):
            raise CDLError(f"{name} has further rows in its -wal file. Unpack both, and name it.")
        readers = database.tables_in(name, content())
    else:
        readers = json_lines.tables_in(place, options.encoding) if mark else {}
        if not readers:
            return [Entry(name, partial(_open_text, place, options))]

    def read_tidily(read: Callable[[bool], Table], head: bool) -> Table:
        return _without_totals(read(head))

    is_only_wrapped = len(readers) == 1 and not is_workbook and mark != database.MARK
    return [
        Entry(
            name if is_only_wrapped else f"{name}/{table}",
            partial(read_tidily, read),
            leads=is_workbook,
            key=table,
        )
        for table, read in readers.items()
    ]


def _has_log_in_zip(file: zipfile.Path) -> bool:
    return any(one.filename == f"{file.at}-wal" and one.file_size for one in file.root.infolist())


def _open_text(place: Place, options: ReadOptions, head: bool) -> Source:
    """Read a text file as a table, or leave it as text if it is in a CiteULike format."""
    name = str(place)
    text = TextFile.read(place, options.encoding, head)
    for start, what in _NOT_DATA.items():
        if re.match(start, text.data[:200].lstrip(), re.IGNORECASE):
            raise CDLError(f"{name} is {what}.")
    may_be_lists = (
        text.suffix not in _TABLE_SUFFIXES and not text.is_json() and not options.delimiter
    )
    if may_be_lists and (citeulike.is_bag(text) or citeulike.is_id_lists(text)):
        return text
    table = _from_text(text, options)
    table.notes[:0] = text.notes
    return _without_totals(table)


def _from_text(text: TextFile, options: ReadOptions) -> Table:
    if text.is_json():
        return json_lines.read_json(text, options.skip_bad_rows)
    if netflix.is_blocks(text):
        return netflix.read_blocks(text.name, [text])
    if netflix.is_titles(text):
        return netflix.read_titles(text)
    separator = None if options.delimiter else item_lists.separator_of(text)
    if separator:
        return item_lists.read(text, separator)
    table = read_delimited(text, options)
    if table.has_header:
        _drop_repeated_headers(table)
    return table


def _drop_repeated_headers(table: Table) -> None:
    """Leave out the headers that files repeat when they are joined end to end."""
    repeated = np.ones(len(table), bool)
    for name, cells in table.columns.items():
        if repeated.any():
            repeated &= pc.ends_with(cells, name).to_numpy()
    for row in np.flatnonzero(repeated):
        cells = (column[row].as_py().lstrip("\ufeff") for column in table.columns.values())
        repeated[row] = list(cells) == list(table.columns)
    table.leave_out(repeated, "repeat(s) of the header")


def _without_totals(table: Table) -> Table:
    """Leave out a report's last row of totals: a label, and otherwise only numbers and blanks."""
    last_row = [cell_text(cells[len(table) - 1].as_py()) for cells in table.columns.values()]
    label, *others = [cell for cell in last_row if cell] or [""]
    if len(table) < 2 or not _TOTAL.fullmatch(label.rstrip(": ")):
        return table
    if look_of(others, share=1) not in ("number", "nothing"):
        return table
    label_column = list(table.columns)[last_row.index(label)]
    # A user may be called "sum", but would not be the only one to have no item.
    if "" in last_row or look_of(table.sample(label_column)[:-1]) != "text":
        table.leave_out(np.arange(len(table)) == len(table) - 1, "row of totals")
    return table


def _parquet(name: str, source: Path | bytes, head: bool) -> Table:
    import pyarrow.parquet

    try:
        with pa.OSFile(str(source)) if isinstance(source, Path) else owned(source) as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            groups = range(min(file.num_row_groups, 1) if head else file.num_row_groups)
            size = sum(
                max(group.total_byte_size, 4 * group.num_rows * group.num_columns)
                for group in map(file.metadata.row_group, groups)
            )
            require_room(name, size, "unpacked")
            return as_table(file.read_row_groups(groups), name)
    except (pa.ArrowException, OSError, UnicodeError):
        raise CDLError(f"{name} is a damaged or cut-off Parquet file. Copy it again.") from None
