"""Gives a share of the users the popular list, and notes when each user was first shown any."""

import hashlib
import threading
import time

from cdlkeras.evaluation.lift import HOLDOUT, MODEL
from cdlkeras.recommending.intake import Intake
from cdlkeras.storage.outcomes import Outcome

_MOST_WAITING = 200_000  # while the journal cannot be written


class Holdout:
    """A user's arm follows from their id and the `share` alone, so all servers agree on it."""

    def __init__(self, share: float, records: bool) -> None:
        self.share = share
        self._records = records
        self._waiting: dict[str, float] = {}  # when each user was shown a list
        self._lock = threading.Lock()

    def has(self, user: str) -> bool:
        """Tell whether a user is held out. Running tests depend on this, so it may not change."""
        hashed = hashlib.blake2b(
            user.encode(errors="surrogatepass"), digest_size=8, person=b"holdout"
        )
        return int.from_bytes(hashed.digest(), "little") < self.share * 2**64

    def arm_of(self, user: str) -> str:
        """Name a user's arm."""
        return HOLDOUT if self.has(user) else MODEL

    def note_shown(self, user: str) -> None:
        """Remember a user until the next `write`, so that no list waits for the disk."""
        if self._records and len(self._waiting) < _MOST_WAITING:
            with self._lock:
                self._waiting.setdefault(user, time.time())

    def write(self, intake: Intake) -> None:
        """Record the users who are waiting. If that fails, they go on waiting."""
        with self._lock:
            waiting = dict(self._waiting)
        if not waiting:
            return
        intake.note_shown(
            [Outcome(user, self.share, self.has(user), when) for user, when in waiting.items()]
        )
        with self._lock:
            for user in waiting:
                self._waiting.pop(user, None)
