"""Goes through many rows a block at a time, so that no step holds a copy of all of them."""

from collections.abc import Iterator

import numpy as np

_FLOATS_IN_CACHE = 1 << 17


def blocks(rows: int, size: int) -> Iterator[slice]:
    """Cut `rows` rows into consecutive slices of this size."""
    return (slice(start, start + size) for start in range(0, rows, size))


def cached_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut a matrix's rows into slices that stay in a processor's cache."""
    return blocks(rows, max(_FLOATS_IN_CACHE // max(columns, 1), 1))


def evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """Take up to `count` evenly spaced rows."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]
