"""Looks up the items' own columns, for a table of lists to carry."""

from collections.abc import Iterable

import numpy as np

from cdlkeras.data.formats.names import plain
from cdlkeras.data.items import as_label
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending.item_changes import current_facts
from cdlkeras.recommending.state import State


def columns_named(state: State, names: Iterable[str]) -> list[str]:
    """Spell a caller's names as the item table did, or raise an error."""
    catalogue = state.catalogue
    tag_columns = state.origin.reading.get("tag_columns", ())
    kept = {name: name for name in (*catalogue.form.columns, *catalogue.cells, *tag_columns)}
    known = {plain(name): name for name in kept} | kept
    columns = []
    for name in names:
        column = known.get(name) or known.get(plain(name))
        if column is None:
            raise CDLError(
                f"The model keeps no column {examples([name])} of the items. It has "
                f"{examples(kept, 20) if kept else 'none'}. Join any other by item_id."
            )
        columns.append(column)
    return list(dict.fromkeys(columns))


def cells_of(state: State, rows: list[int], column: str) -> list[str]:
    """Return some items' cells in one column, as they are now."""
    catalogue = state.catalogue
    if column in catalogue.cells:
        return [catalogue.cells[column][row] for row in rows]
    if column in catalogue.form.columns:
        facts = current_facts(state, state.item_ids.take(np.array(rows, int)))
        return ["\n".join((fact.passages or {}).get(column, ())) for fact in facts]
    start = as_label(f"{column}=")
    by_item = ([tag for tag in catalogue.labels[row] if tag.startswith(start)] for row in rows)
    return ["|".join(tag.removeprefix(start) for tag in tags) for tags in by_item]
