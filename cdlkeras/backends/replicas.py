"""The devices and processes that train one model together."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from cdlkeras.als.workers import Workers


class Replicas:
    """One device in one process. `tf_strategy.py` has the others.

    Attributes:
        count: How many replicas share a batch, in all processes.
        devices: Those of this process, if it has several.
        workers: The processes, if there are several.
        is_chief: Whether this process is the one that writes files.
    """

    count = 1
    devices: Sequence[str] = ()
    workers: Workers | None = None
    is_chief = True

    def scope(self) -> AbstractContextManager[Any]:
        """Within the block, a new variable gets a copy on each replica."""
        return nullcontext()

    def from_chief(self, array: np.ndarray) -> np.ndarray:
        """Give every process the chief's copy of an array."""
        return array

    def agree(self, variables: Iterable[Any]) -> None:
        """Give every process the chief's values, which other hardware or a backup changes."""
        if self.workers is None:
            return
        for variable in variables:
            if all(variable.shape):  # sending an empty tensor crashes the process
                variable.assign(self.from_chief(variable.numpy()))
