"""Parses the arguments, and only then imports the command, and Keras if it needs that."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from cdlkeras.cli import quiet
from cdlkeras.cli.arguments import build_parser
from cdlkeras.cli.own_code import import_modules
from cdlkeras.errors import CDLError

_LEARNING = ("backtest", "demo", "train", "tune")
_INTERRUPTED = 128 + signal.SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. Bad input gives one line, not a traceback."""
    options = build_parser().parse_args(arguments)
    module, function = options.handler.split(":")
    try:
        if module == "serve":
            quiet.one_thread_a_product()
        if module in _LEARNING:
            quiet.start_backend()
        if function == "export" and not options.vectors:
            # Whichever backend trained the model, only TensorFlow writes a SavedModel.
            os.environ["KERAS_BACKEND"] = "tensorflow"
            quiet.import_tensorflow("A SavedModel")
        if module != "serve":  # whose workers do it themselves
            import_modules(getattr(options, "imports", None))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _tell(f"warning: {message}")
            command = getattr(importlib.import_module(f"cdlkeras.cli.{module}"), function)
            command(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _tell("interrupted")
        if arguments is None and module in _LEARNING:
            # All files are closed by now. A thread that is still in native code could abort
            # Python's own shutdown.
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        message = _plain_message(error)
        if message is None:
            raise
        _tell(f"error: {message}")
        return 1
    return 0


def _plain_message(error: Exception) -> str | None:
    """Say what went wrong, or return None if it is a bug of ours."""
    if isinstance(error, CDLError | OSError):
        return str(error)
    tf = sys.modules.get("tensorflow")
    backends = sys.modules.get("cdlkeras.backends")
    if isinstance(error, MemoryError) or (backends and backends.backend.is_out_of_memory(error)):
        return "out of memory. Use fewer factors, a smaller batch size or less data."
    if tf and isinstance(error, tf.errors.OpError) and os.environ.get("TF_CONFIG"):
        return (
            f"lost touch with another worker ({type(error).__name__}). "
            "Start every worker again to resume from the backup."
        )
    return None


def _tell(message: str) -> None:
    print(f"cdlkeras: {message}", file=sys.stderr)
