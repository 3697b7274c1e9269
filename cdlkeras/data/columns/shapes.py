"""Interactions that do not have a row a pair: cells that list objects or ids, and matrices."""

import re
from collections.abc import Collection
from dataclasses import replace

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
_DEEPEST, _ROWS_TO_TRY, _MOST_TO_OPEN = 3, 2000, 300


def refuse_matrix(table: Table, items: Collection[str]) -> None:
    first = [cell_text(cells[0].as_py()) for cells in table.columns.values()]
    names = (list(table.columns) if table.has_header else first)[1:]
    if len(names) >= _LEAST_WIDTH and len({*names}) == len(names):
        by_ids = sum(clean_id(name) in items for name in names) > 0.8 * len(names)
        numbered = table.has_header and look_of(names) == "number"
        if numbered or (by_ids and (table.has_header or not first[0])):
            raise CDLError(
                f"{table.name} is a matrix of users by items, "
                f"with the columns {examples(names)}. Give "
                "a row for each pair (pandas.melt makes them), or use Dataset.from_matrices."
            )


def _objects_in(
    table: Table, column: str, rows: int | None = None
) -> tuple[Table, np.ndarray] | None:
    """The objects that a column lists, as a table, and the row that each came from."""
    cells = table.columns[column][:rows]
    if pa.types.is_struct(getattr(cells.type, "value_type", pa.null())) and not pa.types.is_map(
        cells.type
    ):
        counts = pc.list_value_length(cells).fill_null(0).to_numpy()
        if not counts.any():
            return None
        own = as_table(pa.Table.from_struct_array(pc.list_flatten(cells)), table.name)
        return own, np.repeat(np.arange(len(cells)), counts)
    if not any(_OBJECTS.match(cell) for cell in table.sample(column)):
        return None
    owners, objects = [], []
    for row, cell in enumerate(map(cell_text, cells.to_pylist())):
        try:
            listed = [] if is_blank(cell) else parsed(cell)
        except ValueError:
            listed = None
        if not (isinstance(listed, list) and all(isinstance(own, dict) for own in listed)):
            if rows:
                continue
            raise table.error(
                row, f"{column!r} is not a list of objects, as in other rows. Correct it."
            )
        owners += [row] * len(listed)
        objects += listed
    if not any(objects):
        return None
    return table_of(table.name, objects, lambda line: table.place(owners[line])), np.array(owners)


def _spread(table: Table, column: str, lines: Table, rows: np.ndarray) -> Table:
    others = {x: own for x, own in table.columns.items() if x != column and x not in table.nested}
    columns = replace(table, columns=others).repeated(rows) if others else {}
    columns |= {f"{column}.{name}": cells for name, cells in lines.columns.items()}
    nested = {f"{column}.{name}" for name in lines.nested}
    return replace(
        table,
        columns=columns,
        place=lambda row: table.place(rows[row]),
        nested=nested,
        notes=[*table.notes],
    )


def _path_to_items(
    table: Table, items: Collection[str], wanted: str | None, depth: int
) -> tuple[float, list[str]]:
    """The best score of an item column, and the lists of objects that lead to it."""
    names = list(table.columns)
    if wanted:
        best = float(any(plain(wanted) in (plain(x), plain(x.rpartition(".")[2])) for x in names))
    else:
        best = max(item_scores(table, names, items).values(), default=0)
    found: tuple[float, list[str]] = best, []
    for name in names[:_MOST_TO_OPEN] if depth and table.has_header else ():
        if own := _objects_in(table, name, _ROWS_TO_TRY):
            lines = replace(
                own[0],
                columns={f"{name}.{x}": cells for x, cells in own[0].columns.items()},
                nested={f"{name}.{x}" for x in own[0].nested},
            )
            score, path = _path_to_items(lines, items, wanted, depth - 1)
            found = (score, [name, *path]) if score > found[0] else found
    return found


def with_a_row_an_object(table: Table, items: Collection[str], options: ReadOptions) -> Table:
    """Spread out an order's lines, if they say more of the items than the order does."""
    for column in _path_to_items(table, items, options.item_column, _DEEPEST)[1]:
        if found := _objects_in(table, column):
            empty = len(table) - len(np.unique(found[1]))
            table = _spread(table, column, *found)
            table.notes.append(
                f"{column!r} lists objects, so each became a row"
                + f"; {empty:,} row(s) list none" * bool(empty)
            )
    return table


def _entry(token: str, items: Collection[str]) -> tuple[str, str]:
    """An id, and whether it was liked: "N7-0" was shown and passed over."""
    labelled = token not in items and _LABELLED.fullmatch(token)
    return (labelled[1], labelled[2]) if labelled and labelled[1] in items else (token, "1")


def _lists_items(table: Table, column: str, items: Collection[str], options: ReadOptions) -> bool:
    cells = [cell for cell in table.sample(column) if clean_id(cell) not in items]
    tokens = [token for cell in cells for token in split_ids(cell)]
    is_item = options.item_column and named(table, options.item_column) == column
    if (
        len(tokens) <= len(cells)
        or look_of(cells) == "date"
        or (options.item_column and not is_item)
    ):
        return False
    if is_item or candidates("items", [column]):
        return (
            look_of(tokens) in ("code", "number")
            if not items
            else any(_entry(x, items)[0] in items for x in tokens)
        )
    return look_of(cells) != "number" and sum(
        _entry(x, items)[0] in items for x in tokens
    ) > 0.8 * len(tokens)


def with_a_row_a_pair(
    table: Table, items: Collection[str], options: ReadOptions
) -> tuple[Table, ReadOptions]:
    """Spread out the columns that list items, unless another holds one item a row."""
    flat = [name for name in table.columns if name not in table.nested]
    lists = [name for name in flat if _lists_items(table, name, items, options)]
    others = [name for name in flat if name not in lists]
    if table.has_header:
        single = [name for name in others if name_fit("item", name) > 0.4]
    else:
        single = [name for name in others[1:2] if any(cell in items for cell in table.sample(name))]
    if not lists or (single and not options.item_column):
        return table, options
    cells = zip(*map(table.texts, lists), strict=True)
    entries = [[_entry(token, items) for cell in own for token in split_ids(cell)] for own in cells]
    rows = np.repeat(np.arange(len(table)), list(map(len, entries)))
    ids, liked = zip(*(entry for own in entries for entry in own), strict=True)
    kept = {
        x: pa.chunked_array([pa.nulls(len(table))]) if x == lists[0] else table.columns[x]
        for x in table.columns
        if x not in lists[1:]
    }
    columns = replace(table, columns=kept).repeated(rows) | {lists[0]: pa.chunked_array([ids])}
    given = {"item_column": lists[0]}
    if "0" in liked:
        columns["label"], given["rating_column"] = pa.chunked_array([liked]), "label"
    if not (table.has_header or options.user_column):
        # A first column that only numbers the rows is no user, if there is another of ids.
        counts = table.sample(others[0])[:3] in (["1", "2", "3"], ["0", "1", "2"])
        second = [name for name in others[1:2] if counts and look_of(table.sample(name)) == "code"]
        given["user_column"] = (second or others)[0]
    notes = [*table.notes, f"{examples(lists)} list(s) items, so each became a row"]
    spread = replace(table, columns=columns, place=lambda row: table.place(rows[row]), notes=notes)
    return spread, replace(options, **given)  # type: ignore[arg-type]
