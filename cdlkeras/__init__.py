"""Collaborative Deep Learning for Keras 3 and TensorFlow."""

import sys
from pathlib import Path

from cdlkeras.errors import CDLError

__version__ = "0.1.0"
__all__ = ["CDL", "CDLError", "Dataset", "callbacks", "layers", "load", "tune"]


def _started_as_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return Path(program).name in ("cdlkeras", "cdlkeras.exe")


# Importing registers the classes that keras.saving.load_model needs. The command puts that off,
# so that --help answers at once.
if not _started_as_command():
    from cdlkeras import callbacks, layers
    from cdlkeras.data.dataset import Dataset
    from cdlkeras.model import CDL
    from cdlkeras.saving import load
    from cdlkeras.search import tune
