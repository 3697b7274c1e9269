"""What layers do with a bag of words, which may be the backend's sparse matrix or a dense one."""

from collections.abc import Callable

from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor


def bag_product(bag: Tensor, table: Tensor) -> Tensor:
    """Compute `bag @ table`."""
    if backend.is_sparse(bag):
        return backend.sparse_product(bag, table)
    return ops.matmul(ops.cast(bag, table.dtype), table)


def mapped(bag: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply to each entry a function that leaves 0 as it is."""
    if backend.is_sparse(bag):
        return backend.with_values(bag, function(backend.entries(bag).values))
    return function(bag)


def row_sums(bag: Tensor) -> Tensor:
    """Sum each item's entries, `[items]`."""
    if not backend.is_sparse(bag):
        return ops.sum(bag, axis=1)
    rows, _, values = backend.entries(bag)
    return ops.segment_sum(values, rows, ops.shape(bag)[0])


def divided(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, where 0 / 0 is 0 and has a finite gradient under every backend."""
    return numerator / ops.where(denominator == 0, 1.0, denominator)
