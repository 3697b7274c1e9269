"""Arrays in which one row can be added or replaced without copying the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.splits import spans


class Rows:
    """An array with spare room at its end. `array` is the part in use."""

    def __init__(self, array: np.ndarray) -> None:
        self._move(array, len(array))

    def _move(self, array: np.ndarray, count: int) -> None:
        # The system gives no memory to room that is never written.
        self._room = np.zeros((count + count // 2 + 64, *array.shape[1:]), array.dtype)
        self._room[: len(array)] = array
        self.array = self._room[:count]

    def put(self, rows: np.ndarray | slice, values: Any) -> None:
        """Set some rows, which may lie past the end."""
        end = rows.stop if isinstance(rows, slice) else rows.max(initial=-1) + 1
        if end > len(self._room):
            self._move(self.array, end)
        self._room[rows] = values
        self.array = self._room[: max(end, len(self.array))]

    def replace_from(self, start: int, values: np.ndarray) -> None:
        self.array = self.array[:start]
        self.put(slice(start, start + len(values)), values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.array,)


class SparseRows:
    """A sparse matrix, with any further values for each entry. A new row goes after all others."""

    def __init__(self, matrix: sp.csr_array, *extras: np.ndarray) -> None:
        self._fill(matrix, extras)

    def _fill(self, matrix: sp.csr_array, extras: Sequence[np.ndarray]) -> None:
        self._spans = Rows(
            np.column_stack([matrix.indptr[:-1], matrix.indptr[1:]]).astype(np.int64)
        )
        self._entries = [Rows(values) for values in (matrix.indices, matrix.data, *extras)]
        self._tidy_at = 2 * matrix.nnz + 4096

    def lengths(self, rows: Any) -> np.ndarray:
        starts, ends = self._spans.array[rows].T
        return ends - starts

    def entries(self, rows: Any) -> tuple[np.ndarray, ...]:
        """Some rows' lengths, and end to end their columns, values and further values."""
        starts, ends = self._spans.array[rows].T
        places = spans(starts, ends - starts)
        return ends - starts, *(entries.array[places] for entries in self._entries)

    def take(self, rows: Any, width: int) -> tuple[Any, ...]:
        """Some rows as a matrix, followed by their entries' further values."""
        lengths, columns, values, *extras = self.entries(rows)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        parts = (values, columns.astype(np.int32, copy=False), starts)
        return sp.csr_array(parts, shape=(len(lengths), width)), *extras

    def grow(self, count: int) -> None:
        """Add empty rows, up to `count`."""
        self._spans.put(slice(len(self._spans.array), count), 0)

    def put(self, rows: np.ndarray, matrix: sp.csr_array, *extras: np.ndarray) -> None:
        end = len(self._entries[0].array)
        given = (matrix.indices, matrix.data, *extras)
        for entries, values in zip(self._entries, given, strict=True):
            entries.put(slice(end, end + matrix.nnz), values)
        starts = matrix.indptr.astype(np.int64) + end
        self._spans.put(rows, np.column_stack([starts[:-1], starts[1:]]))
        if end > self._tidy_at:
            whole, *rest = self.take(slice(None), np.iinfo(np.int32).max)
            self._fill(whole, rest)
