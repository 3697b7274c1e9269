"""Interactions that do not have a row a pair: cells that list ids, and wide matrices."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.formats.names import candidates, look_of, split_ids
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples

_LABELLED = re.compile(r"(.+)[-:]([01])")
_LEAST_WIDTH = 4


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
    lists = [name for name in table.columns if _lists_items(table, name, items, options)]
    others = [name for name in table.columns if name not in lists]
    if table.has_header:
        single = candidates("item", others)
    else:
        single = [name for name in others[1:2] if any(cell in items for cell in table.sample(name))]
    if not lists or (single and not options.item_column):
        return table, options
    cells = zip(*map(table.texts, lists), strict=True)
    entries = [[_entry(token, items) for cell in own for token in split_ids(cell)] for own in cells]
    rows = np.repeat(np.arange(len(table)), list(map(len, entries)))
    ids, liked = zip(*(entry for own in entries for entry in own), strict=True)
    columns = {name: table.columns[name].take(rows) for name in table.columns}
    columns[lists[0]] = pa.chunked_array([ids])
    for name in lists[1:]:
        del columns[name]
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
