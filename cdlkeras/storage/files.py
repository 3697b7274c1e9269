"""Atomic output: a reader sees the old file or the whole new one, never a part."""

import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike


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
            shutil.copymode(target, draft)
        draft.replace(target)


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
    from filelock import FileLock  # slow to import

    require_writable(path)
    target = Path(path).resolve()
    with FileLock(target.with_name(f".{target.name}.lock")):
        yield


@contextmanager
def _draft_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cdlkeras-") as scratch:
        yield Path(scratch, target.name), target


def as_cell_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
