"""What the built-in encoders share. Your own need not inherit from it: see docs/encoders.md."""

from typing import Any

import keras
from keras import ops

from cdlkeras.backends.base import Tensor
from cdlkeras.errors import CDLError, require_count


class Encoder(keras.layers.Layer):
    """An encoder that takes its sizes from the `CDL` that it is given to."""

    reads: str

    def __init__(
        self, factors: int | None = None, vocabulary_size: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"autocast": False})
        if factors is not None:
            require_count("factors", factors)
        self.factors = factors
        self.vocabulary_size = vocabulary_size

    def prepare(self, factors: int | None, vocabulary_size: int) -> None:
        """Take from the model those sizes that were not given."""
        self.factors = self.factors or factors
        self.vocabulary_size = self.vocabulary_size or vocabulary_size

    def _required(self, name: str) -> int:
        size = getattr(self, name)
        if size is None:
            raise CDLError(f"Outside a CDL model, {type(self).__name__} needs {name}=.")
        return int(size)

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        # A code is float32 under any policy.
        return keras.KerasTensor(super().compute_output_spec(*args, **kwargs).shape, "float32")

    def compute_output_shape(self, input_shape: Any) -> Any:
        return (input_shape[0], self.factors)

    def get_config(self) -> dict[str, Any]:
        sizes = {"factors": self.factors, "vocabulary_size": self.vocabulary_size}
        return super().get_config() | sizes


def build_stack(layers: list[keras.layers.Layer], shape: Any) -> Any:
    """Build layers that feed one another, and return the last one's output shape."""
    for layer in layers:
        layer.build(shape)
        shape = layer.compute_output_shape(shape)
    return shape


def gelu(inputs: Tensor) -> Tensor:
    """Keras's activation, written with erf. TensorFlow's own uses erfc, which ONNX lacks."""
    return inputs * (0.5 + 0.5 * ops.erf(inputs * 0.5**0.5))
