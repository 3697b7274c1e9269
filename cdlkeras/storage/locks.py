"""Locks that end with their process, and folders that show by one whether their maker lives."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

_OWNERS_LOCK = ".writing"
_SCRATCH_PREFIX = "cdlkeras-scratch-"


@contextmanager
def holding(lock: Path, wait: bool) -> Iterator[None]:
    """Hold a lock's file. Without `wait`, raise a `TimeoutError` if another holds it."""
    from filelock import FileLock  # slow to import

    if os.name == "posix" and lock.exists() and not os.access(lock, os.W_OK, effective_ids=True):
        import fcntl

        # Another account made it. `FileLock` would open it for writing, which a lock needs not.
        with lock.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise TimeoutError(lock) from None
            yield
    else:
        with FileLock(lock, timeout=-1 if wait else 0, mode=0o644):
            yield


def is_held(lock: Path) -> bool:
    """Tell whether anyone holds a lock."""
    try:
        with holding(lock, wait=False) if lock.exists() else nullcontext():
            return False
    except OSError:
        return True


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Make a private folder, and show that it is in use. The block is to remove it."""
    while True:
        folder.mkdir(mode=0o700, exist_ok=True)
        with ExitStack() as stack:
            # Until it is locked, another process may take it for an abandoned one.
            with suppress(FileNotFoundError):
                stack.enter_context(holding(folder / _OWNERS_LOCK, wait=True))
            if (folder / _OWNERS_LOCK).exists():
                yield
                return


@contextmanager
def taking_over(folder: Path, wait: bool = False) -> Iterator[bool]:
    """Yield whether a folder's maker has died, or with `wait` has ended. It is then ours."""
    with ExitStack() as stack:
        try:
            stack.enter_context(holding(folder / _OWNERS_LOCK, wait))
            is_ours = True
        except (TimeoutError, FileNotFoundError):
            is_ours = False
        yield is_ours


def new_name(prefix: str) -> str:
    return prefix + secrets.token_hex(6)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Lend a temporary folder, which `clear_scratch` removes if this process is killed."""
    clear_scratch()
    folder = Path(tempfile.gettempdir(), new_name(_SCRATCH_PREFIX))
    try:
        with owning(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_scratch() -> None:
    """Remove what killed processes left, since it may hold users who are erased later."""
    with suppress(OSError):  # there may be no temporary folder at all
        for folder in Path(tempfile.gettempdir()).glob(f"{_SCRATCH_PREFIX}*/"):
            with suppress(OSError):  # it is another account's
                if not folder.is_symlink():
                    _remove_if_abandoned(folder)


def _remove_if_abandoned(folder: Path) -> None:
    with taking_over(folder) as is_ours:
        if is_ours:
            shutil.rmtree(folder)
