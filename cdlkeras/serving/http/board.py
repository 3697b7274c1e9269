"""The little memory that a server's workers share."""

import ctypes
import os
import re
import secrets
from multiprocessing.sharedctypes import RawArray

_SLOTS = 1 << 20


class Board:
    """Counters in shared memory. Nothing here locks, so a killed worker holds nothing.

    Attributes:
        worker: The number of this process.
    """

    def __init__(self, workers: int = 1) -> None:
        self.worker = 0
        self._changes = RawArray(ctypes.c_int64, workers)
        self._run = secrets.token_hex(4)
        self._liked_lists = RawArray(ctypes.c_uint64, _SLOTS)

    def note_change(self) -> None:
        """Count a change that this worker has written to the journal."""
        self._changes[self.worker] += 1

    def others_changes(self) -> int:
        """Count the other workers' changes. If this grows, the journal has news."""
        changes = self._changes[:]
        return int(sum(changes) - changes[self.worker])

    def new_list_id(self) -> str:
        """Make an id that says which run of the server it is from."""
        return self._run + os.urandom(8).hex()

    def is_first_like(self, list_id: str) -> bool:
        """Note a like from a list of this run, and tell whether it is that list's first.

        About the last million lists that were liked are remembered.
        """
        if not re.fullmatch(self._run + "[0-9a-f]{16}", list_id):
            return False
        number = int(list_id[-16:], 16)
        slot = number % _SLOTS
        is_first = self._liked_lists[slot] != number
        self._liked_lists[slot] = number
        return bool(is_first)
