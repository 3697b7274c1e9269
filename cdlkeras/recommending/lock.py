"""Many readers or one writer, also across a fork."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class SharedLock:
    """Lets in many readers or one writer, who goes before later readers. Not re-entrant.

    A writer holds `turn` throughout, and may then read freely: only its last step is `writing`.
    """

    def __init__(self) -> None:
        self.reset()
        _LOCKS.add(self)

    def reset(self) -> None:
        """Start anew, with nobody reading or writing."""
        self.turn = threading.Lock()
        self._door = threading.Lock()  # a writer shuts it on later readers
        self._idle = threading.Condition()
        self._readers = 0

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._door, self._idle:
            self._readers += 1
        try:
            yield
        finally:
            with self._idle:
                self._readers -= 1
                self._idle.notify_all()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._door:
            with self._idle:
                self._idle.wait_for(lambda: not self._readers)
            yield

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedLock, ()


_LOCKS: weakref.WeakSet[SharedLock] = weakref.WeakSet()
_FORKING = threading.local()


def _before_fork() -> None:
    """Take every lock, so that a child inherits neither half a change nor a stranded lock."""
    _FORKING.held = ExitStack()
    for lock in sorted(_LOCKS, key=id):
        _FORKING.held.enter_context(lock.turn)
        _FORKING.held.enter_context(lock.writing())


def _in_child() -> None:
    _FORKING.held.close()
    for lock in _LOCKS:
        lock.reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=lambda: _FORKING.held.close(), after_in_child=_in_child
    )
