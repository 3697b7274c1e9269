"""Reads a table that only names users and items, such as an earlier batch of lists."""

from typing import Any

from cdlkeras.data.columns.roles import id_columns
from cdlkeras.data.columns.values import IdColumn, read_ids
from cdlkeras.data.formats.sources import open_source
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError

_OUR_OWN = ("user_id", "item_id")


def read_id_pairs(source: Any, options: ReadOptions) -> tuple[IdColumn, IdColumn]:
    """Read the user and the item of every row of a file or a frame, in order."""
    table = open_source(source, "the pairs", options)
    if not isinstance(table, Table):
        raise CDLError(f"{table.name} must be a table with a user and an item column.")
    # A table of lists may carry the items' own columns, such as "sku".
    is_our_own = list(table.columns)[:3] == [_OUR_OWN[0], "rank", _OUR_OWN[1]]
    is_named = options.user_column or options.item_column
    user, item = _OUR_OWN if is_our_own and not is_named else id_columns(table, (), options)
    return read_ids(table, user), read_ids(table, item)
