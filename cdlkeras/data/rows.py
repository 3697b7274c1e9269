"""Arrays in which one row can be added or replaced without copying the others."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import spans


class Rows:
    """An array with spare room at its end. `array` is the part in use.

    What it is given is not copied until the first write, and is never written to.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._room = array[:0].copy()

    def _move(self, array: np.ndarray, count: int) -> None:
        """Copy the array into room of its own, for `count` rows and half as many again."""
        # The system gives no memory to room that is never written.
        order: Any = "F" if array.strides[0] < array.strides[-1] else "C"
        self._room = np.zeros((count + count // 2 + 64, *array.shape[1:]), array.dtype, order)
        self._room[: len(array)] = array
        self.array = self._room[:count]

    def put(self, rows: np.ndarray | slice, values: Any) -> None:
        """Set some rows, which may lie past the end."""
        if isinstance(rows, slice):
            end = rows.stop
        elif len(rows):
            end = rows.max() + 1
        else:
            return
        count = max(end, len(self.array))
        if count > len(self._room):
            self._move(self.array, count)
        self._room[rows] = values
        self.array = self._room[:count]

    def add(self, rows: np.ndarray, values: Any) -> None:
        """Add values to some rows. A row may come several times."""
        if len(self._room) < len(self.array):
            self._move(self.array, len(self.array))
        if len(rows):
            np.add.at(self.array, rows, values)

    def replace_from(self, start: int, values: np.ndarray) -> None:
        """Put these values in place of everything from `start` on."""
        self.array = self.array[:start]
        self.put(slice(start, start + len(values)), values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.array,)


class SparseRows:
    """A sparse matrix, with any further values for each entry.

    The arrays that it is given are only read. A row that is put goes into other arrays, whose
    places are numbered on from the given ones' end.
    """

    def __init__(self, starts: np.ndarray, *columns: np.ndarray) -> None:
        """`starts` are as a CSR matrix's. The first two `columns` are its indices and values."""
        self._given = columns
        self._given_starts = starts
        self._given_count = len(columns[0])
        self._added = [Rows(column[:0]) for column in columns]
        self._starts = Rows(starts[:-1].astype(np.int64))
        self._ends = Rows(starts[1:].astype(np.int64))
        self._tidy_at = 4096

    @classmethod
    def of(cls, matrix: sp.csr_array, *extras: np.ndarray) -> "SparseRows":
        """Hold a matrix, and any further values of its entries."""
        return cls(matrix.indptr, matrix.indices, matrix.data, *extras)

    def copy(self) -> "SparseRows":
        """Make one that later changes to this do not reach. Entries are never written over."""
        rows = copy.copy(self)
        vars(rows).update(
            _added=[Rows(column.array) for column in self._added],
            _starts=Rows(self._starts.array.copy()),
            _ends=Rows(self._ends.array.copy()),
        )
        return rows

    def lengths(self, rows: Any) -> np.ndarray:
        """Count the entries of these rows."""
        return self._ends.array[rows] - self._starts.array[rows]

    def entries(self, rows: Any) -> tuple[np.ndarray, ...]:
        """Return some rows' lengths, and end to end their columns, values and further values."""
        starts = self._starts.array[rows]
        lengths = self._ends.array[rows] - starts
        run = self._as_one_given_run(starts, lengths)
        if run is not None:
            return lengths, *(column[run] for column in self._given)
        places = spans(starts, lengths)
        if not len(self._added[0].array):
            return lengths, *(column.take(places) for column in self._given)
        if starts.min() >= self._given_count:
            return lengths, *(added.array[places - self._given_count] for added in self._added)

        in_added = np.flatnonzero(places >= self._given_count)
        added_places = places[in_added] - self._given_count
        places[in_added] = 0
        columns = [column[places] for column in self._given]
        for column, added in zip(columns, self._added, strict=True):
            column[in_added] = added.array[added_places]
        return lengths, *columns

    def _as_one_given_run(self, starts: np.ndarray, lengths: np.ndarray) -> slice | None:
        """Find the slice of the given arrays that is just these rows, which saves a copy."""
        if not len(starts):
            return slice(0)
        ends = starts + lengths
        if ends[-1] <= self._given_count and (starts[1:] == ends[:-1]).all():
            return slice(starts[0], ends[-1])
        return None

    def take(self, rows: Any, width: int) -> tuple[Any, ...]:
        """Return some rows as a matrix, and their entries' further values. They may be views."""
        lengths, columns, values, *extras = self.entries(rows)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        parts = (values, columns.astype(np.int32, copy=False), starts)
        return sp.csr_array(parts, shape=(len(lengths), width)), *extras

    def rows_that_may_hold(self, column: int) -> np.ndarray:
        """Find the rows that were given with this column, and all that were put."""
        places = np.flatnonzero(self._given[0] == column)
        given_rows = np.searchsorted(self._given_starts, places, "right") - 1
        return np.union1d(given_rows, self._rows_that_were_put())

    def _rows_that_were_put(self) -> np.ndarray:
        return np.flatnonzero(self._starts.array >= self._given_count)

    def grow(self, count: int) -> None:
        """Add empty rows, up to `count`."""
        if count > len(self._starts.array):
            for bounds in (self._starts, self._ends):
                bounds.put(slice(len(bounds.array), count), self._given_count)

    def put(self, rows: np.ndarray, matrix: sp.csr_array, *extras: np.ndarray) -> None:
        """Replace or add these rows."""
        self.put_entries(rows, matrix.indptr, matrix.indices, matrix.data, *extras)

    def put_entries(self, rows: np.ndarray, starts: np.ndarray, *columns: np.ndarray) -> None:
        """Do the same, from arrays as `__init__` takes them."""
        added_before = len(self._added[0].array)
        for added, values in zip(self._added, columns, strict=True):
            added.put(slice(added_before, added_before + len(values)), values)
        starts = starts.astype(np.int64) + self._given_count + added_before
        self._starts.put(rows, starts[:-1])
        self._ends.put(rows, starts[1:])
        if added_before > self._tidy_at:
            self._drop_replaced_entries()

    def _drop_replaced_entries(self) -> None:
        rows = self._rows_that_were_put()
        lengths, *columns = self.entries(rows)
        self._added = [Rows(column[:0]) for column in self._given]
        self._tidy_at = 2 * len(columns[0]) + len(self._starts.array) // 8 + 4096
        self.put_entries(rows, np.append(0, np.cumsum(lengths)), *columns)
