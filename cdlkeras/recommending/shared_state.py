"""What the questions and the changes of a `Recommender` have in common."""

from collections.abc import Iterator
from contextlib import contextmanager

from cdlkeras.recommending.encoding import Encoder, no_encoder
from cdlkeras.recommending.intake import Intake
from cdlkeras.recommending.lock import SharedLock
from cdlkeras.recommending.pipeline.candidates import Search, all_items
from cdlkeras.recommending.state import State
from cdlkeras.storage import archive
from cdlkeras.storage.layout import Learned


class SharedState:
    """Holds the state, its lock, and the one way in for changes."""

    def __init__(
        self,
        learned: Learned,
        encoder: Encoder = no_encoder,
        network: archive.Network | None = None,
    ) -> None:
        self._state = State(learned)
        self._lock = SharedLock()
        self._encoder = encoder
        self._network = network
        self.version = network.version if network else ""  # of the file that was opened
        self.intake = Intake(self._state, self._lock, encoder)
        self.find_best: Search = all_items
        self._copy: tuple[int, Learned] | None = None

    @contextmanager
    def reading(self) -> Iterator[State]:
        """Internal: the state, which no change touches within the block."""
        with self._lock.reading():
            yield self._state
