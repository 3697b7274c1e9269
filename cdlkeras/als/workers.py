"""Divides rows among processes, each of which ends with all of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_BYTES_A_MESSAGE = 1 << 22


class Workers(NamedTuple):
    """Some processes, as one of them sees them. All must make the same calls in the same order.

    Attributes:
        number: This one's place.
        total: How many there are.
        gather: Takes an array from each, and stacks them all.
    """

    number: int
    total: int
    gather: Callable[[np.ndarray], np.ndarray]

    def stretches(self, costs: np.ndarray) -> list[slice]:
        """Give each worker some neighbouring rows, of about the same total cost."""
        shares = costs.sum() * np.arange(1, self.total) / self.total
        edges = np.searchsorted(np.cumsum(costs), shares).tolist()
        return list(map(slice, [0, *edges], [*edges, len(costs)]))

    def exchange(self, rows: np.ndarray, stretches: list[slice]) -> None:
        """Fill in the other workers' rows, in pieces, since whatever is sent is copied."""
        by_worker = [rows[stretch] for stretch in stretches]
        longest = max(map(len, by_worker))
        size = min(max(_BYTES_A_MESSAGE // rows[0].nbytes, 1), longest)
        piece = np.zeros((size, *rows.shape[1:]), rows.dtype)
        for start in range(0, longest, size):
            parts = [own[start : start + size] for own in by_worker]
            piece[: len(parts[self.number])] = parts[self.number]
            for number, (part, theirs) in enumerate(zip(parts, self.gather(piece), strict=True)):
                if number != self.number:
                    part[:] = theirs[: len(part)]
