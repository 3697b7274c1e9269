"""What the helpers here need of a model."""

from typing import Any, Protocol

import keras
import tensorflow as tf

from cdlkeras.training.feed import Batch
from cdlkeras.training.presets import Settings


class Network(Protocol):
    """An encoder, a decoder and what prepares their input. The layers may be anyone's."""

    name: str
    built: bool
    reads: str
    seed: int
    settings: Settings
    corruption: keras.layers.Layer
    encoder: keras.layers.Layer
    decoder: keras.layers.Layer
    distribute_strategy: tf.distribute.Strategy
    trainable_weights: list[keras.Variable]

    def cleaner(self, form: str) -> Any: ...

    def code(self, batch: Batch, training: bool = False) -> tf.Tensor: ...
