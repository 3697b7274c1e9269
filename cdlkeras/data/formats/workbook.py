"""xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from cdlkeras.data.formats.header import find_layout
from cdlkeras.data.formats.table import HEAD_ROWS, Table, cell_text, require_room, text_columns
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError


class _Row(NamedTuple):
    number: int
    cells: list[str]


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    """Turn whatever openpyxl raises for a bad file into a plain error."""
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
    """Return for each visible sheet a way to read it, or only its head."""
    import openpyxl

    with _explaining(name):
        unpacked_size = sum(entry.file_size for entry in zipfile.ZipFile(data).infolist())
        require_room(name, unpacked_size, "unpacked")
        sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets

    def read(sheet: Any, head: bool) -> Table:
        with _explaining(name):
            rows, errors = _filled_rows(sheet, HEAD_ROWS if head else None)
            uncomputed = [] if head else _uncomputed_formulas(data, sheet)
        table = _table(name if len(sheets) == 1 else f"{name}/{sheet.title}", rows, options)
        _note_blanks(table, errors, "error(s) such as #N/A")
        _note_blanks(table, uncomputed, "formula(s) with no result")
        return table

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    return {sheet.title: partial(read, sheet) for sheet in visible}


def _note_blanks(table: Table, coordinates: list[str], what: str) -> None:
    if coordinates:
        table.notes.append(f"read {len(coordinates):,} {what} as blank, from {coordinates[0]} on")


def _table(name: str, rows: list[_Row], options: ReadOptions) -> Table:
    """Square off the rows, and find their header."""
    if not rows:
        raise CDLError(f"{name} is empty. Check that the export finished.")
    width = max(position for row in rows for position, cell in enumerate(row.cells, 1) if cell)
    require_room(name, 16 * width * len(rows), "as a table")
    grid = [(row.cells + [""] * width)[:width] for row in rows]
    layout = find_layout(grid[:300], options.column_names())
    above = layout.skipped + layout.has_header
    columns = dict(zip(layout.names, text_columns(grid[above:], width), strict=True))

    def place(row: int) -> str:
        return f"row {rows[above + row].number}"

    return Table(name, columns, place, layout.has_header, layout.notes())


def _filled_rows(sheet: Any, most: int | None) -> tuple[list[_Row], list[str]]:
    """Read the rows that are not blank. Also return where errors such as #N/A were blanked."""
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()
    rows = []
    errors = []
    for number, cells in enumerate(islice(sheet.rows, most), 1):
        texts = []
        for cell in cells:
            if cell.data_type == "e":
                errors.append(cell.coordinate)
                texts.append("")
            else:
                texts.append(unescape(cell_text(cell.value)).strip())
        if any(texts):
            rows.append(_Row(number, texts))
    return rows, errors


def _uncomputed_formulas(data: io.BytesIO, sheet: Any) -> list[str]:
    """Find the formulas with no stored result, as a program that is no spreadsheet leaves them."""
    import openpyxl

    archive = zipfile.ZipFile(data)
    sheet_files = [name for name in archive.namelist() if "worksheets/" in name]
    if not any(b"</f>" in archive.read(name) for name in sheet_files):
        return []
    as_written = openpyxl.load_workbook(data, read_only=True)[sheet.title]
    as_written.reset_dimensions()
    coordinates = []
    for results, written_cells in zip(sheet.rows, as_written.rows, strict=True):
        for result, written in zip(results, written_cells, strict=True):
            if written.data_type == "f" and result.value is None:
                coordinates.append(written.coordinate)
    return coordinates
