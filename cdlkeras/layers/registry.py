"""The one decorator that lets Keras save and load a cdlkeras class."""

from typing import TypeVar

import keras

if keras.backend.backend() != "tensorflow":
    raise ImportError(
        f"cdlkeras needs Keras's TensorFlow backend, not {keras.backend.backend()}. "
        "Set KERAS_BACKEND=tensorflow."
    )

_Class = TypeVar("_Class", bound=type)


def saveable(cls: _Class) -> _Class:
    """Register a class with Keras, under the package's name."""
    keras.saving.register_keras_serializable(package="cdlkeras")(cls)
    return cls
