"""How a command starts its libraries: without their messages, and with threads that suit it."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cdlkeras.errors import CDLError, require_package

BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
OUR_THREADS = "CDLKERAS_SET_THREADS"  # marks that those are not the user's


@contextmanager
def _silenced() -> Iterator[None]:
    """Hide a backend's start-up lines, some of which ignore the log level.

    A user who sets the level to show more gets them all back.
    """
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") < "2":
        yield
        return
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    terminal = os.dup(2)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
        os.close(nowhere)
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)


def one_thread_a_product() -> None:
    """Give BLAS one thread, before NumPy is imported. A server's cores are for requests."""
    if not any(name in os.environ for name in BLAS_THREADS):
        os.environ.update(dict.fromkeys((*BLAS_THREADS, OUR_THREADS), "1"))


def start_backend() -> None:
    """Start Keras's backend in silence, and have TensorFlow give back the memory that it frees."""
    # With oneDNN it would keep a pool as large as the most that it ever held.
    os.environ.setdefault("TF_ONEDNN_USE_SYSTEM_ALLOCATOR", "true")
    with _silenced():
        try:
            backends = importlib.import_module("cdlkeras.backends")
        except (ImportError, ValueError) as error:
            raise CDLError(
                f"Cannot start Keras's backend ({str(error).rstrip('.')}). Set KERAS_BACKEND to "
                "tensorflow, jax or torch. The last two need the extra of their name."
            ) from error
        backends.backend.has_accelerator()


def import_tensorflow(purpose: str) -> None:
    """Start TensorFlow in silence, for something that needs it whatever Keras's backend is."""
    with _silenced():
        require_package("tensorflow", purpose)


def start_encoder(recommender: Any) -> None:
    """Start any backend that the encoder needs. A complaint comes again with real text."""
    with _silenced(), suppress(CDLError):
        recommender.encode(["ready"])
