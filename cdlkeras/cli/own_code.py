"""`--import`: the user's own layers and models. Only the command line ever names code to run."""

import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from cdlkeras.cli import quiet
from cdlkeras.errors import CDLError


def import_modules(names: Sequence[str] | None) -> None:
    """Import modules by name or by their `.py` file, so that they register their classes."""
    if not names:
        return
    quiet.start_backend()
    for name in names:
        is_file = name.endswith(".py")
        folder = str(Path(name).absolute().parent) if is_file else os.getcwd()
        if is_file and not Path(name).is_file():
            raise CDLError(f"There is no file {name} to import. Check the path.")
        # Last, so that no file in the folder can stand in for a library.
        if folder not in sys.path:
            sys.path.append(folder)
        try:
            importlib.import_module(Path(name).stem if is_file else name)
        except Exception as error:
            raise CDLError(
                f"Cannot import {name}: {type(error).__name__}: {error}. Name a module that is "
                "installed or in this folder, or a .py file."
            ) from error
