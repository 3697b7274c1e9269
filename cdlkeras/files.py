"""Atomic output: a reader sees the old file or the whole new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cdlkeras.errors import CDLError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike, directory: bool = False) -> None:
    """Refuse a path that `replacing` could not write, before any work is spent on it."""
    target = Path(path).resolve()
    if target.exists() and not (target.is_dir() if directory else target.is_file()):
        kind = "folder" if directory else "regular file"
        raise CDLError(f"Cannot write {path}: it exists and is not a {kind}. Choose another path.")
    try:
        tempfile.TemporaryDirectory(dir=target.parent).cleanup()
    except OSError as error:
        raise CDLError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose a folder that exists and that you can write to."
        ) from None


@contextmanager
def replacing(path: PathLike, directory: bool = False) -> Iterator[Path]:
    """Yield a draft path of the same name, and move it to `path` if the block succeeds."""
    require_writable(path, directory)
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cdlkeras-") as scratch:
        draft = Path(scratch, target.name)
        yield draft
        if not directory:
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        if directory and target.exists():
            # A folder cannot be replaced in one step.
            previous = target.rename(Path(scratch, target.name + ".previous"))
            try:
                draft.rename(target)
            except BaseException:
                previous.rename(target)
                raise
        else:
            draft.replace(target)
