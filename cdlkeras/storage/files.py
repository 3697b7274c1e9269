"""Atomic output: a reader sees the old file or the whole new one, never a part."""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike

_DRAFT_PREFIX = ".cdlkeras-"
_DRAFT_LOCK = ".writing"


def is_remote(path: PathLike) -> bool:
    """Tell whether a path starts like gs://bucket, or the gs:/bucket that `Path` makes of it."""
    return bool(re.match(r"[a-z][a-z0-9+]+:/", os.fspath(path), re.IGNORECASE))


def require_writable(path: PathLike, directory: bool = False) -> None:
    """Refuse a path that `replacing` could not write, before any work is spent on it."""
    if is_remote(path):
        raise CDLError(f"Cannot write {path}: it is not a local path. Write locally, then copy it.")
    target = Path(path).resolve()
    if target.exists() and not (target.is_dir() if directory else target.is_file()):
        kind = "folder" if directory else "regular file"
        raise CDLError(f"Cannot write {path}: it exists and is not a {kind}. Choose another path.")
    # An export's folders are made as needed, as TensorFlow Serving's name/version layout expects.
    parent = next(filter(Path.exists, target.parents)) if directory else target.parent
    try:
        tempfile.TemporaryDirectory(dir=parent).cleanup()
    except OSError as error:
        raise CDLError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose a folder that exists and that you can write to."
        ) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft path of the same name, and move it to `path` if the block succeeds."""
    require_writable(path)
    with _draft_beside(path) as (draft, target):
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            own_like(target, draft)
        draft.replace(target)


def own_like(example: PathLike, path: PathLike) -> None:
    """Give a file another's mode and owner, so that a command under sudo locks nobody out."""
    status = os.stat(example)
    with suppress(OSError, AttributeError):  # only root may, and Windows cannot
        os.chown(path, status.st_uid, status.st_gid)
    with suppress(PermissionError):  # it is someone else's already
        shutil.copymode(example, path)


@contextmanager
def replacing_folder(path: PathLike, expected: Collection[str]) -> Iterator[Path]:
    """Do the same for a folder. An existing one may hold only the `expected` names."""
    require_writable(path, directory=True)
    others = sorted(set(os.listdir(path)) - set(expected)) if Path(path).exists() else []
    if others:
        raise CDLError(f"{path} holds other files ({examples(others)}). Choose a new folder.")
    with _draft_beside(path) as (draft, target):
        draft.mkdir()
        yield draft
        # A folder cannot be replaced in one step.
        previous = target.rename(f"{draft}.previous") if target.exists() else None
        try:
            draft.rename(target)
        except BaseException:
            if previous:
                previous.rename(target)
            raise


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Let one process or thread at a time read a file and write it back."""
    require_writable(path)
    with _holding(_lock_of(path), wait=True):
        yield


def is_locked(path: PathLike) -> bool:
    """Tell whether anyone is within `locked` for this file."""
    return _is_held(_lock_of(path))


def _lock_of(path: PathLike) -> Path:
    target = Path(path).resolve()
    return target.with_name(f".{target.name}.lock")


@contextmanager
def _holding(lock: Path, wait: bool) -> Iterator[None]:
    """Hold a lock's file. Without `wait`, raise an `OSError` if another holds it."""
    from filelock import FileLock  # slow to import

    if os.name == "posix" and lock.exists() and not os.access(lock, os.W_OK, effective_ids=True):
        import fcntl

        # Another account made it. `FileLock` would open it for writing, which a lock needs not.
        with lock.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            yield
    else:
        with FileLock(lock, timeout=-1 if wait else 0, mode=0o644):
            yield


def _is_held(lock: Path) -> bool:
    try:
        with _holding(lock, wait=False) if lock.exists() else nullcontext():
            return False
    except OSError:
        return True


@contextmanager
def _draft_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_dead_drafts(target.parent)
    with (
        tempfile.TemporaryDirectory(dir=target.parent, prefix=_DRAFT_PREFIX) as scratch,
        _holding(Path(scratch, _DRAFT_LOCK), wait=True),
    ):
        yield Path(scratch, target.name), target


def _remove_dead_drafts(folder: Path) -> None:
    """Remove what killed writers left, since it may hold users who are erased later."""
    for draft in folder.glob(f"{_DRAFT_PREFIX}*/"):
        try:
            # A writer takes its lock before it writes anything else.
            has_content = set(os.listdir(draft)) - {_DRAFT_LOCK}
            if has_content and not _is_held(draft / _DRAFT_LOCK):
                shutil.rmtree(draft)
        except FileNotFoundError:  # its writer has just finished
            continue
        except OSError as error:
            warnings.warn(
                f"Cannot remove {draft}: {error.strerror}. Unless a command is running, delete it.",
                stacklevel=2,
            )


def as_cell_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
