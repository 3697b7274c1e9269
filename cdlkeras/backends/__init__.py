"""The little that Keras leaves to each backend. No other part of learning names one."""

import importlib

import keras

from cdlkeras.backends.base import Backend
from cdlkeras.errors import CDLError

_SUPPORTED = ("tensorflow", "jax", "torch")

if keras.backend.backend() not in _SUPPORTED:
    raise ImportError(
        f"cdlkeras cannot run on Keras's {keras.backend.backend()} backend. "
        f"Set KERAS_BACKEND to one of {', '.join(_SUPPORTED)}."
    )

backend: Backend = importlib.import_module(f"{__name__}.{keras.backend.backend()}").BACKEND


def require_tensorflow(what: str, the_way: str) -> None:
    """Refuse, under another backend, something that only TensorFlow can do."""
    name = keras.backend.backend()
    if name != "tensorflow":
        raise CDLError(f"{what} needs Keras's TensorFlow backend, and this is {name}. {the_way}")
