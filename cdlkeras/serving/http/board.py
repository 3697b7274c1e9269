"""The little memory that a server's workers share."""

import ctypes
import time
from multiprocessing.sharedctypes import RawArray

TROUBLES = ("errors", "changes_refused", "events_rejected", "events_ignored", "events_doubted")
_SLOTS = 1 << 20


class Board:
    """Counters in shared memory. Nothing here locks, so a killed worker holds nothing.

    Attributes:
        worker: The number of this process.
    """

    def __init__(self, workers: int = 1) -> None:
        self.worker = 0
        self._changes = RawArray(ctypes.c_int64, workers)
        self._troubles = RawArray(ctypes.c_double, len(TROUBLES))
        self._liked_lists = RawArray(ctypes.c_uint64, _SLOTS)

    def note_change(self) -> None:
        """Count a change that this worker has written to the journal."""
        self._changes[self.worker] += 1

    def others_changes(self) -> int:
        """Count the other workers' changes. If this grows, the journal has news."""
        changes = self._changes[:]
        return int(sum(changes) - changes[self.worker])

    def note_trouble(self, kind: str) -> None:
        """Note that one of the `TROUBLES` has just happened."""
        self._troubles[TROUBLES.index(kind)] = time.time()

    def seconds_since_troubles(self) -> dict[str, float]:
        """Say how long ago each last happened, if it has."""
        latest = zip(TROUBLES, self._troubles[:], strict=True)
        return {kind: time.time() - when for kind, when in latest if when}

    def is_first_like(self, number: int) -> bool:
        """Note a like from a list, by its number, and tell whether it is that list's first.

        About the last million lists that were liked are remembered.
        """
        slot = number % _SLOTS
        is_first = self._liked_lists[slot] != number
        self._liked_lists[slot] = number
        return bool(is_first)
