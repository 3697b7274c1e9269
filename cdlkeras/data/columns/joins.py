"""Joins two tables of one source, such as orders and their lines, by a key that they share."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns.values import first_repeat, read_ids
from cdlkeras.data.formats.names import name_fit, plain, words_of
from cdlkeras.data.formats.sources import Entry
from cdlkeras.data.formats.table import Table
from cdlkeras.errors import CDLError

_KEY = re.compile("^id|(id|no|number|key|code)$")


class Join(NamedTuple):
    """Each row of `lines` names, in its `column`, the `key` of one of the `parents`."""

    lines: Entry
    column: str
    parents: Entry
    key: str
    is_by_own_id: bool  # and not by another table's, which happens to be unique here


def _stem(name: str) -> str:
    return os.path.basename(name).partition(".")[0]


def references_to(table_name: str) -> set[str]:
    """List what other tables would call its id: "order_id" or "order" for "shop_orders"."""
    words = words_of(_stem(table_name)).split()
    endings = ["".join(words[first:]) for first in range(len(words))]
    nouns = {noun for ending in endings for noun in (ending, *_singulars(ending))}
    return {name for noun in nouns for name in (noun, f"{noun}id", f"id{noun}")}


def _singulars(plural: str) -> set[str]:
    """List what a noun may be the plural of. Spelling cannot tell "movies" from "stories"."""
    return {plural.removesuffix("s"), plural.removesuffix("es"), re.sub("ies$", "y", plural)}


def links(lines: Entry, parents: Entry) -> list[Join]:
    """Find the joins by a name that both tables have, or one that refers to the parents' id."""
    assert lines.head and parents.head
    keys = [name for name in parents.head.columns if _KEY.search(plain(name))]
    references = references_to(parents.name)
    named_as_main = [key for key in keys if plain(key) in {"id", *references}]
    main_key = next(iter(named_as_main or keys), None)
    joins = []
    for key in keys:
        for column in lines.head.columns:
            is_same_name = plain(column) == plain(key) != "id"
            refers_to_key = key == main_key and plain(column) in references
            if (is_same_name or refers_to_key) and _is_unique(parents.head, key):
                joins.append(Join(lines, column, parents, key, is_by_own_id=key == main_key))
    return joins


def _is_unique(table: Table, column: str) -> bool:
    cells = table.sample(column)
    return len(set(cells)) == len(cells) > 0


def joined(lines: Table, column: str, parents: Table, key: str) -> Table:
    """Add its parent's cells to each of the `lines`. A line without a parent is left out."""
    keys, codes = read_ids(parents, key, blanks=True)
    if len(keys) < len(parents):
        row = first_repeat(codes)
        raise parents.error(
            row,
            f"{key!r} holds {keys[codes[row]]!r} again, so {lines.name} cannot be joined to it. "
            "Keep one row for each.",
        )
    row_of_key = {value: row for row, value in enumerate(keys) if value}
    wanted = read_ids(lines, column, blanks=True)
    parent_rows = np.array([row_of_key.get(value, -1) for value in wanted.ids])[wanted.codes]
    lines.leave_out(parent_rows < 0, f"row(s) whose {column!r} is not in {parents.name}")

    other_columns = {name: cells for name, cells in parents.columns.items() if name != key}
    added = replace(parents, columns=other_columns).repeated(parent_rows[parent_rows >= 0])
    for name, cells in added.items():
        lines.columns[f"{_stem(parents.name)}.{name}" if name in lines.columns else name] = cells
    lines.notes += [f"joined with {parents.name} on {column!r}", *parents.notes]
    lines.nested = {*lines.nested, *parents.nested}
    return lines


def whole_table(entry: Entry) -> Table:
    """Read an entry that is known to be a table."""
    table = entry.whole()
    assert isinstance(table, Table)
    return table


def with_lasting_user(table: Table, entry: Entry, others: Sequence[Entry]) -> Table:
    """Join a table that says who is the same person, for shops that make a customer an order."""
    for join in (join for other in others if other.head for join in links(entry, other)):
        assert join.parents.head
        id_columns = [name for name in join.parents.head.columns if name_fit("user", name) >= 0.8]
        if join.key not in id_columns or len(id_columns) < 2:
            continue
        people = whole_table(join.parents)
        with suppress(CDLError):
            customers = set(read_ids(people, join.key, blanks=True).ids)
            if customers.issuperset(read_ids(table, join.column, blanks=True).ids):
                ids = replace(people, columns={name: people.columns[name] for name in id_columns})
                return joined(table, join.column, ids, join.key)
    return table
