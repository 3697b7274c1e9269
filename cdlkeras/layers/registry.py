"""The one decorator that lets Keras save and load a cdlkeras class."""

from typing import TypeVar

import keras

_Class = TypeVar("_Class", bound=type)


def saveable(cls: _Class) -> _Class:
    """Register a class with Keras, under the package's name."""
    keras.saving.register_keras_serializable(package="cdlkeras")(cls)
    return cls
