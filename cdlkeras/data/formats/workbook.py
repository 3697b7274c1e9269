"""xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from cdlkeras.data.formats.header import find_layout
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, require_room, text_columns
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError

_Rows = list[tuple[int, list[str]]]  # with their numbers


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            yield
    except (CDLError, MemoryError):
        raise
    except Exception:
        raise CDLError(
            f"{name} is damaged, or a zip file but no xlsx workbook. Unpack it, or save it again."
        ) from None


def sheets_in(
    name: str, data: io.BytesIO, options: ReadOptions
) -> dict[str, Callable[[bool], Table]]:
    """For each visible sheet, a way to read it, or only its head."""
    import openpyxl

    with _explaining(name):
        require_room(
            name, sum(entry.file_size for entry in zipfile.ZipFile(data).infolist()), "unpacked"
        )
        sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets

    def read(sheet: Any, head: bool) -> Table:
        with _explaining(name):
            rows, notes = _filled_rows(sheet, HEAD_ROWS if head else None)
            notes += [] if head else _uncomputed(data, sheet)
        return _table(name if len(sheets) == 1 else f"{name}/{sheet.title}", rows, notes, options)

    return {own.title: partial(read, own) for own in sheets if own.sheet_state == "visible"}


def _table(name: str, rows: _Rows, notes: list[str], options: ReadOptions) -> Table:
    if not rows:
        raise CDLError(f"{name} is empty. Check that the export finished.")
    width = max(max(n for n, cell in enumerate(cells, 1) if cell) for _, cells in rows)
    require_room(name, 16 * width * len(rows), "as a table")
    grid = [(cells + [""] * width)[:width] for _, cells in rows]
    layout = find_layout(grid[:300], options.column_names())
    above = layout.skipped + layout.has_header
    columns = dict(zip(layout.names, text_columns(grid[above:], width), strict=True))
    notes = layout.notes() + notes
    return Table(name, columns, lambda row: f"row {rows[above + row][0]}", layout.has_header, notes)


def _filled_rows(sheet: Any, most: int | None) -> tuple[_Rows, list[str]]:
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()
    rows, errors = [], []
    for number, row in enumerate(islice(sheet.rows, most), 1):
        errors += [cell.coordinate for cell in row if cell.data_type == "e"]
        cells = [unescape(cell_text(cell.value)).strip() * (cell.data_type != "e") for cell in row]
        rows += [(number, cells)] * any(cells)
    return rows, [
        f"read {len(errors):,} error(s) such as #N/A as blank, from {errors[0]} on"
    ] if errors else []


def _uncomputed(data: io.BytesIO, sheet: Any) -> list[str]:
    """A program that writes a formula stores no result. Only a spreadsheet computes one."""
    import openpyxl

    archive = zipfile.ZipFile(data)
    if not any(
        b"</f>" in archive.read(name) for name in archive.namelist() if "worksheets/" in name
    ):
        return []
    written = openpyxl.load_workbook(data, read_only=True)[sheet.title]
    written.reset_dimensions()
    pairs = (
        pair
        for both in zip(sheet.rows, written.rows, strict=True)
        for pair in zip(*both, strict=True)
    )
    blank = [
        own.coordinate for result, own in pairs if own.data_type == "f" and result.value is None
    ]
    return (
        [f"read {len(blank):,} formula(s) with no result as blank, from {blank[0]} on"]
        if blank
        else []
    )
