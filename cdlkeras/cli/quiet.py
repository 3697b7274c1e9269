"""Keeps TensorFlow's start-up messages off the terminal."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cdlkeras.errors import CDLError


@contextmanager
def _silenced() -> Iterator[None]:
    """Some start-up lines ignore the log level. Setting the level oneself brings them all back."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") < "2":
        yield
        return
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    terminal, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
        os.close(nowhere)
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)


def import_tensorflow() -> None:
    with _silenced():
        importlib.import_module("tensorflow").config.list_physical_devices()


def start_encoder(recommender: Any) -> None:
    """Some encoders need TensorFlow. Any complaint comes again with the real text."""
    with _silenced(), suppress(CDLError):
        recommender.encode(["ready"])
