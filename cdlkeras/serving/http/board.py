"""The little memory that a server's workers share."""

import ctypes
import os
import re
import secrets
from multiprocessing.sharedctypes import RawArray, RawValue

_SLOTS = 1 << 20


class Board:
    """Nothing here locks, so a killed worker holds nothing.

    Attributes:
        worker: The number of this process.
        retrain_failed: Whether the last of the server's own retrainings did.
    """

    def __init__(self, workers: int = 1) -> None:
        self.worker, self.retrain_failed = 0, RawValue(ctypes.c_bool)
        self._changes = RawArray(ctypes.c_int64, workers)
        self._run, self._liked = secrets.token_hex(4), RawArray(ctypes.c_uint64, _SLOTS)

    def note_change(self) -> None:
        self._changes[self.worker] += 1

    def others_changes(self) -> int:
        """A worker that sees this grow reads the journal before it answers."""
        changes = self._changes[:]
        return int(sum(changes) - changes[self.worker])

    def new_list_id(self) -> str:
        return self._run + os.urandom(8).hex()

    def is_first_like(self, list_id: str) -> bool:
        """Of a list from this run. About the last million that were liked are remembered."""
        if not re.fullmatch(self._run + "[0-9a-f]{16}", list_id):
            return False
        number = int(list_id[-16:], 16)
        before, self._liked[number % _SLOTS] = self._liked[number % _SLOTS], number
        return bool(before != number)
