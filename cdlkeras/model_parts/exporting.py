"""Hands an encoder to the export."""

from collections.abc import Iterable

import keras

from cdlkeras.backends import require_tensorflow
from cdlkeras.serving.exported import Encoder
from cdlkeras.training.network.encoding import Encoding


def exported(encoding: Encoding, layers: Iterable[keras.Layer]) -> Encoder:
    """Describe the function that gives codes, and the layers that it may call."""
    require_tensorflow(
        "A SavedModel",
        "Save the model, and export that file under TensorFlow, as `cdlkeras export` does.",
    )
    nested = [inner for layer in layers for inner in layer._flatten_layers()]
    return Encoder(encoding.code_of, nested, encoding.forms, encoding.picture_shape)
