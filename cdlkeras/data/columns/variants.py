"""Fills in the rows of a product's variants, which an export such as Shopify's leaves blank."""

import numpy as np

from cdlkeras.data.formats.names import candidates
from cdlkeras.data.formats.table import Table, cell_text, widened


def fill_variants(table: Table, id_column: str) -> None:
    """Give each further row of a product what only its first row has, such as its title."""
    titles = candidates("title", list(table.columns)) if table.has_header else []
    first_name = next(iter(table.columns))
    product = next(
        (name for name in table.columns if name.casefold().endswith("handle")), first_name
    )
    if not titles or product in (titles[0], id_column):
        return
    _, products = table.distinct(product)
    firsts = np.unique(products, return_index=True)[1][products]
    is_further = firsts != np.arange(len(table))

    def is_only_in_first_rows(name: str) -> bool:
        cells, codes = table.distinct(name)
        is_filled = np.array([bool(cell_text(cell)) for cell in cells])[codes]
        return bool(is_filled.any() and not is_filled[is_further].any())

    if not (is_further.any() and is_only_in_first_rows(titles[0])):
        return
    shared = [name for name in table.columns if name != id_column and is_only_in_first_rows(name)]
    table.columns = table.columns | {
        name: widened(table.columns[name]).take(firsts) for name in shared
    }
    table.notes.append(
        f"{is_further.sum():,} row(s) of variants take their blank cells from the first row with "
        f"their {product!r}"
    )
