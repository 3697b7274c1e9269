"""All items' cells, beside what is known of each column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.column import Column


@dataclass(frozen=True, eq=False)
class Attributes:
    """The item table's cells, as they were written.

    Attributes:
        cells: By column, a cell for each item. A missing value is "".
        columns: How they are read. A table may have cells of other columns too, since a few rows
            do not show a column's kind, and a model that is given them may know it.
    """

    cells: Mapping[str, Sequence[str]] = field(default_factory=dict)
    columns: Mapping[str, Column] = field(default_factory=dict)

    @property
    def encoded(self) -> dict[str, Column]:
        """The columns that an encoder reads, in the order of their blocks."""
        return {name: column for name, column in self.columns.items() if column.width}

    @property
    def width(self) -> int:
        """The width of all blocks together."""
        return sum(column.width for column in self.columns.values())

    @property
    def picture_column(self) -> str | None:
        """The name of the column that holds the pictures' paths, if there is one."""
        return next((name for name, col in self.columns.items() if col.kind == "picture"), None)

    def matrix(self, items: int) -> sp.csr_array:
        """Lay the blocks side by side, `[items, width]`."""
        blocks = [column.block(self.cells[name]) for name, column in self.encoded.items()]
        if not blocks:
            return sp.csr_array((items, 0), dtype=np.float32)
        return sp.hstack(blocks, format="csr")

    def take(self, rows: Sequence[int]) -> "Attributes":
        """Copy out these items."""
        taken = {name: [cells[row] for row in rows] for name, cells in self.cells.items()}
        return replace(self, cells=taken)

    def followed_by(self, other: "Attributes", items: int) -> "Attributes":
        """Add that many further `items`, which are blank where `other` lacks a column."""
        joined = {
            name: [*cells, *other.cells.get(name, [""] * items)]
            for name, cells in self.cells.items()
        }
        return replace(self, cells=joined)

    def read_as(self, columns: Mapping[str, Column], items: int) -> "Attributes":
        """Keep just these `columns`, and read them so. One that is lacking is blank."""
        return Attributes({name: self.cells.get(name, [""] * items) for name in columns}, columns)

    def fitted(self) -> "Attributes":
        """Take every column's categories or quantiles from the cells as they are now."""
        columns = {name: column.fitted(self.cells[name]) for name, column in self.columns.items()}
        return replace(self, columns=columns)
