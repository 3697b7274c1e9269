"""Arrays in which one row can be added or replaced without copying the others."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import spans


class Rows:
    """An array with spare room at its end. `array` is the part in use.

    What it is given is not copied until the first write, and is never written to.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array, self._room = array, array[:0].copy()

    def _move(self, array: np.ndarray, count: int) -> None:
        # The system gives no memory to room that is never written.
        order: Any = "F" if array.strides[0] < array.strides[-1] else "C"
        self._room = np.zeros((count + count // 2 + 64, *array.shape[1:]), array.dtype, order)
        self._room[: len(array)] = array
        self.array = self._room[:count]

    def put(self, rows: np.ndarray | slice, values: Any) -> None:
        """Set some rows, which may lie past the end."""
        end = rows.stop if isinstance(rows, slice) else rows.max(initial=-1) + 1
        if not isinstance(rows, slice) and not len(rows):
            return
        if (count := max(end, len(self.array))) > len(self._room):
            self._move(self.array, count)
        self._room[rows] = values
        self.array = self._room[:count]

    def add(self, rows: np.ndarray, values: Any) -> None:
        """A row may come several times."""
        if len(self._room) < len(self.array):
            self._move(self.array, len(self.array))
        if len(rows):
            np.add.at(self.array, rows, values)

    def replace_from(self, start: int, values: np.ndarray) -> None:
        self.array = self.array[:start]
        self.put(slice(start, start + len(values)), values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.array,)


class SparseRows:
    """A sparse matrix, with any further values for each entry.

    The arrays that it is given are only read. A row that is put goes after all others.
    """

    def __init__(self, starts: np.ndarray, *columns: np.ndarray) -> None:
        """`starts` are as a CSR matrix's. The first two `columns` are its indices and values."""
        self._given, self._added = columns, [Rows(own[:0]) for own in columns]
        self._starts = Rows(starts[:-1].astype(np.int64))
        self._ends = Rows(starts[1:].astype(np.int64))
        self._given_starts, self._tidy_at = starts, 4096

    @classmethod
    def of(cls, matrix: sp.csr_array, *extras: np.ndarray) -> "SparseRows":
        return cls(matrix.indptr, matrix.indices, matrix.data, *extras)

    def lengths(self, rows: Any) -> np.ndarray:
        return self._ends.array[rows] - self._starts.array[rows]

    def entries(self, rows: Any) -> tuple[np.ndarray, ...]:
        """Some rows' lengths, and end to end their columns, values and further values."""
        starts, count = self._starts.array[rows], len(self._given[0])
        lengths = self._ends.array[rows] - starts
        ends = np.cumsum(lengths)
        if not len(ends) or (
            starts[0] + ends[-1] <= count and (starts == starts[0] + ends - lengths).all()
        ):
            span = slice(starts[0], starts[0] + ends[-1]) if len(ends) else slice(0)
            return lengths, *(column[span] for column in self._given)
        places = spans(starts, lengths)
        if starts.min() >= count:
            return lengths, *(own.array[places - count] for own in self._added)
        later = np.flatnonzero(places >= count)
        beyond, places[later] = places[later] - count, 0
        found = [column[places] for column in self._given]
        for values, own in zip(found, self._added, strict=True):
            values[later] = own.array[beyond]
        return lengths, *found

    def take(self, rows: Any, width: int) -> tuple[Any, ...]:
        """Some rows as a matrix, followed by their entries' further values. They may be views."""
        lengths, columns, values, *extras = self.entries(rows)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        parts = (values, columns.astype(np.int32, copy=False), starts)
        return sp.csr_array(parts, shape=(len(lengths), width)), *extras

    def rows_that_may_hold(self, column: int) -> np.ndarray:
        """Those that were given with it, and all that were put."""
        found = np.searchsorted(
            self._given_starts, np.flatnonzero(self._given[0] == column), "right"
        )
        return np.union1d(found - 1, np.flatnonzero(self._starts.array >= len(self._given[0])))

    def grow(self, count: int) -> None:
        """Add empty rows, up to `count`."""
        if count > len(self._starts.array):
            for bounds in (self._starts, self._ends):
                bounds.put(slice(len(bounds.array), count), len(self._given[0]))

    def put(self, rows: np.ndarray, matrix: sp.csr_array, *extras: np.ndarray) -> None:
        self.put_entries(rows, matrix.indptr, matrix.indices, matrix.data, *extras)

    def put_entries(self, rows: np.ndarray, starts: np.ndarray, *columns: np.ndarray) -> None:
        end, count = len(self._added[0].array), len(self._given[0])
        for own, values in zip(self._added, columns, strict=True):
            own.put(slice(end, end + len(values)), values)
        starts = starts.astype(np.int64) + count + end
        self._starts.put(rows, starts[:-1])
        self._ends.put(rows, starts[1:])
        if end > self._tidy_at:
            moved = np.flatnonzero(self._starts.array >= count)
            lengths, *kept = self.entries(moved)
            self._added = [Rows(own[:0]) for own in self._given]
            self._tidy_at = 2 * len(kept[0]) + len(self._starts.array) // 8 + 4096
            self.put_entries(moved, np.append(0, np.cumsum(lengths)), *kept)
