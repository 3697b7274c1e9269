"""Interactions that do not have a row a pair: cells that list objects or ids, and matrices."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.columns.evidence import item_scores
from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.json_lines import parsed, table_of
from cdlkeras.data.formats.names import candidates, is_blank, look_of, name_fit, plain, split_ids
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples

_LABELLED = re.compile(r"(.+)[-:]([01])")
_LEAST_WIDTH = 4
_OBJECTS = re.compile(r"""\[\s*\{\s*u?["']""")
_DEEPEST = 3
_ROWS_TO_TRY = 2000
_MOST_TO_OPEN = 300


class _Objects(NamedTuple):
    """The objects that a column lists, with a row each, and the row that each came from."""

    table: Table
    owners: np.ndarray


def refuse_matrix(table: Table, items: Collection[str]) -> None:
    """Raise an error for a table that has a column for each item."""
    first_row = [cell_text(cells[0].as_py()) for cells in table.columns.values()]
    names = (list(table.columns) if table.has_header else first_row)[1:]
    if len(names) < _LEAST_WIDTH or len(set(names)) < len(names):
        return
    are_numbers = table.has_header and look_of(names) == "number"
    are_items = sum(clean_id(name) in items for name in names) > 0.8 * len(names)
    are_headings = table.has_header or not first_row[0]
    if are_numbers or (are_items and are_headings):
        raise CDLError(
            f"{table.name} is a matrix of users by items, with the columns {examples(names)}. "
            "Give a row for each pair (pandas.melt makes them), or use Dataset.from_matrices."
        )


def _objects_in(table: Table, column: str, rows: int | None = None) -> _Objects | None:
    """Read the objects that a column lists. In a trial of the first `rows`, bad cells pass."""
    cells = table.columns[column][:rows]
    lists_structs = pa.types.is_struct(getattr(cells.type, "value_type", pa.null()))
    if lists_structs and not pa.types.is_map(cells.type):
        counts = pc.list_value_length(cells).fill_null(0).to_numpy()
        if not counts.any():
            return None
        structs = pa.Table.from_struct_array(pc.list_flatten(cells))
        return _Objects(as_table(structs, table.name), np.repeat(np.arange(len(cells)), counts))

    if not any(_OBJECTS.match(cell) for cell in table.sample(column)):
        return None
    owners: list[int] = []
    objects = []
    for row, cell in enumerate(cells.to_pylist()):
        listed = _parsed_objects(cell_text(cell))
        if listed is not None:
            owners += [row] * len(listed)
            objects += listed
        elif not rows:
            problem = f"{column!r} is not a list of objects, as in other rows. Correct it."
            raise table.error(row, problem)
    if not any(objects):
        return None
    lines = table_of(table.name, objects, lambda line: table.place(owners[line]))
    return _Objects(lines, np.array(owners))


def _parsed_objects(cell: str) -> list[dict[str, Any]] | None:
    """Read a JSON list of objects, or return None if the cell is something else."""
    try:
        value = [] if is_blank(cell) else parsed(cell)
    except ValueError:
        return None
    is_objects = isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
    return value if is_objects else None


def _under(path: str, table: Table) -> Table:
    """Put a path before the names of a table's columns."""
    columns = {f"{path}.{name}": cells for name, cells in table.columns.items()}
    return replace(table, columns=columns, nested={f"{path}.{name}" for name in table.nested})


def _spread(table: Table, column: str, objects: _Objects) -> Table:
    """Make a table with a row an object, which repeats the plain cells of the row it came from."""
    plain_columns = {
        name: cells
        for name, cells in table.columns.items()
        if name != column and name not in table.nested
    }
    repeated = {}
    if plain_columns:
        repeated = replace(table, columns=plain_columns).repeated(objects.owners)
    lines = _under(column, objects.table)
    return replace(
        table,
        columns=repeated | lines.columns,
        place=lambda row: table.place(objects.owners[row]),
        nested=lines.nested,
        notes=list(table.notes),
    )


def _path_to_items(
    table: Table, items: Collection[str], wanted: str | None, depth: int
) -> tuple[float, list[str]]:
    """Find the best score of an item column, and the lists of objects that lead to it."""
    names = list(table.columns)
    if wanted:
        spellings = {plain(part) for name in names for part in (name, name.rpartition(".")[2])}
        best_score = float(plain(wanted) in spellings)
    else:
        best_score = max(item_scores(table, names, items).values(), default=0)
    best_path: list[str] = []
    if not (depth and table.has_header):
        return best_score, best_path
    for name in names[:_MOST_TO_OPEN]:
        objects = _objects_in(table, name, _ROWS_TO_TRY)
        if objects:
            score, path = _path_to_items(_under(name, objects.table), items, wanted, depth - 1)
            if score > best_score:
                best_score = score
                best_path = [name, *path]
    return best_score, best_path


def with_a_row_an_object(table: Table, items: Collection[str], options: ReadOptions) -> Table:
    """Spread out an order's lines, if they say more of the items than the order does."""
    _, path = _path_to_items(table, items, options.item_column, _DEEPEST)
    for column in path:
        objects = _objects_in(table, column)
        if objects:
            note = f"{column!r} lists objects, so each became a row"
            empty_rows = len(table) - len(np.unique(objects.owners))
            if empty_rows:
                note += f"; {empty_rows:,} row(s) list none"
            table = _spread(table, column, objects)
            table.notes.append(note)
    return table


def _id_and_label(token: str, items: Collection[str]) -> tuple[str, str]:
    """Split an id from whether it was liked: "N7-0" was shown and passed over."""
    labelled = None if token in items else _LABELLED.fullmatch(token)
    if labelled and labelled[1] in items:
        return labelled[1], labelled[2]
    return token, "1"


def _lists_items(table: Table, column: str, items: Collection[str], options: ReadOptions) -> bool:
    """Tell whether a column's cells each hold several item ids."""
    is_named_by_user = bool(options.item_column and named(table, options.item_column) == column)
    if options.item_column and not is_named_by_user:
        return False
    cells = [cell for cell in table.sample(column) if clean_id(cell) not in items]
    tokens = [token for cell in cells for token in split_ids(cell)]
    if len(tokens) <= len(cells) or look_of(cells) == "date":
        return False
    known = sum(_id_and_label(token, items)[0] in items for token in tokens)
    if is_named_by_user or candidates("items", [column]):
        return known > 0 if items else look_of(tokens) in ("code", "number")
    if not items:
        is_second = [column] == list(table.columns)[1:2]
        may_be_the_item = name_fit("item", column) if table.has_header else is_second
        lengths = {len(split_ids(cell)) for cell in cells}
        are_shared = 2 * len(set(tokens)) < len(tokens)
        is_like_lists = len(lengths) > 2 and are_shared and look_of(tokens) in ("code", "number")
        return bool(may_be_the_item and is_like_lists)
    return look_of(cells) != "number" and known > 0.8 * len(tokens)


def with_a_row_a_pair(
    table: Table, items: Collection[str], options: ReadOptions
) -> tuple[Table, ReadOptions]:
    """Spread out the columns that list items, unless another holds one item a row."""
    flat = [name for name in table.columns if name not in table.nested]
    list_columns = [name for name in flat if _lists_items(table, name, items, options)]
    others = [name for name in flat if name not in list_columns]
    if not list_columns or (not options.item_column and _has_item_column(table, others, items)):
        return table, options

    entries_by_row = [
        [_id_and_label(token, items) for cell in cells for token in split_ids(cell)]
        for cells in zip(*map(table.texts, list_columns), strict=True)
    ]
    rows = np.repeat(np.arange(len(table)), list(map(len, entries_by_row)))
    ids, labels = zip(*(entry for entries in entries_by_row for entry in entries), strict=True)

    # The ids take the place of the first list column, which is blanked so as not to be repeated.
    item_column = list_columns[0]
    kept = {name: cells for name, cells in table.columns.items() if name not in list_columns[1:]}
    kept[item_column] = pa.chunked_array([pa.nulls(len(table))])
    columns = replace(table, columns=kept).repeated(rows)
    columns[item_column] = pa.chunked_array([ids])
    options = replace(options, item_column=item_column)
    if "0" in labels:
        columns["label"] = pa.chunked_array([labels])
        options = replace(options, rating_column="label")
    if not (table.has_header or options.user_column):
        options = replace(options, user_column=_unnamed_user_column(table, others))
    notes = [*table.notes, f"{examples(list_columns)} list(s) items, so each became a row"]
    spread = replace(table, columns=columns, place=lambda row: table.place(rows[row]), notes=notes)
    return spread, options


def _has_item_column(table: Table, names: list[str], items: Collection[str]) -> bool:
    if table.has_header:
        return any(name_fit("item", name) > 0.4 for name in names)
    return len(names) > 1 and any(cell in items for cell in table.sample(names[1]))


def _unnamed_user_column(table: Table, names: list[str]) -> str:
    """Take the first column; but if that only numbers the rows, a second one of ids."""
    numbers_rows = table.sample(names[0])[:3] in (["1", "2", "3"], ["0", "1", "2"])
    if numbers_rows and len(names) > 1 and look_of(table.sample(names[1])) == "code":
        return names[1]
    return names[0]
