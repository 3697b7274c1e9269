"""Atomic output: a reader sees the old file or the whole new one, never a part."""

import os
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from cdlkeras.errors import CDLError, examples
from cdlkeras.storage.commit import committing
from cdlkeras.storage.locks import clear_scratch, holding, is_held
from cdlkeras.storage.stages import PREFIX, finish_abandoned
from cdlkeras.system import PathLike

_OF_VOLUMES = "lost+found"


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
    parent = next(filter(Path.exists, [target, *target.parents])) if directory else target.parent
    try:
        tempfile.TemporaryFile(dir=parent).close()
    except OSError as error:
        raise CDLError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose a folder that exists and that you can write to."
        ) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft path of the same name, and move it to `path` if the block succeeds."""
    require_writable(path)
    with committing(path) as commit:
        yield commit.draft(path)


@contextmanager
def replacing_folder(path: PathLike, expected: Collection[str]) -> Iterator[Path]:
    """Do the same for a folder. An existing one may hold only the `expected` names."""
    require_writable(path, directory=True)
    target = Path(path).resolve()
    finish_abandoned(target)
    with committing(target) as commit:
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = commit.draft(target)
            draft.mkdir()
            yield draft
            return
        # Its entries are replaced and not itself, since it may be a mounted volume.
        names = {name for name in os.listdir(target) if not name.startswith(PREFIX)} - {_OF_VOLUMES}
        if names - set(expected):
            others = examples(sorted(names - set(expected)))
            raise CDLError(f"{path} holds other files ({others}). Choose a new folder.")
        draft = commit.scratch(target)
        yield draft
        for name in names - set(os.listdir(draft)):
            commit.remove(target / name)
        for entry in sorted(draft.iterdir()):
            entry.rename(commit.draft(target / entry.name, follow_link=False))


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Let one process or thread at a time read a file and write it back."""
    require_writable(path)
    with holding(_lock_of(path), wait=True):
        settle(path)
        yield


def settle(path: PathLike) -> None:
    """Finish or clear away whatever a stopped command left of its changes to a file or a folder."""
    for folder in dict.fromkeys([Path(path).parent.resolve(), Path(path).resolve().parent]):
        finish_abandoned(folder)
    finish_abandoned(Path(path).resolve())
    clear_scratch()


def is_locked(path: PathLike) -> bool:
    """Tell whether anyone is within `locked` for this file."""
    return is_held(_lock_of(path))


def _lock_of(path: PathLike) -> Path:
    target = Path(path).resolve()
    return target.with_name(f".{target.name}.lock")


def as_cell_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
