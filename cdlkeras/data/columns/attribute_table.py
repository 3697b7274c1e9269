"""Reads the item table's numbers, dates, categories and pictures, and says how."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.cells import as_cell, values_in
from cdlkeras.data.attributes.column import Column, Kind
from cdlkeras.data.columns.attribute_roles import found_column, ordered_kinds
from cdlkeras.data.columns.item_roles import words_in
from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import IdColumn
from cdlkeras.data.columns.writing import column_of_kind
from cdlkeras.data.formats.names import is_blank
from cdlkeras.data.formats.table import LIST_SEPARATOR, MANY_ROWS, Table, cell_text
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.pictures.files import located
from cdlkeras.errors import CDLError, examples

_LONGEST_CELLS = 1000  # on average. A column of longer ones is prose
_ROLES = {"number": "numbers", "date": "dates", "category": "categories", "picture": "picture"}
_OPTION_OF_KIND = {
    "number": "number_columns",
    "date": "number_columns",
    "category": "category_columns",
    "picture": "picture_column",
}


def asked_kinds(table: Table, options: ReadOptions) -> dict[str, Kind]:
    """Collect the columns that the options give a kind."""
    asked: dict[Kind, Sequence[str]] = {
        "number": options.number_columns or (),
        "category": options.category_columns or (),
        "picture": [options.picture_column or NONE],
    }
    kinds: dict[str, Kind] = {}
    for kind, names in asked.items():
        for name in (named(table, name) for name in names if name != NONE):
            if kinds.setdefault(name, kind) != kind:
                raise CDLError(f"The column {name!r} cannot be a {kinds[name]} and a {kind}.")
    return kinds


def read_attributes(
    table: Table, ids: IdColumn, taken: Collection[str], folder: Path, options: ReadOptions
) -> Attributes:
    """Read the columns that are asked for, that the model knows, or that show their kind.

    Args:
        table: The items.
        ids: Each row's item.
        taken: The columns that have another role.
        folder: What the pictures' paths are relative to.
        options: A list of columns that is given there is the whole list of its kind.
    """
    asked = asked_kinds(table, options)
    cells_by_name = {}
    columns: dict[str, Column] = {}
    for name in table.columns:
        if name not in asked and not _could_be_attribute(table, name, taken):
            continue
        row_cells = _cells(table, name)
        cells = _first_of_each_item(row_cells, ids)
        if name in asked:
            column: Column | None = _asked_column(table, asked[name], name, row_cells)
        else:
            column = _unasked_column(name, cells, options)
        has_picture = any(other.kind == "picture" for other in columns.values())
        if column and column.kind == "picture":
            cells = [located(folder, cell) for cell in cells]
            column = None if has_picture else column
        elif column and column.kind == "category":
            cells = _all_of_each_item(row_cells, ids, cells)
            # The table's JSON lists are unwrapped by now, but a later cell may be one.
            if any(words_in(cell) != cell for cell in table.sample(name)):
                column = replace(column, wrapped=True)
        cells_by_name[name] = cells
        if column:
            columns[name] = column
            _note_unread_cells(table, name, column, row_cells)
    return Attributes(cells_by_name, columns).fitted()


def _could_be_attribute(table: Table, name: str, taken: Collection[str]) -> bool:
    if name in taken or name in table.nested or table.holds_number_lists(name):
        return False
    sample = table.sample(name)
    return sum(map(len, sample)) <= _LONGEST_CELLS * len(sample)


def _cells(table: Table, name: str) -> list[str]:
    """Read a cell for each row. Equal cells share one string, and a missing value is ""."""
    distinct, codes = table.distinct(name)
    # A number's own decimal point must not be read by the column's mark.
    spelled = (as_cell(c) if isinstance(c, float | Decimal) else cell_text(c) for c in distinct)
    texts = list(map(words_in, spelled))
    texts = ["" if is_blank(text) else text for text in texts]
    return [texts[code] for code in codes.tolist()]


def _first_of_each_item(row_cells: list[str], ids: IdColumn) -> list[str]:
    cells = [""] * len(ids.ids)
    for item, cell in zip(ids.codes.tolist(), row_cells, strict=True):
        cells[item] = cells[item] or cell
    return cells


def _all_of_each_item(row_cells: list[str], ids: IdColumn, firsts: list[str]) -> list[str]:
    """Join the categories of an item that has several rows."""
    cells = list(firsts)
    for item, cell in dict.fromkeys(zip(ids.codes.tolist(), row_cells, strict=True)):
        if cell and cell != firsts[item]:
            cells[item] = LIST_SEPARATOR.join(values_in(f"{cells[item]}{LIST_SEPARATOR}{cell}"))
    return cells


def _asked_column(table: Table, kind: Kind, name: str, cells: list[str]) -> Column:
    """Read a column as it was asked. Dates count as numbers."""
    if kind != "number":
        return column_of_kind(kind, name, cells)
    filled = set(filter(None, cells))
    readings = [column_of_kind(ordered, name, cells) for ordered in ordered_kinds(name, cells)]
    column = min(readings, key=lambda reading: sum(map(reading.cannot_read, filled)))
    if filled and all(map(column.cannot_read, filled)):
        raise CDLError(
            f"{table.name}: the column {name!r} holds no numbers or dates, but "
            f"{examples(sorted(filled))}. Name it in --category-columns instead."
        )
    return column


def _unasked_column(name: str, cells: list[str], options: ReadOptions) -> Column | None:
    """Read a column as a model's own was read, or else as it looks."""
    column = found_column(name, cells)
    known_kind = options.remembered.get("kinds", {}).get(name)
    if known_kind and (column is None or column.kind != known_kind):
        column = column_of_kind(known_kind, name, cells)
    if column and getattr(options, _OPTION_OF_KIND[column.kind]) is not None:
        return None  # the option has named all columns of that kind
    return column


def _note_unread_cells(table: Table, name: str, column: Column, cells: list[str]) -> None:
    unread = set(filter(column.cannot_read, set(cells)))
    rows = [row for row, cell in enumerate(cells) if cell in unread]
    if not rows:
        return
    unit = f" in {column.unit}" if column.unit else ""
    account = (
        f"{len(rows):,} cell(s) of {name!r} hold no {column.kind}{unit}, and count as "
        f"missing (first at {table.place(rows[0])}: {cells[rows[0]][:40]!r})"
    )
    # "Call for price" is a gap, but a cell with digits is in another unit or spelling.
    if sum(any(map(str.isdigit, cells[row])) for row in rows) > MANY_ROWS * len(cells):
        table.warn(f"{account}. Write them as the others are written.")
    else:
        table.notes.append(account)


def columns_by_role(attributes: Attributes) -> dict[str, list[str]]:
    """List the columns that an encoder can read, under the report's name for their kind."""
    return {
        f"{role} =": [
            name
            for name, column in attributes.columns.items()
            if column.kind == kind and not column.left_out
        ]
        for kind, role in _ROLES.items()
    }


def notes_on_left_out(attributes: Attributes) -> list[str]:
    """Say why a column is not learned from."""
    return [
        f"{name!r} is left out of learning, since {column.left_out} "
        f"(--{_OPTION_OF_KIND[column.kind].replace('_', '-')} overrides)"
        for name, column in attributes.columns.items()
        if column.left_out
    ]
