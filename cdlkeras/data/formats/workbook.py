"""xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from cdlkeras.data.formats.header import find_layout
from cdlkeras.data.formats.table import Table, cell_text, text_columns
from cdlkeras.errors import CDLError
from cdlkeras.system import free_bytes

_Rows = list[tuple[int, list[str]]]  # with their numbers


def read_workbook(name: str, data: io.BytesIO, wanted: Collection[str]) -> Table:
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(data).infolist())
        if unpacked < free_bytes() // 3:
            sheet, others, rows = _first_table(data)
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
    layout = find_layout(grid[:300], wanted)
    above = layout.skipped + layout.has_header
    columns = dict(zip(layout.names, text_columns(grid[above:], width), strict=True))
    notes = layout.notes() + ([f"read the sheet {sheet!r} only"] if others else [])
    return Table(name, columns, lambda row: f"row {rows[above + row][0]}", layout.has_header, notes)


def _first_table(data: io.BytesIO) -> tuple[str, bool, _Rows]:
    """The first sheet that is more than a cover note: its name, if there are others, its rows."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        results, formulas = (
            openpyxl.load_workbook(data, read_only=True, data_only=values).worksheets
            for values in (True, False)
        )
        found: tuple[str, bool, _Rows] = ("", False, [])
        for sheet, written in zip(results, formulas, strict=True):
            rows = _filled_rows(sheet, written)
            if sum(sum(map(bool, cells)) > 1 for _, cells in rows) > 1:
                return sheet.title, len(results) > 1, rows
            found = found if found[2] else (sheet.title, len(results) > 1, rows)
    return found


def _filled_rows(sheet: Any, written: Any) -> _Rows:
    sheet.reset_dimensions()
    rows = list(sheet.values)
    # A cell such as "=SUM(A1)" that no spreadsheet has computed has only its own text.
    if any(None in row for row in rows):
        written.reset_dimensions()
        pairs = (zip(*both, strict=True) for both in zip(rows, written.values, strict=True))
        rows = [[text if value is None else value for value, text in row] for row in pairs]
    texts = ((number, [cell_text(cell) for cell in row]) for number, row in enumerate(rows, 1))
    return [(number, cells) for number, cells in texts if any(cells)]
