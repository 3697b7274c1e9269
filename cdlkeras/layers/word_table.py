"""A vector for each word: the first layer of every built-in text encoder."""

from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.layers.bags import bag_product
from cdlkeras.layers.registry import saveable

# Word vectors are stored at this length. Adam moves every weight by about its learning rate, so
# the length sets how fast they turn: at 0.1, Keras's default rate of 1e-3 is the right one.
WORD_LENGTH = 0.1


@saveable
class WordTable(keras.layers.Layer):
    """A dense layer for a bag of words, `[items, vocabulary]`, that leaves a sparse one sparse."""

    def __init__(self, units: int, use_bias: bool = False, **kwargs: Any) -> None:
        # The product is bound by memory, so half precision would only add a cast of the table.
        super().__init__(**kwargs | {"dtype": "float32"})
        self.units = units
        self.use_bias = use_bias
        self.supports_jit = backend.is_stateless  # only JAX can compile the sparse ops

    def build(self, input_shape: Any) -> None:
        self.kernel = self.add_weight(
            name="kernel", shape=(input_shape[-1], self.units), autocast=False
        )
        if self.use_bias:
            self.bias = self.add_weight(name="bias", shape=(self.units,), initializer="zeros")

    def call(self, bag: Any) -> Tensor:
        total = bag_product(bag, self.kernel.value)
        return total + self.bias.value if self.use_bias else total

    def start_from(self, unit_vectors: np.ndarray) -> None:
        """Set the word vectors from ones of length about 1."""
        self.kernel.assign(WORD_LENGTH * unit_vectors)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return (input_shape[0], self.units)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units, "use_bias": self.use_bias}


def unit_length(vectors: Tensor) -> Tensor:
    """Scale rows to length 1. A zero row stays zero, with a bounded gradient."""
    vectors = ops.cast(vectors, "float32")
    squared_lengths = ops.sum(ops.square(vectors), axis=-1, keepdims=True)
    return vectors * ops.rsqrt(ops.maximum(squared_lengths, 1e-6))
