"""xlsx workbooks."""

import io
import warnings
import zipfile
from typing import Any

from cdlkeras.data.formats.header import find_layout
from cdlkeras.data.formats.table import Table, cell_text, text_columns
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError
from cdlkeras.system import free_bytes

_Rows = list[tuple[int, list[str]]]  # with their numbers


def read_workbook(name: str, data: io.BytesIO, options: ReadOptions) -> Table:
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(data).infolist())
        if unpacked < free_bytes() // 3:
            rows, notes = _first_table(data)
        else:
            raise MemoryError
    except MemoryError:
        raise CDLError(f"{name} unpacks to more than fits in memory. Save it as CSV.") from None
    except Exception:
        raise CDLError(
            f"{name} is damaged, or a zip file but no xlsx workbook. Unpack it, or save it again."
        ) from None
    if not rows:
        raise CDLError(f"{name} is empty. Check that the export finished.")
    width = max(max(n for n, cell in enumerate(cells, 1) if cell) for _, cells in rows)
    grid = [(cells + [""] * width)[:width] for _, cells in rows]
    layout = find_layout(grid[:300], options.column_names())
    above = layout.skipped + layout.has_header
    columns = dict(zip(layout.names, text_columns(grid[above:], width), strict=True))
    notes = layout.notes() + notes
    return Table(name, columns, lambda row: f"row {rows[above + row][0]}", layout.has_header, notes)


def _first_table(data: io.BytesIO) -> tuple[_Rows, list[str]]:
    """The rows of the first visible sheet that is more than a cover note, and notes on them."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets
        found: tuple[_Rows, list[str]] = ([], [])
        for sheet in (sheet for sheet in sheets if sheet.sheet_state == "visible"):
            rows, notes = _filled_rows(sheet)
            notes += [f"read the sheet {sheet.title!r} only"] * (len(sheets) > 1)
            if sum(sum(map(bool, cells)) > 1 for _, cells in rows) > 1:
                return rows, notes + _uncomputed(data, sheet)
            found = found if found[0] else (rows, notes)
    return found


def _filled_rows(sheet: Any) -> tuple[_Rows, list[str]]:
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()
    rows, errors = [], []
    for number, row in enumerate(sheet.rows, 1):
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
